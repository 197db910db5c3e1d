"""What a look-up decides for one call."""

from collections.abc import Sequence
from typing import NamedTuple

from matrl_schedules.schedule import Schedule
from matrl_schedules.storage.store import Slot


class Route(NamedTuple):
    """One schedule, a ladder of them, or none for the direct route.

    `slot` is told afterwards how the call went.
    """

    schedules: Sequence[Schedule] = ()
    slot: Slot | None = None

    @staticmethod
    def of(slots: Sequence[Slot]) -> "Route":
        if len(slots) != 1:
            schedules = [slot.entry.schedule for slot in slots if slot.entry.schedule]
            return Route(schedules, slots[0] if slots else None)
        (slot,) = slots
        entry, usage = slot.entry, slot.usage
        direct = entry.direct
        if usage.trial is not None:
            direct = direct != usage.trial.takes_other_route()
        if direct or entry.schedule is None or usage.sits_out():
            return Route((), slot)
        return Route((entry.schedule,), slot)


DIRECT = Route()
