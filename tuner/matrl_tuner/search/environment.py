"""The game that the search plays: states are spectra, and a move appends steps to a schedule."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from matrl_schedules.backends.deflation import Deflation
from matrl_schedules.checks.bounds import EXACT_UP_TO
from matrl_schedules.functions import Function
from matrl_schedules.schedule import MAX_STEPS, Schedule
from matrl_schedules.steps import Restart, Step
from matrl_schedules.steps import state as states
from matrl_schedules.steps.algebra import SPECTRA
from matrl_schedules.steps.state import State
from matrl_schedules.storage.entry import Envelope
from matrl_tuner.costs.cost_model import CostModel
from matrl_tuner.search import rounding
from matrl_tuner.search.minimax import Array
from matrl_tuner.search.spectrum import Spectrum, typical

# Where an interval is sampled, from 0 to 1: densest at the ends, where polynomials swing most.
_NODES = (1 - np.cos(np.linspace(0, np.pi, 240))) / 2

# Rounding in Gram form may push m this far above its bound, if a later step can correct that.
_MAX_OVERSHOOT = 0.4
# After the last step, the check allows only this much.
_MAX_FINAL_OVERSHOOT = 0.16
# A step that leaves m outside this range has diverged.
_SMALLEST, _LARGEST = 1e-30, 1e30
# The interval is widened by this many roundings after each step.
_ROUNDINGS_A_STEP = 4
# Room to spare lowers a cost by this share for each factor of e, down to this share of the target.
_SPARE_BONUS, _MOST_SPARE = 1e-3, 1e-3

Loss = Callable[[Function, Array, State[Array]], float]


@dataclass(frozen=True)
class Position:
    """A schedule so far, and what it has made of the spectrum.

    `low` and `high` bound m. The last `weighted` points are typical eigenvalues, on which
    `noise`, the error that no later step removes, is estimated.
    """

    points: Array
    weighted: int
    state: State[Array]
    low: float
    high: float
    loss: float = math.inf
    noise: float = 0.0
    steps: tuple[Step, ...] = ()
    deflation: Deflation | None = None


class Action:
    """A kind of move. Its parameters are relative to the current interval."""

    def parameters(self) -> Sequence[int]:
        return ()

    def fits(self, env: "Environment", position: Position) -> bool:
        raise NotImplementedError

    def play(
        self, env: "Environment", position: Position, values: Sequence[float]
    ) -> Position | None:
        raise NotImplementedError


Rollout = Callable[["Environment", Position], Position | None]


def forward_error(function: Function, points: Array, state: State[Array]) -> float:
    """The largest relative error of any result, at any point."""
    worst = 0.0
    for power in function.powers:
        value = states.result(SPECTRA, state, power)
        if value is None:
            return math.inf
        worst = max(worst, float(np.abs(value * points**-power - 1).max()))
    return worst


def _segment_gain(state: State[Array]) -> float:
    """How much more the steps since the last restart lift small values than large ones."""
    assert state.z is not None
    return float(np.max(state.z) * np.max(state.a) / np.max(state.x))


@dataclass(frozen=True)
class Environment:
    """`epsilon` is the unit of rounding, and `headroom` how far above its bound m may stray.

    `caution` multiplies the estimate of rounding.
    In Gram form, rounding lets m overshoot by `drift` times the gain since the last restart.
    With `points`, the loss is taken on those eigenvalues alone, as in the paper.
    """

    function: Function
    spectrum: Spectrum
    target: float
    model: CostModel
    moves: Sequence[Action]
    policies: Sequence[Rollout]
    epsilon: float = 0.0
    caution: float = 1.0
    headroom: float = 0.002
    drift: float = 0.0
    loss: Loss = forward_error
    points: Array | None = None

    @property
    def step_cost(self) -> float:
        return self.model.least_price("product") or self.model.least_price("symmetric")

    def start(self) -> Position:
        if self.points is not None:
            return self._begin(self.points, 0)
        return self.spanning(self.spectrum.envelope, typical(self.spectrum.profiles[0]))

    def is_out_of_reach(self) -> bool:
        """Whether the rounding of the input alone would fail the check, whatever the steps."""
        unavoidable = rounding.of_input(self.function, self.spectrum.profiles)
        return self.caution * self.epsilon * unavoidable >= self.target

    def spanning(self, envelope: Envelope, weighted: Array) -> Position:
        low, high = envelope.low, envelope.high
        grid = [low + (high - low) * _NODES, low * (high / low) ** _NODES, weighted.clip(low, high)]
        return self._begin(np.concatenate(grid), len(weighted))

    def _begin(self, points: Array, weighted: int) -> Position:
        state = states.start(SPECTRA, self.function, points)
        assert state.m is not None
        return Position(points, weighted, state, float(state.m.min()), float(state.m.max()))

    def must_square(self, position: Position) -> bool:
        indefinite = self.spectrum.envelope.indefinite
        return indefinite and self.function.family == "inverse" and position.state.fresh

    def actions(self, position: Position) -> list[Action]:
        return [action for action in self.moves if action.fits(self, position)]

    def apply(self, position: Position, action: Action, values: Sequence[float]) -> Position | None:
        return action.play(self, position, values)

    def rollouts(self, position: Position) -> list[Callable[[Position], Position | None]]:
        return [functools.partial(policy, self) for policy in self.policies]

    def is_done(self, position: Position) -> bool:
        return position.loss + position.noise <= self.target

    def cost(self, position: Position) -> float:
        done = self.is_done(position)
        cost = self.model.cost(self.function, position.steps, position.deflation, done=done)
        if not done:
            return cost
        if self._passes_first_bound(position):
            cost -= self.model.least_price("probe")
        # Room to spare breaks ties, and guides the continuous parameters toward a shorter path.
        spare = math.log(
            self.target / max(position.loss + position.noise, _MOST_SPARE * self.target)
        )
        return cost * (1 - _SPARE_BONUS * spare)

    def _passes_first_bound(self, position: Position) -> bool:
        """The check of a small inverse root stops one product early if the error is this low."""
        n = self.model.size
        has_one = n <= EXACT_UP_TO and self.function.inverts
        return has_one and (position.loss + position.noise) * math.sqrt(n) <= self.target

    def schedule(self, position: Position) -> Schedule:
        return Schedule(self.function, position.steps, position.deflation)

    def advance(self, position: Position | None, step: Step) -> Position | None:
        """The position after one more step, or None if that step ruins it."""
        if position is None or len(position.steps) >= MAX_STEPS:
            return None
        if not step.fits(self.function, position.state):
            return None
        with np.errstate(all="ignore"):
            state = step.advance(SPECTRA, self.function, position.state)
            loss = self.loss(self.function, position.points, state)
            # Uncoupled steps keep no m, but the coupling step would give it these values.
            m = state.x**self.function.p / state.a if state.m is None else state.m
            low, high = float(m.min()), float(m.max())
            if not (low > _SMALLEST and high < _LARGEST and np.min(state.x) > 0):
                return None
            noise = position.noise
            if self.epsilon and position.weighted:
                added = rounding.added_by(
                    step, position.state.m, m, self.function, position.weighted, self.epsilon
                )
                if self.function.family == "polar" and state.coupled and state.z is not None:
                    first = (*position.steps, step)[0]
                    in_gram = rounding.of_gram(state, first, position.weighted, self.spectrum.size)
                    added = max(added, self.epsilon * in_gram)
                noise = math.hypot(noise, self.caution * added)
        if noise >= self.target:
            return None
        pad = self.headroom * (1 - low / high) + _ROUNDINGS_A_STEP * self.epsilon
        overshoot = self.drift * _segment_gain(position.state) if isinstance(step, Restart) else 0
        allowed = _MAX_FINAL_OVERSHOOT if loss <= self.target else _MAX_OVERSHOOT
        if self.drift and self.drift * _segment_gain(state) > allowed:
            return None
        interval, steps = (low / (1 + pad), high * (1 + pad + overshoot)), (*position.steps, step)
        points, weighted, deflation = position.points, position.weighted, position.deflation
        return Position(points, weighted, state, *interval, loss, noise, steps, deflation)
