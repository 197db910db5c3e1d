"""The iterations of the MatRL paper (Kim, Dwaraknath, Geng and Pilanci, arXiv 2507.03833).

They use full products in the paper's order, on which the coupled forms' stability rests.
docs/paper.md lists where a formula differs from the printed one.
"""

from dataclasses import dataclass
from typing import Any

from matrl_schedules.functions import Function
from matrl_schedules.steps.algebra import Algebra, V
from matrl_schedules.steps.state import State
from matrl_schedules.steps.step import Step


@dataclass(frozen=True)
class _InverseStep(Step):
    a: float
    b: float

    @classmethod
    def fits(cls, function: Function, state: State[Any]) -> bool:
        return function.family == "inverse"

    def times(self, algebra: Algebra[V], state: State[V], h: V) -> State[V]:
        assert state.z is not None
        z = algebra.product(state.z, h)
        return State(state.a, state.x, z, algebra.product(state.a, z))


@dataclass(frozen=True)
class InverseSchulz(_InverseStep):
    """z <- a z - b z A z"""

    name = "inverse_schulz"

    def advance(self, algebra: Algebra[V], function: Function, state: State[V]) -> State[V]:
        assert state.m is not None
        return self.times(algebra, state, algebra.combine([(-self.b, state.m)], self.a))


@dataclass(frozen=True)
class InverseChebyshev(_InverseStep):
    """z <- a z - b z A z + c z A z A z"""

    name = "inverse_chebyshev"
    c: float

    def advance(self, algebra: Algebra[V], function: Function, state: State[V]) -> State[V]:
        assert state.m is not None
        terms = [(-self.b, state.m), (self.c, algebra.product(state.m, state.m))]
        return self.times(algebra, state, algebra.combine(terms, self.a))


@dataclass(frozen=True)
class _SignStep(Step):
    a: float

    @classmethod
    def fits(cls, function: Function, state: State[Any]) -> bool:
        return function.family == "sign"

    def update(self, algebra: Algebra[V], x: V, square: V) -> V:
        raise NotImplementedError

    def advance(self, algebra: Algebra[V], function: Function, state: State[V]) -> State[V]:
        assert state.m is not None
        x = self.update(algebra, state.x, state.m)
        return State(x, x, state.z, algebra.product(x, x))


@dataclass(frozen=True)
class SignNewton(_SignStep):
    """x <- (a x + (a x)^-1) / 2"""

    name = "sign_newton"

    def update(self, algebra: Algebra[V], x: V, square: V) -> V:
        return algebra.combine([(self.a / 2, x), (0.5 / self.a, algebra.inverse(x))])


@dataclass(frozen=True)
class SignSchulz(_SignStep):
    """x <- b x + a (b x - (b x)^3)"""

    name = "sign_schulz"
    b: float

    def update(self, algebra: Algebra[V], x: V, square: V) -> V:
        cube = algebra.product(x, square)
        return algebra.combine([(self.b * (1 + self.a), x), (-self.a * self.b**3, cube)])


@dataclass(frozen=True)
class SignQuintic(_SignStep):
    """x <- a x - b x^3 + c x^5"""

    name = "sign_quintic"
    b: float
    c: float

    def update(self, algebra: Algebra[V], x: V, square: V) -> V:
        terms = [(-self.b, square), (self.c, algebra.product(square, square))]
        return algebra.product(x, algebra.combine(terms, self.a))


@dataclass(frozen=True)
class SignHalley(_SignStep):
    """x <- x (a + b x^2) (1 + c x^2)^-1"""

    name = "sign_halley"
    b: float
    c: float

    def update(self, algebra: Algebra[V], x: V, square: V) -> V:
        resolvent = algebra.inverse(algebra.combine([(self.c, square)], 1.0))
        limit = self.b / self.c
        return algebra.product(x, algebra.combine([(self.a - limit, resolvent)], limit))


def _pair(algebra: Algebra[V], a: V, x: V, z: V) -> State[V]:
    return State(a, x, z, algebra.product(z, x))


def _is_root(function: Function, p: int) -> bool:
    return function.family == "root" and function.p == p


@dataclass(frozen=True)
class _CoupledSqrtStep(Step):
    a: float
    b: float

    @classmethod
    def fits(cls, function: Function, state: State[Any]) -> bool:
        return _is_root(function, 2) and state.coupled


@dataclass(frozen=True)
class DenmanBeavers(_CoupledSqrtStep):
    """x <- (a x + (b z)^-1) / 2 and z <- (b z + (a x)^-1) / 2"""

    name = "denman_beavers"

    def advance(self, algebra: Algebra[V], function: Function, state: State[V]) -> State[V]:
        assert state.z is not None
        # Unequal a and b would multiply x / z by a / b. Undoing that leaves their mean.
        mean = abs(self.a * self.b) ** 0.5
        x = algebra.combine([(mean / 2, state.x), (0.5 / mean, algebra.inverse(state.z))])
        z = algebra.combine([(mean / 2, state.z), (0.5 / mean, algebra.inverse(state.x))])
        return _pair(algebra, state.a, x, z)


