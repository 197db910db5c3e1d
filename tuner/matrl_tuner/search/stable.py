"""The game for stable schedules: a move picks the opening, or adds a quintic step.

Every step is backward stable, so a position needs no estimate of rounding. It is only the interval
in which m's eigenvalues lie.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from matrl_schedules.functions import Function
from matrl_schedules.schedule import MAX_STEPS
from matrl_schedules.stable import Opening, StableSchedule
from matrl_schedules.storage.entry import Envelope
from matrl_tuner.search import quintics
from matrl_tuner.search.mcts import CENTRE, CONTINUOUS

# A step may be fitted to a ratio this many times narrower or wider than the usual one.
_RATIO_RANGE = 1.5


class Position(NamedTuple):
    schedule: StableSchedule
    stage: Literal["opening", "polar", "coupled", "done"]
    interval: quintics.Interval


@dataclass(frozen=True)
class Open:
    opening: Opening

    def parameters(self) -> Sequence[int]:
        return ()


class Multiply:
    """Its parameter is the ratio of the interval that the step is fitted to."""

    def parameters(self) -> Sequence[int]:
        return (CONTINUOUS,)


_MULTIPLY = Multiply()


@dataclass(frozen=True)
class Game:
    """Each stage must bring m within `defect` of the identity. `price` is that of a schedule.

    Steps that are fitted to a lower `ratio` gain less, and round less.
    """

    function: Function
    envelope: Envelope
    defect: float
    openings: Sequence[Opening]
    price: Callable[[StableSchedule], float]
    step_cost: float
    precision: str = "native"
    ratio: float = quintics.USUAL_RATIO
    polished: bool = False

    def start(self) -> Position:
        low, high, power = self.envelope.low, self.envelope.high, 1 + self.function.odd
        empty = StableSchedule(self.function, precision=self.precision, polished=self.polished)
        return Position(empty, "opening", (low**power, high**power))

    def actions(self, position: Position) -> Sequence[Open | Multiply]:
        return list(map(Open, self.openings)) if position.stage == "opening" else [_MULTIPLY]

    def apply(
        self, position: Position, action: Open | Multiply, values: Sequence[float]
    ) -> Position | None:
        schedule, stage, interval = position
        if isinstance(action, Open):
            opened = replace(schedule, opening=action.opening)
            return Position(opened, "polar" if opened.takes_polar_steps else "coupled", interval)
        if max(len(schedule.polar), len(schedule.coupled)) == MAX_STEPS:
            return None
        ratio = self.ratio * _RATIO_RANGE ** (2 * values[0] - 1)
        if stage == "polar":
            step, interval = quintics.fitted(interval, 2, ratio)
            schedule = replace(schedule, polar=(*schedule.polar, step))
        else:
            step, interval = quintics.fitted(interval, schedule.coupled_order, ratio)
            schedule = replace(schedule, coupled=(*schedule.coupled, step))
        if not quintics.is_converged(interval, self.defect):
            return Position(schedule, stage, interval)
        if stage == "coupled" or not schedule.coupled_order:
            return Position(schedule, "done", interval)
        of_root = math.sqrt(self.envelope.low), math.sqrt(self.envelope.high)
        return Position(schedule, "coupled", of_root)

    def is_done(self, position: Position) -> bool:
        return position.stage == "done"

    def rollouts(self, position: Position) -> list[Callable[[Position], Position | None]]:
        return [functools.partial(self._usually, opening=own) for own in self.openings]

    def cost(self, position: Position) -> float:
        return self.price(position.schedule)

    def _usually(self, start: Position, opening: Opening) -> Position | None:
        position = self.apply(start, Open(opening), ()) if start.stage == "opening" else start
        while position is not None and not self.is_done(position):
            position = self.apply(position, _MULTIPLY, (CENTRE,))
        return position
