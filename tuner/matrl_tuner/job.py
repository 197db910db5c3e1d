"""What the tuner is asked."""

import logging
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from matrl_schedules.runners.on_torch import Batch
from matrl_schedules.runners.opening import Problem
from matrl_schedules.storage.entry import AnySchedule, Entry
from matrl_tuner.costs.price_list import PriceList
from matrl_tuner.search.minimax import Array

log = logging.getLogger("matrl_fn")


class Effort(NamedTuple):
    """How long to search, and whether timed runs or listed prices then choose the route.

    With `needs_schedule`, the best schedule is chosen even if the direct route is faster.
    """

    seconds: float
    races: bool = False
    needs_schedule: bool = False
    seed: int = 0
    progress: Callable[[str], None] = log.debug


class Job(NamedTuple):
    """A call to tune for.

    Attributes:
        before: has the key, shape and fingerprint to serve. Its envelope is covered too. Its
            schedule is where the search starts, and is raced unless it has failed.
        failed: the members on which that schedule has just failed.
        others: the eigenvalues of other calls to cover, as `spectrum.eigenvalues` gives them.
        problem: the sample as a stable schedule takes it, given whether that `is_deep`.
        max_condition: only a stable root or polar factor serves a member beyond this.
        direct_on: runs the direct route on any stack, with a backward pass if the call has one.
        scheduled: runs a schedule on the sample likewise, and returns each member's error bound.
    """

    before: Entry
    sample: Tensor
    batch: Batch
    problem: Callable[..., Problem]
    tol: float
    max_condition: float
    direct_on: Callable[[Tensor], object]
    by_band: bool
    scheduled: Callable[[AnySchedule], Tensor]
    prices: PriceList
    failed: tuple[int, ...] = ()
    others: Array | None = None
