"""Fast, checked matrix functions for PyTorch."""

from matrl_fn import _pickles as _pickles
from matrl_fn import distributed, linalg, nn, optim
from matrl_fn._accelerate import accelerate
from matrl_fn._config import config
from matrl_fn._explain import Explanation, explain
from matrl_fn._frechet.distance import frechet_distance
from matrl_fn._functions import (
    Polar,
    apply,
    exp,
    inv,
    inv_root,
    inv_sqrt,
    log,
    orthogonalize,
    polar,
    power,
    root,
    sign,
    sqrt,
    sqrt_and_inv_sqrt,
)
from matrl_fn._plan import PinnedPlan, Plan, plan
from matrl_fn._stats import stats

__version__ = "0.4.0"

__all__ = [
    "Explanation",
    "PinnedPlan",
    "Plan",
    "Polar",
    "accelerate",
    "apply",
    "config",
    "distributed",
    "exp",
    "explain",
    "frechet_distance",
    "inv",
    "inv_root",
    "inv_sqrt",
    "linalg",
    "log",
    "nn",
    "optim",
    "orthogonalize",
    "plan",
    "polar",
    "power",
    "root",
    "sign",
    "sqrt",
    "sqrt_and_inv_sqrt",
    "stats",
]
