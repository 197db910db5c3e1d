"""The steps that are fitted to the interval in which the eigenvalues currently lie."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebroots

from matrl_schedules.functions import Function
from matrl_schedules.steps import chebyshev
from matrl_schedules.steps.algebra import Algebra, V
from matrl_schedules.steps.state import State, multiply, restart
from matrl_schedules.steps.step import Step

MAX_DEGREE = 64
MAX_POLES = 12


@dataclass(frozen=True)
class Series(Step):
    """A Chebyshev series in m on [low, high]."""

    low: float
    high: float
    coefficients: tuple[float, ...]
    coarse: int = 0

    def __post_init__(self) -> None:
        if not (self.high - self.low > 1e-15 and 0 <= self.degree <= MAX_DEGREE):
            raise ValueError(f"a series needs low < high and a degree of at most {MAX_DEGREE}")

    @property
    def degree(self) -> int:
        return len(self.coefficients) - 1

    def value(self, algebra: Algebra[V], state: State[V]) -> V:
        assert state.m is not None
        return chebyshev.evaluate(
            algebra, state.m, self.low, self.high, self.coefficients, self.coarse
        )

    def structure(self) -> Hashable:
        return self.name, self.degree, self.coarse

    def __str__(self) -> str:
        note = ", small terms in bfloat16" if self.coarse else ""
        return f"{self.name} of degree {self.degree} on [{self.low:.4g}, {self.high:.4g}]{note}"


@dataclass(frozen=True)
class Polynomial(Series):
    """Multiply by a polynomial that approximates m^(-1/p)."""

    name = "polynomial"

    def advance(self, algebra: Algebra[V], function: Function, state: State[V]) -> State[V]:
        return multiply(algebra, function, state, self.value(algebra, state))

    def keeps_sign(self) -> bool:
        if self.degree % 2 or self.coefficients[-1] < 1e-30:
            return False
        roots = chebroots(self.coefficients)
        return bool(np.all(np.abs(roots.imag) > 1e-6 * (1 + np.abs(roots.real))))


@dataclass(frozen=True)
class RootPolynomial(Series):
    """Finish a root with a polynomial that approximates m^(1/p) itself."""

    name = "root_polynomial"

    @classmethod
    def fits(cls, function: Function, state: State[Any]) -> bool:
        forward = state.fresh or (state.coupled and state.z is None)
        return function.family == "root" and not function.inverts and forward

    def advance(self, algebra: Algebra[V], function: Function, state: State[V]) -> State[V]:
        root = self.value(algebra, state)
        return State(state.a, root if state.fresh else algebra.symmetric(state.x, root), None, None)


@dataclass(frozen=True)
class Rational(Step):
    """Multiply by constant + sum of weight / (m + pole): one SPD inverse for each pole."""

    name = "rational"
    constant: float
    weights: tuple[float, ...]
    poles: tuple[float, ...]

    def __post_init__(self) -> None:
        if not 1 <= len(self.poles) == len(self.weights) <= MAX_POLES:
            raise ValueError(f"a rational step needs 1 to {MAX_POLES} poles, each with a weight")

    def advance(self, algebra: Algebra[V], function: Function, state: State[V]) -> State[V]:
        m = state.m
        assert m is not None
        h = algebra.combine([], self.constant)
        # m / (m + pole) = 1 - pole / (m + pole), so m h takes no product.
        m_h = algebra.combine([(self.constant, m)], sum(self.weights))
        for weight, pole in zip(self.weights, self.poles, strict=True):
            resolvent = algebra.spd_inverse(algebra.combine([(1.0, m)], pole))
            h = algebra.combine([(1.0, h), (weight, resolvent)])
            m_h = algebra.combine([(1.0, m_h), (-weight * pole, resolvent)])
        return multiply(algebra, function, state, h, m_h)

    def keeps_sign(self) -> bool:
        # An SPD inverse is NaN unless its argument is positive definite.
        return self.constant >= 0 and min(self.weights) > 0

    def structure(self) -> Hashable:
        return self.name, len(self.poles)

    def __str__(self) -> str:
        return "rational with poles at " + ", ".join(f"{-pole:.3g}" for pole in self.poles)


@dataclass(frozen=True)
class Restart(Step):
    """Leave the Gram form: apply z to the rectangle and form its Gram matrix anew."""

    name = "restart"

    @classmethod
    def fits(cls, function: Function, state: State[Any]) -> bool:
        return function.family == "polar"

    def advance(self, algebra: Algebra[V], function: Function, state: State[V]) -> State[V]:
        return restart(algebra, state.x)


@dataclass(frozen=True)
class Square(Step):
    """Start an indefinite inverse from z = a, which makes m positive."""

    name = "square"

    @classmethod
    def fits(cls, function: Function, state: State[Any]) -> bool:
        return function.family == "inverse" and state.fresh

    def advance(self, algebra: Algebra[V], function: Function, state: State[V]) -> State[V]:
        return multiply(algebra, function, state, state.a)
