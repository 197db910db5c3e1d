"""What the store holds: the route chosen for one kind of call on one kind of spectrum."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from matrl_schedules import functions
from matrl_schedules.schedule import Schedule

Fingerprint = tuple[float, ...]
DTYPES = ("float16", "bfloat16", "float32", "float64", "complex32", "complex64", "complex128")
# Fingerprints are logarithmic, so this is a factor of about 1.6 either way.
RADIUS = 0.5
# A search has all but stopped improving after this long, so an entry that has had it gets no more.
FULL_SEARCH_SECONDS = 1.0
# The radius of an entry whose route does not depend on the spectrum.
ANY_SPECTRUM = 1e6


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
    """Where `direct` is set, `schedule` is the runner-up, kept for a later timing.

    The two routes' seconds are predictions unless `timed` is set. `search_seconds` is how long has
    been spent searching for it, and is 0 for a call that was too cheap to repay any.
    """

    key: Key
    shape: tuple[int, ...]
    fingerprint: Fingerprint
    radius: float = RADIUS
    direct: bool = True
    schedule: Schedule | None = None
    envelope: Envelope | None = None
    error: float = 0.0
    schedule_seconds: float = 0.0
    direct_seconds: float = 0.0
    widenings: int = 0
    retimings: int = 0
    timed: bool = False
    search_seconds: float = 0.0

    def __post_init__(self) -> None:
        if self.schedule is None and not self.direct:
            raise ValueError("an entry that is not direct needs a schedule")

    @property
    def route(self) -> Schedule | None:
        return None if self.direct else self.schedule

    @property
    def speedup(self) -> float | None:
        """Of the schedule over the direct route, where both times are known."""
        timed = self.schedule_seconds > 0 and self.direct_seconds > 0
        return self.direct_seconds / self.schedule_seconds if timed else None

    def distance(self, fingerprint: Fingerprint) -> float:
        if len(fingerprint) != len(self.fingerprint):
            return math.inf
        return max(abs(a - b) for a, b in zip(fingerprint, self.fingerprint, strict=True))