@dataclass(frozen=True)
class SqrtSchulz(_CoupledSqrtStep):
    """x <- (a x - b x z x) / 2 and z <- (a z - b z x z) / 2"""

    name = "sqrt_schulz"

    def advance(self, algebra: Algebra[V], function: Function, state: State[V]) -> State[V]:
        assert state.z is not None and state.m is not None
        h = algebra.combine([(-self.b / 2, state.m)], self.a / 2)
        return _pair(algebra, state.a, algebra.product(state.x, h), algebra.product(h, state.z))


def _visser(algebra: Algebra[V], state: State[V], a: float, b: float, x: V, power: V) -> V:
    return algebra.combine([(a, x), (b, state.a), (-b, power)])


@dataclass(frozen=True)
class CoupledVisser(_CoupledSqrtStep):
    """x <- a x + b (A - x^2) and z <- a z + b (1 - x z)"""

    name = "coupled_visser"

    def advance(self, algebra: Algebra[V], function: Function, state: State[V]) -> State[V]:
        assert state.z is not None and state.m is not None
        x = _visser(algebra, state, self.a, self.b, state.x, algebra.product(state.x, state.x))
        z = algebra.combine([(self.a, state.z), (-self.b, state.m)], self.b)
        return _pair(algebra, state.a, x, z)


def _iterate(algebra: Algebra[V], function: Function, state: State[V]) -> V:
    """The paper starts a square root from A, and a cube root from the identity."""
    return algebra.combine([], 1.0) if state.fresh and function.p == 3 else state.x


def _power(algebra: Algebra[V], x: V, exponent: int) -> V:
    return x if exponent == 1 else algebra.product(_power(algebra, x, exponent - 1), x)


@dataclass(frozen=True)
class _UncoupledStep(Step):
    a: float
    b: float

    @classmethod
    def fits(cls, function: Function, state: State[Any]) -> bool:
        return _is_root(function, 2) or (_is_root(function, 3) and not function.inverts)


@dataclass(frozen=True)
class Visser(_UncoupledStep):
    """x <- a x + b (A - x^p)"""

    name = "visser"

    def advance(self, algebra: Algebra[V], function: Function, state: State[V]) -> State[V]:
        x = _iterate(algebra, function, state)
        x = _visser(algebra, state, self.a, self.b, x, _power(algebra, x, function.p))
        return State(state.a, x, None, None)


@dataclass(frozen=True)
class RootNewton(_UncoupledStep):
    """x <- (a x + b A x^(1-p)) / p"""

    name = "root_newton"

    def advance(self, algebra: Algebra[V], function: Function, state: State[V]) -> State[V]:
        x, p = _iterate(algebra, function, state), function.p
        quotient = algebra.product(_power(algebra, algebra.inverse(x), p - 1), state.a)
        x = algebra.combine([(self.a / p, x), (self.b / p, quotient)])
        return State(state.a, x, None, None)


@dataclass(frozen=True)
class Iannazzo(Step):
    """With g = (a + b m) / 3: x <- x g and m <- g^-3 m"""

    name = "iannazzo"
    a: float
    b: float

    @classmethod
    def fits(cls, function: Function, state: State[Any]) -> bool:
        forward = state.fresh or (state.coupled and state.z is None)
        return _is_root(function, 3) and not function.inverts and forward

    def advance(self, algebra: Algebra[V], function: Function, state: State[V]) -> State[V]:
        assert state.m is not None
        g = algebra.combine([(self.b / 3, state.m)], self.a / 3)
        m = algebra.product(_power(algebra, algebra.inverse(g), 3), state.m)
        return State(state.a, algebra.product(_iterate(algebra, function, state), g), None, m)

    def structure(self) -> tuple[str, bool]:
        return self.name, self.b == 0


@dataclass(frozen=True)
class Coupling(Step):
    """Rebuild the partner of x: z = x A^-1 for a square root, m = A x^-3 for a cube root."""

    name = "coupling"

    @classmethod
    def fits(cls, function: Function, state: State[Any]) -> bool:
        return (_is_root(function, 2) or _is_root(function, 3)) and not state.coupled

    def advance(self, algebra: Algebra[V], function: Function, state: State[V]) -> State[V]:
        if function.p == 2:
            z = algebra.product(state.x, algebra.inverse(state.a))
            return _pair(algebra, state.a, state.x, z)
        m = algebra.product(state.a, _power(algebra, algebra.inverse(state.x), 3))
        return State(state.a, state.x, None, m)
