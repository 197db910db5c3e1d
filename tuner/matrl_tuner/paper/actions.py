"""The paper's action table, with coefficients drawn around the best for the current interval."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields

import numpy as np
from numpy.polynomial import Chebyshev
from numpy.polynomial import Polynomial as PowerSeries

from matrl_schedules.functions import Function
from matrl_schedules.steps import Step, paper
from matrl_tuner.search import minimax
from matrl_tuner.search.actions import SquareAction
from matrl_tuner.search.environment import Action, Environment, Position
from matrl_tuner.search.mcts import CONTINUOUS
from matrl_tuner.search.minimax import Array

# Power series cancel on a narrower interval than this, where the fit is as good as Taylor's anyway.
_NARROWEST = 1e-4
Centre = Callable[[Function, Position], tuple[float, ...]]


def _monomials(position: Position, degree: int, power: float) -> list[float]:
    """Magnitudes of the minimax coefficients, whose signs alternate as the steps expect."""
    pad = max(0.0, _NARROWEST * position.high - (position.high - position.low)) / 2
    fit = minimax.polynomial(position.low - pad, position.high + pad, degree, power)
    series = Chebyshev(fit.coefficients, domain=[fit.low, fit.high]).convert(kind=PowerSeries)
    return [abs(float(value)) for value in series.coef]


def newton_scale(position: Position) -> float:
    """Byers and Xu's scaling."""
    return (position.low * position.high) ** -0.25


def schulz_scale(position: Position) -> float:
    """Chen and Chow's scaling."""
    low, high = math.sqrt(position.low), math.sqrt(position.high)
    return math.sqrt(3 / (high * high + high * low + low * low))


def weighted_halley(position: Position) -> tuple[float, float, float]:
    """Nakatsukasa, Bai and Gygi's weights."""
    ratio, top = position.low / position.high, math.sqrt(position.high)
    d = (4 * (1 - ratio) / ratio**2) ** (1 / 3)
    root = math.sqrt(1 + d)
    a = root + math.sqrt(8 - 4 * d + 8 * (2 - ratio) / (ratio * root)) / 2
    b = (a - 1) ** 2 / 4
    return a / top, b / top**3, (a + b - 1) / top**2


def _least_squares(
    function: Function, position: Position, other: Callable[[Array, Array], Array]
) -> tuple[float, float]:
    """Weights on x and on `other(x, a)` that come closest to the root."""
    a = position.state.a
    x = np.ones_like(a) if position.state.fresh and function.p == 3 else position.state.x
    columns = np.column_stack([x, other(x, a)]) / (a ** (1 / function.p))[:, None]
    first, second = np.linalg.lstsq(columns, np.ones_like(a), rcond=None)[0]
    return abs(float(first)), abs(float(second)) + 1e-9


def _visser(function: Function, position: Position) -> tuple[float, ...]:
    return _least_squares(function, position, lambda x, a: a - x**function.p)


def _root_newton(function: Function, position: Position) -> tuple[float, ...]:
    p = function.p
    first, second = _least_squares(function, position, lambda x, a: a / x ** (p - 1))
    return p * first, p * second


_CENTRES: dict[type[Step], Centre] = {
    paper.InverseSchulz: lambda f, at: (*_monomials(at, 1, -1),),
    paper.InverseChebyshev: lambda f, at: (*_monomials(at, 2, -1),),
    paper.SignNewton: lambda f, at: (newton_scale(at),),
    paper.SignSchulz: lambda f, at: (0.5, schulz_scale(at)),
    paper.SignQuintic: lambda f, at: (*_monomials(at, 2, -0.5),),
    paper.SignHalley: lambda f, at: weighted_halley(at),
    paper.DenmanBeavers: lambda f, at: (newton_scale(at),) * 2,
    paper.SqrtSchulz: lambda f, at: (*(2 * c for c in _monomials(at, 1, -0.5)),),
    paper.CoupledVisser: _visser,
    paper.Visser: _visser,
    paper.RootNewton: _root_newton,
    paper.Iannazzo: lambda f, at: (*(3 * c for c in _monomials(at, 1, 1 / 3)),),
    paper.Coupling: lambda f, at: (),
}


@dataclass(frozen=True)
class PaperAction(Action):
    """One tree level for each of the step's coefficients."""

    kind: type[Step]

    def parameters(self) -> Sequence[int]:
        return (CONTINUOUS,) * len(fields(self.kind))

    def fits(self, env: Environment, position: Position) -> bool:
        return self.kind.fits(env.function, position.state) and not env.must_square(position)

    def play(
        self, env: Environment, position: Position, values: Sequence[float]
    ) -> Position | None:
        # A narrow interval leaves little choice. Cubing puts most draws close to the centre.
        reach = min(1.0, math.log(position.high / position.low) / 4)
        centres = _CENTRES[self.kind](env.function, position)
        coefficients = [
            centre * math.exp(reach * (2 * value - 1) ** 3)
            for centre, value in zip(centres, values, strict=True)
        ]
        return env.advance(position, self.kind(*coefficients))


def paper_actions(function: Function) -> list[Action]:
    """Newton's uncoupled step is an action for the cube root, and a baseline alone otherwise."""
    kinds = [kind for kind in _CENTRES if kind is not paper.RootNewton or function.p == 3]
    return [*map(PaperAction, kinds), SquareAction()]
