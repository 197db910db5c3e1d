"""What the tuner is asked, and what it answers."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field

from torch import Tensor

from matrl_schedules.functions import Function
from matrl_schedules.runners.on_torch import Batch
from matrl_schedules.schedule import Schedule
from matrl_schedules.storage.entry import Entry
from matrl_schedules.storage.prices import StoredPrices

# A schedule must pass its check with this share of the tolerance, so that the next draw passes too.
PASS_MARK = 0.9

log = logging.getLogger("matrl_fn")


@dataclass(frozen=True)
class Effort:
    """A full search within `budget` seconds, unless `quick_seconds` asks for a quick one.

    `force_schedule` keeps the best one even if the direct route wins. For a quick search, `failed`
    lists members on which the last schedule failed, and `paused` is a search to go on with.
    """

    budget: float | None = None
    seed: int = 0
    force_schedule: bool = False
    progress: Callable[[str], None] = log.debug
    quick_seconds: float | None = None
    failed: tuple[int, ...] = ()
    paused: object = None


@dataclass(frozen=True)
class Job:
    """`untuned` holds the key, shape and fingerprint. Where it has an envelope, cover that too.

    `direct_on` and `scheduled` run what a call would, backward pass included. The first takes any
    stack. The second runs on the sample, and returns each member's error bound. Members with a
    condition beyond `max_condition` are not served. With `by_band`, the direct route is the band.
    """

    untuned: Entry
    function: Function
    sample: Tensor
    batch: Batch
    tol: float
    max_condition: float
    direct_on: Callable[[Tensor], object]
    scheduled: Callable[[Schedule], Tensor]
    prices: StoredPrices
    effort: Effort = field(default_factory=Effort)
    by_band: bool = False

    def direct(self) -> object:
        return self.direct_on(self.sample)


@dataclass(frozen=True)
class Finalist:
    """A schedule that was run on the sample."""

    schedule: Schedule
    error: float
    predicted_seconds: float
    seconds: float


@dataclass(frozen=True)
class Tuned:
    """`paused` is a quick search that can be resumed."""

    entries: list[Entry]
    finalists: list[Finalist] = field(default_factory=list)
    paused: object = None
