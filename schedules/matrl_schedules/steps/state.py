"""The iterates that a schedule carries from step to step."""

from dataclasses import dataclass
from typing import Generic

from matrl_schedules.functions import Function
from matrl_schedules.steps.algebra import Algebra, V


@dataclass(frozen=True, slots=True)
class State(Generic[V]):
    """Every step defines all of these; a program keeps only those its result needs.

    Roots and the inverse: x -> a^(1/p), z -> a^(-1/p) and m = z^p a -> I.
    Sign and polar: x = a z -> the answer and m = x^H x -> I, where `a` is the last restart.

    The paper's uncoupled steps update x alone and drop z and m. Its coupled cube root drops z
    alone, and keeps x^p m = a.
    """

    a: V
    x: V
    z: V | None
    m: V | None
    fresh: bool = False

    @property
    def coupled(self) -> bool:
        return self.m is not None


def start(algebra: Algebra[V], function: Function, a: V) -> State[V]:
    m = algebra.gram(a) if function.odd else a
    return State(a, a, algebra.combine([], 1.0), m, fresh=True)


def restart(algebra: Algebra[V], x: V) -> State[V]:
    return State(x, x, algebra.combine([], 1.0), algebra.gram(x))


def multiply(
    algebra: Algebra[V], function: Function, state: State[V], h: V, m_h: V | None = None
) -> State[V]:
    """Advance by h, an approximation of m^(-1/p). `m_h` is m h, where a step has it for free."""
    assert state.z is not None and state.m is not None
    times = algebra.symmetric
    if function.family == "sign":
        return restart(algebra, times(state.x, h))
    z = times(state.z, h)
    if m_h is None:
        m_h = times(state.m, h)
    if function.p == 1:
        return State(state.a, state.x, z, m_h)
    if function.family == "polar":
        return State(state.a, algebra.apply(state.a, z), z, times(m_h, h))
    # On the first step x is m, so m h serves twice.
    if function.p == 2:
        return State(state.a, m_h if state.fresh else times(state.x, h), z, times(m_h, h))
    h2 = times(h, h)
    if function.p == 3:
        return State(state.a, times(state.x, h2), z, times(m_h, h2))
    x = times(m_h if state.fresh else times(state.x, h), h2)
    return State(state.a, x, z, times(times(state.m, h2), h2))


def result(algebra: Algebra[V], state: State[V], power: float) -> V | None:
    """The iterate that tends to a^power, or None where the steps did not keep it."""
    if power == 1 and state.z is not None:
        return algebra.symmetric(algebra.gram(state.a), state.z)
    return state.z if power < 0 else state.x
