"""The clock, which is all that tuning knows of time. A test passes in a simulated one."""

import math
import time
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TypeVar

import torch

Name = TypeVar("Name", bound=Hashable)
# More rounds than this seldom lower the least time.
_MAX_ROUNDS = 15
# torch's eigh on a CPU takes about this long for each multiplication in one product of its input.
_SECONDS_A_MULTIPLICATION = 7e-11
# It takes about this much more for each entry, which decides the time of small matrices.
_SECONDS_AN_ENTRY = 1.2e-8


class Clock:
    def now(self) -> float:
        return time.perf_counter()

    def guess(self, shape: Sequence[int]) -> float:
        """The seconds that torch takes to decompose such a stack, within a factor of about 3."""
        return math.prod(shape) * (min(shape[-2:]) * _SECONDS_A_MULTIPLICATION + _SECONDS_AN_ENTRY)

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
