"""What the store holds: the route chosen for one kind of call on one kind of spectrum."""

import functools
import math
import operator
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from matrl_schedules import functions
from matrl_schedules.schedule import Schedule
from matrl_schedules.stable import StableSchedule

AnySchedule = Schedule | StableSchedule
Fingerprint = tuple[float, ...]
DTYPES = ("float16", "bfloat16", "float32", "float64", "complex32", "complex64", "complex128")
# Fingerprints are logarithmic, so this is a factor of about 1.6 either way.
RADIUS = 0.5
# The radius of an entry whose route does not depend on the spectrum.
ANY_SPECTRUM = 1e6

# How a route came to be chosen.
Status = Literal[
    "predicted",
    "timed",
    "needless",
    "unservable",
    "retired",
    "abandoned",
    "unsearched",
    "borrowed",
    "built-in",
    "resting",
    "given",
    "unschedulable",
    "direct mode",
    "deterministic",
]
REASONS: dict[Status, str] = {
    "predicted": "a search at this device's prices chose this route",
    "timed": "this route was timed as the faster",
    "needless": "at this size, even the shortest schedule would not beat the direct route",
    "unservable": "no schedule passes its check, since the input is singular or too "
    "ill-conditioned for its dtype; more damping or a looser tol may allow one",
    "retired": "its schedules kept failing their check",
    "abandoned": "the search for a schedule broke down, as the log's warning explains",
    "unsearched": "no search has been made for this kind of call; tune mode makes one when it "
    "has time to spare, and so does `python -m matrl_fn.tune`",
    "borrowed": "the cache has no entry for this call, so it follows that of a similar one",
    "built-in": "the cache has no entry for this call, so it follows a built-in one",
    "resting": "its schedule has just failed its check, and sits out a few calls",
    "given": "the plan asked for this schedule",
    "unschedulable": "this function has no schedules",
    "direct mode": "the mode is 'direct'",
    "deterministic": "the route must not depend on a timing, and no built-in schedule fits",
}


class Key(NamedTuple):
    """Everything but the spectrum that decides which route is fastest.

    A function has a `tol` or a `quality`, and the other is 0.
    """

    function: str
    p: int
    dtype: str
    tol: float
    size_class: int
    aspect_class: int
    batch_class: int
    grad: bool
    reduced_matmul: bool
    device: str
    threads: int
    torch: str
    quality: float = 0.0
    exponent: float = 0.0

    @property
    def row(self) -> functions.Function:
        """The function's row in the table."""
        return functions.lookup(self.function, self.p, self.exponent)

    @property
    def size(self) -> int:
        """The size in the middle of its class."""
        return round(2 ** (self.size_class / 4))

    @property
    def sizes(self) -> range:
        """Those of its class."""
        first, beyond = (math.ceil(2 ** ((self.size_class + side) / 4)) for side in (-0.5, 0.5))
        return range(first, beyond)

    @property
    def batches(self) -> range:
        """The numbers of members in its class."""
        return range(4**self.batch_class // 4 + 1, 4**self.batch_class + 1)


def shape_classes(batch: int, rows: int, columns: int) -> tuple[int, int, int]:
    """Four classes to a doubling of the size, two for the aspect, and a half for the batch."""
    return (
        round(4 * math.log2(min(rows, columns))),
        round(2 * abs(math.log2(rows / columns))),
        math.ceil(math.log2(batch) / 2),
    )


@dataclass(frozen=True)
class Envelope:
    """The magnitudes of the eigenvalues served, in units of their root mean square."""

    low: float
    high: float
    indefinite: bool = False

    def __post_init__(self) -> None:
        if not 0 < self.low <= self.high:
            raise ValueError("an envelope needs 0 < low <= high")

    def __str__(self) -> str:
        interval = f"{'+-' if self.indefinite else ''}[{self.low:.3g}, {self.high:.3g}]"
        return f"{interval} x rms eigenvalue (condition up to {self.high / self.low:.3g})"


@dataclass(frozen=True)
class Entry:
    """The route for calls with this key, whose fingerprints lie within `radius` of this one.

    Where `direct` is set, `schedule` is the runner-up, if there was one. `orthogonalize` serves
    every spectrum, so it has no fingerprint, and `rungs` holds its schedules after the first.
    `widenings` counts the searches that a failed check caused, and `races` those that timed the
    routes. An error or a time of 0 is not known.
    """

    key: Key
    shape: tuple[int, ...]
    fingerprint: Fingerprint
    radius: float = RADIUS
    status: Status = "unsearched"
    direct: bool = True
    schedule: Schedule | StableSchedule | None = None
    rungs: tuple[Schedule, ...] = ()
    envelope: Envelope | None = None
    error: float = 0.0
    schedule_seconds: float = 0.0
    direct_seconds: float = 0.0
    widenings: int = 0
    races: int = 0

    def __post_init__(self) -> None:
        if self.schedule is None and not self.direct:
            raise ValueError("an entry that is not direct needs a schedule")

    @functools.cached_property
    def schedules(self) -> tuple[AnySchedule, ...]:
        """What a call runs. The direct route has none."""
        return () if self.direct or self.schedule is None else (self.schedule, *self.rungs)

    @property
    def ladder(self) -> tuple[Schedule, ...]:
        """The `schedules` of `orthogonalize` on a CPU."""
        return tuple(each for each in self.schedules if isinstance(each, Schedule))

    @property
    def speedup(self) -> float | None:
        """Of the schedule over the direct route, where both times are known."""
        is_known = self.schedule_seconds > 0 and self.direct_seconds > 0
        return self.direct_seconds / self.schedule_seconds if is_known else None

    @property
    def reason(self) -> str:
        if self.status not in ("predicted", "timed") or self.speedup is None:
            return REASONS[self.status]
        verb = "was timed at" if self.status == "timed" else "is predicted to run at"
        verdict = ", too small a gain to risk a failed check" * (self.direct and self.speedup > 1)
        return f"the best schedule {verb} {self.speedup:.2f}x the direct route's speed{verdict}"

    def direct_because(self, status: Status) -> "Entry":
        """For the same calls, with no schedule."""
        unknown = Entry(self.key, self.shape, self.fingerprint, status=status)
        return replace(unknown, widenings=self.widenings, races=self.races)

    def covers(self, fingerprint: Fingerprint) -> bool:
        return self.distance(fingerprint) <= self.radius

    def distance(self, fingerprint: Fingerprint) -> float:
        if len(fingerprint) != len(self.fingerprint):
            return math.inf
        return max(map(abs, map(operator.sub, fingerprint, self.fingerprint)), default=0.0)
