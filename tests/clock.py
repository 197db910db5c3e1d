"""Clocks for the tuner. Under the simulated one, a search finds the same schedule on every run."""

import functools
from dataclasses import dataclass

from matrl_fn import _config
from matrl_schedules.hardware import has_fast_bfloat16
from matrl_schedules.storage.entry import AnySchedule
from matrl_tuner.costs.timing import Clock

PRODUCT_SECONDS = 1e-4
# The other kernels' times, in products.
KERNELS = {
    "symmetric": 0.8,
    "pass": 0.05,
    "sum": 0.8,
    "copy": 0.01,
    "probe": 0.3,
    "operation": 0.002,
    "wait": 0.0001,
    "double": 40,
    "stacked cholesky": 3,
    "cholesky": 2,
    "spd_inverse": 4,
    "inverse": 10,
    "qr": 10,
}


@dataclass
class Simulated(Clock):
    """Each reading takes a `tick`, and so do a call and an iteration of the search.

    A timing of either route gives `direct` or `schedule`. With `torch_seconds`, torch is guessed to
    take that long on every call.
    """

    direct: float = 1e-9
    schedule: float = 1e-3
    torch_seconds: float | None = None
    tick: float = 0.04
    elapsed: float = 0.0

    def now(self):
        self.elapsed += self.tick
        return self.elapsed

    def guess(self, A):
        return super().guess(A) if self.torch_seconds is None else self.torch_seconds

    def time(self, name, work, device):
        if isinstance(name, AnySchedule):
            work()
            return self.schedule
        if name in ("direct", "torch", "eigh", "Cholesky", "SVD"):
            return self.direct
        if str(name).startswith("band"):
            return self.direct / 2
        if name == "coarse":
            return PRODUCT_SECONDS * (0.5 if has_fast_bfloat16(device) else 100)
        return PRODUCT_SECONDS * KERNELS.get(name, 1.0)

    def least(self, contenders, *others, **options):
        """The times are known beforehand, so a contender need not run again in every round."""
        once = {name: functools.cache(work) for name, work in contenders.items()}
        return super().least(once, *others, **options)

    def let_schedules_win(self):
        """On a machine this slow to decompose, no call is small, and every miss repays a search."""
        self.direct, self.torch_seconds = 10.0, 100.0
        return self


class SlowDirectRoute(Clock):
    """Every call repays a search, and every schedule wins. Time runs fast, to keep it short."""

    def now(self):
        return 10 * super().now()

    def guess(self, A):
        return 100.0

    def time(self, name, work, device):
        seconds = super().time(name, work, device)
        if str(name).startswith("band"):
            return 500.0
        return 1e3 if name in ("direct", "eigh", "Cholesky", "SVD") else seconds


def using(clock):
    """For every thread, from now on or for a `with` block."""
    return _config.ForProcess(clock=clock)
