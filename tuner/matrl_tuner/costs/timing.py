"""The clock, which is all that tuning knows of time. A test passes in a simulated one."""

import math
import time
from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple, TypeVar

import torch

Name = TypeVar("Name", bound=Hashable)
# More rounds than this seldom lower the least time.
_MAX_ROUNDS = 15


class _Rates(NamedTuple):
    """The seconds that eigh takes for each multiplication in one product of its input, and so on.

    The entries decide the time of a batch of small matrices. The columns decide that of one matrix
    on an accelerator, which takes them one after another.
    """

    a_multiplication: float
    an_entry: float
    a_column: float


# An accelerator's are assumed, for a card of about 25 TFLOPS whose eigh takes a batch at once.
_ON_CPU, _ON_ACCELERATOR = _Rates(7e-11, 1.2e-8, 0.0), _Rates(2e-12, 1.3e-9, 1e-5)


class Clock:
    def now(self) -> float:
        return time.perf_counter()

    def guess(self, A: torch.Tensor) -> float:
        """The seconds that torch takes to decompose such a stack, within a factor of about 3."""
        *_, rows, columns = A.shape
        n, rates = min(rows, columns), _ON_CPU if A.is_cpu else _ON_ACCELERATOR
        return n * rates.a_column + A.numel() * (n * rates.a_multiplication + rates.an_entry)

    def time(self, name: Hashable, work: Callable[[], object], device: torch.device) -> float:
        """Runs the work once. `name` says what it is, for a simulated clock to price it by."""
        _wait_for(device)
        start = self.now()
        work()
        _wait_for(device)
        return self.now() - start

    def least(
        self,
        contenders: Mapping[Name, Callable[[], object]],
        device: torch.device,
        seconds: float = 0.0,
        rounds: int = 2,
    ) -> dict[Name, float]:
        """Each contender's least time, over so many `rounds` and as many more as `seconds` allow.

        They take turns, so that all meet the same noise. Noise only ever adds time.
        """
        best, end = dict.fromkeys(contenders, math.inf), self.now() + seconds
        for done in range(_MAX_ROUNDS):
            if done >= rounds and self.now() > end:
                break
            for name, work in contenders.items():
                best[name] = min(best[name], self.time(name, work, device))
        return best


def _wait_for(device: torch.device) -> None:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
