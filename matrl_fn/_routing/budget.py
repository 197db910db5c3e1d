"""How much time tuning may take from a program, so that it never makes one much slower.

The promise is 0.5 s plus 10% over torch's route. Half of that share is spent here, and the rest
is left for input tests and failed checks.
"""

import time
from dataclasses import dataclass

from matrl_fn._inputs.prepared import Prepared

clock = time.perf_counter

# Widening, second timings and deeper searches all draw on this share of the time that calls used.
UPKEEP_SHARE = 0.05
# First searches also have this much to begin with, this share of what schedules have saved, and
# this share of the very call that misses.
_OPENING_SECONDS, _SHARE_OF_SAVINGS, _SHARE_OF_CALL = 0.3, 0.5, 0.08
# A first search takes at most this many direct calls, and this long plus this share of one.
_CALLS_A_SEARCH, _USUAL_SEARCH, _SEARCH_GROWTH = 10, 0.04, 0.25
# A shorter search than the first gets past no rollout. No search holds a call up beyond the second.
SHORTEST_SEARCH, LONGEST_SEARCH = 0.004, 0.25
# What a decomposition takes on a CPU, for each multiplication of a product and for each entry.
_SECONDS_A_MULTIPLICATION, _SECONDS_AN_ENTRY = 7e-11, 1.2e-8


@dataclass
class Balance:
    """Seconds. Either may fall below zero, since work is paid for after it is done."""

    upkeep: float = 0.0
    opening: float = _OPENING_SECONDS

    def earn(self, used: float, saved: float = 0.0) -> None:
        self.upkeep += UPKEEP_SHARE * used
        self.opening += _SHARE_OF_SAVINGS * saved

    def first_search(self, prepared: Prepared) -> float:
        """How long one may be for this call. 0 if it could not repay one, or there is no time."""
        direct = rough_seconds(prepared)
        available = max(self.opening, 0.0) + max(self.upkeep, 0.0) + _SHARE_OF_CALL * direct
        seconds = min(usual_search(prepared), _CALLS_A_SEARCH * direct, available / 2)
        return seconds if seconds >= SHORTEST_SEARCH else 0.0

    def pay_first_search(self, seconds: float, prepared: Prepared) -> None:
        self.opening -= max(seconds - _SHARE_OF_CALL * rough_seconds(prepared), 0.0)
        if self.opening < 0:
            self.upkeep, self.opening = self.upkeep + self.opening, 0.0


balance = Balance()


def rough_seconds(prepared: Prepared) -> float:
    """The direct route's time within a factor of about 3, with nothing measured."""
    n, entries = min(prepared.stack.shape[-2:]), prepared.stack.numel()
    return entries * (n * _SECONDS_A_MULTIPLICATION + _SECONDS_AN_ENTRY)


def usual_search(prepared: Prepared) -> float:
    return min(_USUAL_SEARCH + _SEARCH_GROWTH * rough_seconds(prepared), LONGEST_SEARCH)


def with_overheads(seconds: float, prepared: Prepared) -> float:
    """What a search of that length takes in all, with the estimate of the spectrum."""
    return seconds + min(
        rough_seconds(prepared), _USUAL_SEARCH + _SHARE_OF_CALL * rough_seconds(prepared)
    )


def pays_for_itself(prepared: Prepared) -> bool:
    """Whether a search costs this call less than one failed run of a borrowed schedule would."""
    return rough_seconds(prepared) > 2 * LONGEST_SEARCH
