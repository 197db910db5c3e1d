"""How an entry has fared in this process. None of it is stored."""

import math
from dataclasses import dataclass
from typing import Any

from matrl_schedules.storage.entry import Entry

# A call with a failed member is a strike, and each passed call lets the strikes decay. Two failures
# within about 70 calls reach the limit.
_STRIKE_LIMIT, _STRIKE_DECAY = 1.5, 0.99
# Waste tends to 10 times the share of members that fail. From a quarter on, a schedule cannot pay.
_WASTE_DECAY, _WASTE_LIMIT = 0.9, 2.5
# While it sits calls out, its waste fades this slowly, so that it is tried about once in 25 calls.
_FADING = 0.99


@dataclass
class Usage:
    """`seconds` is the time of all its calls, and `least` that of the fastest on its own route.

    `replaced` is the entry that served before this one's schedule was found, until that has passed
    a check. `trial` and `paused` are a timing and a search that are under way.
    """

    calls: int = 0
    seconds: float = 0.0
    least: float = math.inf
    strikes: float = 0.0
    waste: float = 0.0
    has_passed: bool = False
    next_look: int = 0
    next_trial: int = 0
    replaced: Entry | None = None
    trial: Any = None
    paused: object = None

    def note_check(self, failed_share: float, *, passed_on_sample: bool) -> None:
        if failed_share == 1 and not (self.has_passed or passed_on_sample):
            # A schedule that fails outright on its first run has nothing to its credit.
            self.strikes, self.waste = _STRIKE_LIMIT, max(self.waste, _WASTE_LIMIT)
        self.strikes = self.strikes + 1 if failed_share else self.strikes * _STRIKE_DECAY
        self.waste = self.waste * _WASTE_DECAY + failed_share
        self.has_passed |= failed_share < 1

    @property
    def is_failing(self) -> bool:
        return self.strikes >= _STRIKE_LIMIT

    @property
    def is_wasteful(self) -> bool:
        return self.waste > _WASTE_LIMIT

    def sits_out(self) -> bool:
        """Ask once for each call."""
        if not self.is_wasteful:
            return False
        self.waste *= _FADING
        return True
