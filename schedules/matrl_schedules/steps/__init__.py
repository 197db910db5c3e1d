"""The steps that schedules are made of, and how they are recorded as a program.

Importing this package registers every step.
"""

from matrl_schedules.steps import paper
from matrl_schedules.steps.interval import (
    Polynomial,
    Rational,
    Restart,
    RootPolynomial,
    Series,
    Square,
)
from matrl_schedules.steps.step import STEPS, Step

__all__ = [
    "STEPS",
    "Polynomial",
    "Rational",
    "Restart",
    "RootPolynomial",
    "Series",
    "Square",
    "Step",
    "paper",
]
