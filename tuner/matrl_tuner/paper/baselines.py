"""The paper's baselines, as policies that a rollout can play and a user can name."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from matrl_schedules.functions import Function
from matrl_schedules.steps import Polynomial, Square, Step, paper
from matrl_tuner.paper.actions import newton_scale, schulz_scale, weighted_halley
from matrl_tuner.search.environment import Environment, Position


@dataclass(frozen=True)
class Baseline:
    """One iteration repeated. `normalises` first scales the largest eigenvalue to 1."""

    step: Callable[[Position], Step]
    coupled: bool = True
    normalises: bool = True
    is_rollout: bool = False

    def trajectory(self, env: Environment, position: Position) -> list[Position]:
        """Every position on the way, until the target, a breakdown or the limit on steps."""
        current: Position | None = position
        if env.must_square(position):
            current = env.advance(position, Square())
        if self.coupled and not position.state.coupled:
            current = env.advance(position, paper.Coupling())
        if current and self.normalises and (self.coupled or current.state.fresh):
            current = env.advance(current, _rescaling(env.function, current))
        path = []
        while current := current and env.advance(current, self.step(current)):
            path.append(current)
            if env.is_done(current):
                break
        return path

    def __call__(self, env: Environment, position: Position) -> Position | None:
        path = self.trajectory(env, position)
        return path[-1] if path and env.is_done(path[-1]) else None


def _rescaling(function: Function, position: Position) -> Step:
    factor = position.high ** (1 / function.p)
    if function.p == 3:
        return paper.Iannazzo(3 * factor, 0.0)
    return Polynomial(0.0, 1.0, (1 / factor,))


def _scaled_denman_beavers(position: Position) -> Step:
    """Determinant scaling, with the determinant taken from the spectrum."""
    assert position.state.m is not None
    scale = math.exp(-float(np.log(position.state.m[-position.weighted :]).mean()) / 2)
    return paper.DenmanBeavers(scale, scale)


def _visser(p: int) -> Callable[[Position], Step]:
    return lambda at: paper.Visser(1.0, float(at.points.max()) ** (1 / p - 1) / p)


_INVERSE = {
    "newton_schulz": Baseline(lambda _: paper.InverseSchulz(2.0, 1.0), is_rollout=True),
    "chebyshev": Baseline(lambda _: paper.InverseChebyshev(3.0, 3.0, 1.0), is_rollout=True),
}
_SIGN = {
    "newton": Baseline(lambda _: paper.SignNewton(1.0)),
    "newton_schulz": Baseline(lambda _: paper.SignSchulz(0.5, 1.0)),
    "scaled_newton": Baseline(
        lambda at: paper.SignNewton(newton_scale(at)), normalises=False, is_rollout=True
    ),
    "scaled_newton_schulz": Baseline(
        lambda at: paper.SignSchulz(0.5, schulz_scale(at)), normalises=False, is_rollout=True
    ),
    "halley": Baseline(lambda _: paper.SignHalley(3.0, 1.0, 3.0), is_rollout=True),
    "scaled_halley": Baseline(
        lambda at: paper.SignHalley(*weighted_halley(at)), normalises=False, is_rollout=True
    ),
    "newton_variant": Baseline(lambda _: paper.SignHalley(2.0, 0.0, 1.0)),
}
_SQRT = {
    "newton": Baseline(lambda _: paper.RootNewton(1.0, 1.0), coupled=False),
    "denman_beavers": Baseline(lambda _: paper.DenmanBeavers(1.0, 1.0)),
    "scaled_denman_beavers": Baseline(_scaled_denman_beavers, normalises=False, is_rollout=True),
    "newton_schulz": Baseline(lambda _: paper.SqrtSchulz(3.0, 1.0), is_rollout=True),
    "visser": Baseline(_visser(2), coupled=False),
}
_CUBE_ROOT = {
    "iannazzo": Baseline(lambda _: paper.Iannazzo(2.0, 1.0), is_rollout=True),
    "newton": Baseline(lambda _: paper.RootNewton(2.0, 1.0), coupled=False, is_rollout=True),
    "visser": Baseline(_visser(3), coupled=False, is_rollout=True),
}


def baselines(function: Function) -> dict[str, Baseline]:
    if function.family == "root" and function.p == 2:
        return {name: b for name, b in _SQRT.items() if b.coupled or not function.inverts}
    if function.name == "root" and function.p == 3:
        return _CUBE_ROOT
    return {"inverse": _INVERSE, "sign": _SIGN}.get(function.family, {})
