"""The moves beyond the paper's: deflation, interval-optimal steps and the finishing polynomial."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from matrl_schedules.steps import Polynomial, Rational, Restart, RootPolynomial, Series, Square
from matrl_tuner import minimax, outliers
from matrl_tuner.environment import Action, Environment, Position
from matrl_tuner.mcts import CONTINUOUS

# The highest degree that each number of products reaches, and the even degree below an odd one.
FINAL_DEGREES = (1, 2, 4, 6, 8, 9, 12, 16, 20, 24, 30, 36, 42, 48, 56, 64)
INNER_DEGREES = (1, 2, 4, 6, 8, 12, 16)
POLE_COUNTS = (1, 2, 3, 4, 6)
# One pass would rest on the stored shift alone, and fail when the floor drifts.
_PASSES = (2, 3, 4, 6, 9)


def can_multiply(world: Environment, position: Position) -> bool:
    return position.state.z is not None and not world.must_square(position)


def _fitted_low(position: Position, widest: float, value: float) -> float:
    """Fitting a narrower interval than the spectrum's gives a gentler, safer step.

    The centre is the whole interval, or `widest` at most.
    """
    whole = math.log(position.high / position.low)
    centre = min(whole, math.log(widest))
    end = whole if value > 0.5 else 0.3 * centre
    return position.high / math.exp(centre + (end - centre) * abs(2 * value - 1))


def polynomial_step(
    world: Environment, position: Position, degree: int, value: float = 0.5
) -> Position | None:
    p = world.function.p
    # Beyond this, the polynomial dips so close to zero that rounding would flip signs.
    widest = (0.4 / math.sqrt(world.headroom + 1e-4)) ** p * (2 * degree + 1) ** 2
    fit = minimax.polynomial(_fitted_low(position, widest, value), position.high, degree, -1 / p)
    return world.advance(position, Polynomial(fit.low, fit.high, fit.coefficients))


def rational_step(
    world: Environment, position: Position, count: int, value: float = 0.5, skew: float = 0.0
) -> Position | None:
    if world.function.p == 1:
        return world.advance(position, Rational(0.0, (1.0,), (0.0,)))
    low = _fitted_low(position, 1e16, min(value, 0.5))
    fit = minimax.rational(low, position.high, count, -1 / world.function.p, skew)
    constant, *weights = fit.coefficients
    if fit.error > 1 or min(weights) <= 0:
        return None
    return world.advance(position, Rational(constant, tuple(weights), fit.poles))


def restarted(world: Environment, position: Position | None) -> Position | None:
    if position is None or world.function.family != "polar" or world.is_done(position):
        return position
    return world.advance(position, Restart())


def finish(world: Environment, position: Position, max_degree: int) -> Position | None:
    """The cheapest single polynomial that reaches the target, if there is one."""
    if world.must_square(position):
        return None
    endings = [p for p in _endings(world, position, max_degree) if p and world.is_done(p)]
    return min(endings, key=world.cost, default=None)


def _endings(world: Environment, position: Position, max_degree: int) -> Iterator[Position | None]:
    low, high = position.low, position.high
    # Rounding in the polynomial itself needs some of what is left.
    room = 0.9 * (world.target - position.noise) - 5 * world.epsilon
    if room <= 0:
        return
    least = 0.55 * minimax.estimated_degree(low, high, room) - 2
    degrees = [degree for degree in FINAL_DEGREES if least <= degree <= max_degree]
    kinds: list[tuple[type[Series], int]] = [(Polynomial, -1), (RootPolynomial, 1)]
    for kind, direction in kinds:
        if not kind.fits(world.function, position.state):
            continue
        power = direction / world.function.p
        for degree in degrees:
            if minimax.polynomial_error(low, high, degree, power) > room:
                continue
            fit = minimax.polynomial(low, high, degree, power)
            step = kind(fit.low, fit.high, fit.coefficients)
            yield world.advance(position, step)
            if "coarse" in world.model.prices and 2 <= degree <= 12:
                yield world.advance(position, replace(step, coarse=2))
                if degree > 2:
                    yield world.advance(position, replace(step, coarse=1))
            # An odd degree costs the check a Cholesky factor, so the next may be cheaper.
            # Degree 8 takes no more products than 6.
            if degree % 2 == 0 and degree != 6:
                break


@dataclass(frozen=True)
class PolynomialAction(Action):
    degree: int
    restarts: bool = False

    def parameters(self) -> Sequence[int]:
        return (CONTINUOUS,)

    def fits(self, world: Environment, position: Position) -> bool:
        return can_multiply(world, position)

    def play(
        self, world: Environment, position: Position, values: Sequence[float]
    ) -> Position | None:
        after = polynomial_step(world, position, self.degree, values[0])
        return restarted(world, after) if self.restarts else after


@dataclass(frozen=True)
class RationalAction(Action):
    """Parameters: the number of poles, the interval fitted, and a shift of the poles."""

    def parameters(self) -> Sequence[int]:
        return len(POLE_COUNTS), CONTINUOUS, CONTINUOUS

    def fits(self, world: Environment, position: Position) -> bool:
        return can_multiply(world, position)

    def play(
        self, world: Environment, position: Position, values: Sequence[float]
    ) -> Position | None:
        count = POLE_COUNTS[int(values[0])]
        return rational_step(world, position, count, values[1], (values[2] - 0.5) / 2)


@dataclass(frozen=True)
class FinishAction(Action):
    max_degree: int = FINAL_DEGREES[-1]

    def fits(self, world: Environment, position: Position) -> bool:
        return position.state.coupled and not world.must_square(position)

    def play(
        self, world: Environment, position: Position, values: Sequence[float]
    ) -> Position | None:
        return finish(world, position, self.max_degree)


@dataclass(frozen=True)
class RestartAction(Action):
    def fits(self, world: Environment, position: Position) -> bool:
        after_step = bool(position.steps) and not isinstance(position.steps[-1], Restart)
        return after_step and Restart.fits(world.function, position.state)

    def play(
        self, world: Environment, position: Position, values: Sequence[float]
    ) -> Position | None:
        return world.advance(position, Restart())


@dataclass(frozen=True)
class SquareAction(Action):
    def fits(self, world: Environment, position: Position) -> bool:
        return world.must_square(position)

    def play(
        self, world: Environment, position: Position, values: Sequence[float]
    ) -> Position | None:
        return world.advance(position, Square())


@dataclass(frozen=True)
class DeflateAction(Action):
    """Parameters: passes beyond the fewest that should do, and the share of values moved."""

    rank: int
    usual_share: float

    def parameters(self) -> Sequence[int]:
        return 2, CONTINUOUS

    def fits(self, world: Environment, position: Position) -> bool:
        return position.state.fresh and position.deflation is None

    def play(
        self, world: Environment, position: Position, values: Sequence[float]
    ) -> Position | None:
        share = min(1.0, self.usual_share + 0.7 * (values[1] - 0.5))
        power, spare = min(world.function.powers), int(values[0])
        for passes in _PASSES:
            guess = outliers.predict(world.spectrum, self.rank, passes, share, power, world.epsilon)
            noise = world.caution * guess.error
            if noise < 0.6 * world.target and (spare := spare - 1) < 0:
                bulk = world.spanning(guess.bulk, guess.typical)
                return replace(bulk, noise=noise, deflation=guess.deflation)
        return None


def interval_actions() -> list[Action]:
    polynomials = [PolynomialAction(degree) for degree in INNER_DEGREES]
    return [*polynomials, RationalAction(), FinishAction(), RestartAction()]
