"""The moves beyond the paper's: deflation, interval-optimal steps and the finishing polynomial."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from matrl_schedules.steps import Polynomial, Rational, Restart, RootPolynomial, Series, Square
from matrl_tuner.search import minimax, outliers, rounding
from matrl_tuner.search.environment import Action, Environment, Position
from matrl_tuner.search.mcts import CENTRE, CONTINUOUS

# The highest degree that each number of products reaches, and the even degree below an odd one.
FINAL_DEGREES = (1, 2, 4, 6, 8, 9, 12, 16, 20, 24, 30, 36, 42, 48, 56, 64)
INNER_DEGREES = (4, 2, 8, 1, 6, 12, 16)
POLE_COUNTS = (1, 2, 3, 4, 6)
# One pass would rest on the stored shift alone, and fail when the floor drifts.
_PASSES = (2, 3, 4, 6, 9)
# A step may be fitted to as little as this share of its usual interval, on a logarithmic scale.
_LEAST_FITTED = 0.3
# On too wide an interval a polynomial dips so near to zero that rounding flips its sign. This
# factor sets the widest.
_DIP_MARGIN = 0.4
# That width allows for at least this much headroom.
_LEAST_HEADROOM = 1e-4
# No interval is wider than float64 can tell apart.
_WIDEST_INTERVAL = 1e16
# A last polynomial may use this share of the error that is left, less this many roundings.
_FINISH_SHARE, _FINISH_ROUNDINGS = 0.9, 5
# Beyond this degree, bfloat16's rounding in the small terms outweighs what it saves.
_MAX_COARSE_DEGREE = 12
# The search varies the share of deflated values that are moved over a range this wide.
_MOVED_RANGE = 0.7
# Deflation may use this share of the error, which leaves the rest to the steps.
_DEFLATION_SHARE = 0.6


def can_multiply(env: Environment, position: Position) -> bool:
    return position.state.z is not None and not env.must_square(position)


def _fitted_low(position: Position, widest: float, value: float) -> float:
    """Fitting a narrower interval than the spectrum's gives a gentler, safer step.

    The centre is the whole interval, or `widest` at most.
    """
    whole = math.log(position.high / position.low)
    centre = min(whole, math.log(widest))
    end = whole if value > CENTRE else _LEAST_FITTED * centre
    return position.high / math.exp(centre + (end - centre) * abs(2 * value - 1))


def polynomial_step(
    env: Environment, position: Position, degree: int, value: float = CENTRE
) -> Position | None:
    p = env.function.p
    widest = (_DIP_MARGIN / math.sqrt(env.headroom + _LEAST_HEADROOM)) ** p * (2 * degree + 1) ** 2
    fit = minimax.polynomial(_fitted_low(position, widest, value), position.high, degree, -1 / p)
    return env.advance(position, Polynomial(fit.low, fit.high, fit.coefficients))


def rational_step(
    env: Environment, position: Position, count: int, value: float = CENTRE, skew: float = 0.0
) -> Position | None:
    if env.function.p == 1:
        return env.advance(position, Rational(0.0, (1.0,), (0.0,)))
    low = _fitted_low(position, _WIDEST_INTERVAL, min(value, CENTRE))
    fit = minimax.rational(low, position.high, count, -1 / env.function.p, skew)
    constant, *weights = fit.coefficients
    if fit.error > 1 or min(weights) <= 0:
        return None
    return env.advance(position, Rational(constant, tuple(weights), fit.poles))


def restarted(env: Environment, position: Position | None) -> Position | None:
    if position is None or env.function.family != "polar" or env.is_done(position):
        return position
    return env.advance(position, Restart()) if position.steps else None


def finish(env: Environment, position: Position, max_degree: int) -> Position | None:
    """The cheapest single polynomial that reaches the target, if there is one."""
    if env.must_square(position):
        return None
    endings = list(_endings(env, position, max_degree))
    return min(endings, key=env.cost, default=None) if len(endings) != 1 else endings[0]


def finish_rationally(env: Environment, position: Position) -> Position | None:
    """By the rational step with the fewest poles that reaches the target, if there is one."""
    if env.target <= 0:
        return None
    least = minimax.least_poles(position.low, position.high, env.target)
    for count in [count for count in POLE_COUNTS if least <= count <= least + 1]:
        if (ending := rational_step(env, position, count)) and env.is_done(ending):
            return ending
    return None


def _endings(env: Environment, position: Position, max_degree: int) -> Iterator[Position]:
    low, high = position.low, position.high
    room = _FINISH_SHARE * (env.target - position.noise) - _FINISH_ROUNDINGS * env.epsilon
    kinds: list[tuple[type[Series], int]] = [(Polynomial, -1), (RootPolynomial, 1)]
    for kind, direction in kinds:
        if room <= 0 or not kind.fits(env.function, position.state):
            continue
        power = direction / env.function.p
        least = minimax.least_degree(low, high, power, room)
        for degree in (degree for degree in FINAL_DEGREES if least <= degree <= max_degree):
            if minimax.polynomial_error(low, high, degree, power) > room:
                continue
            fit = minimax.polynomial(low, high, degree, power)
            step = kind(fit.low, fit.high, fit.coefficients)
            ending = env.advance(position, step)
            if ending is not None and env.is_done(ending):
                yield ending
                if coarser := _in_bfloat16(env, position, step, ending):
                    yield coarser
            # An odd degree costs the check a Cholesky factor, so the next may be cheaper.
            # Degree 8 takes no more products than 6.
            if degree % 2 == 0 and degree != 6:
                break


def _in_bfloat16(env: Environment, start: Position, step: Series, end: Position) -> Position | None:
    """The same ending, with as many coarse products as its error has room for."""
    if "coarse" not in env.model.prices or not 2 <= step.degree <= _MAX_COARSE_DEGREE:
        return None
    assert start.state.m is not None
    typical = start.state.m[-start.weighted :]
    for coarse, added in rounding.in_bfloat16(step, typical):
        noise = math.hypot(end.noise, env.caution * added)
        if end.loss + noise <= env.target:
            return replace(end, noise=noise, steps=(*start.steps, replace(step, coarse=coarse)))
    return None


@dataclass(frozen=True)
class PolynomialAction(Action):
    degree: int
    restarts: bool = False

    def parameters(self) -> Sequence[int]:
        return (CONTINUOUS,)

    def fits(self, env: Environment, position: Position) -> bool:
        return can_multiply(env, position)

    def play(
        self, env: Environment, position: Position, values: Sequence[float]
    ) -> Position | None:
        after = polynomial_step(env, position, self.degree, values[0])
        return restarted(env, after) if self.restarts else after


@dataclass(frozen=True)
class RationalAction(Action):
    """Parameters: the number of poles, the interval fitted, and a shift of the poles."""

    def parameters(self) -> Sequence[int]:
        return len(POLE_COUNTS), CONTINUOUS, CONTINUOUS

    def fits(self, env: Environment, position: Position) -> bool:
        return can_multiply(env, position)

    def play(
        self, env: Environment, position: Position, values: Sequence[float]
    ) -> Position | None:
        count = POLE_COUNTS[int(values[0])]
        return rational_step(env, position, count, values[1], (values[2] - CENTRE) / 2)


@dataclass(frozen=True)
class FinishAction(Action):
    max_degree: int = FINAL_DEGREES[-1]

    def fits(self, env: Environment, position: Position) -> bool:
        return position.state.coupled and not env.must_square(position)

    def play(
        self, env: Environment, position: Position, values: Sequence[float]
    ) -> Position | None:
        return finish(env, position, self.max_degree)


@dataclass(frozen=True)
class RestartAction(Action):
    def fits(self, env: Environment, position: Position) -> bool:
        after_step = bool(position.steps) and not isinstance(position.steps[-1], Restart)
        return after_step and Restart.fits(env.function, position.state)

    def play(
        self, env: Environment, position: Position, values: Sequence[float]
    ) -> Position | None:
        return env.advance(position, Restart())


@dataclass(frozen=True)
class SquareAction(Action):
    def fits(self, env: Environment, position: Position) -> bool:
        return env.must_square(position)

    def play(
        self, env: Environment, position: Position, values: Sequence[float]
    ) -> Position | None:
        return env.advance(position, Square())


@dataclass(frozen=True)
class DeflateAction(Action):
    """Parameters: passes beyond the fewest that should do, and the share of values moved."""

    rank: int
    usual_share: float

    def parameters(self) -> Sequence[int]:
        return 2, CONTINUOUS

    def fits(self, env: Environment, position: Position) -> bool:
        return position.state.fresh and position.deflation is None

    def play(
        self, env: Environment, position: Position, values: Sequence[float]
    ) -> Position | None:
        share = min(1.0, self.usual_share + _MOVED_RANGE * (values[1] - CENTRE))
        power, spare = min(env.function.powers), int(values[0])
        for passes in _PASSES:
            guess = outliers.predict(env.spectrum, self.rank, passes, share, power, env.epsilon)
            noise = env.caution * guess.error
            if noise < _DEFLATION_SHARE * env.target and (spare := spare - 1) < 0:
                bulk = env.spanning(guess.bulk, guess.typical)
                return replace(bulk, noise=noise, deflation=guess.deflation)
        return None


def interval_actions() -> list[Action]:
    polynomials = [PolynomialAction(degree) for degree in INNER_DEGREES]
    return [FinishAction(), RationalAction(), RestartAction(), *polynomials]
