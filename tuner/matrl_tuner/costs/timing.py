"""Timing on a noisy machine: alternate the contenders and keep the least of each."""

import time
from collections.abc import Callable, Mapping
from typing import TypeVar

import torch

K = TypeVar("K")
# Threads that have slept may share one core for some tens of milliseconds.
_WARM_UP_SECONDS = 0.08
# More rounds than this seldom lower the least time.
_MAX_ROUNDS = 15


def once(work: Callable[[], object], device: torch.device) -> float:
    _wait_for(device)
    start = time.perf_counter()
    work()
    _wait_for(device)
    return time.perf_counter() - start


def _wait_for(device: torch.device) -> None:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)


def warm(work: Callable[[], object], device: torch.device) -> float:
    """Short work is repeated until the threads have settled. Long work runs once."""
    return least({0: work}, device, _WARM_UP_SECONDS, min_rounds=1)[0]


def least(
    contenders: Mapping[K, Callable[[], object]],
    device: torch.device,
    seconds: float,
    min_rounds: int = 2,
) -> dict[K, float]:
    """Noise only ever adds time, so the least is the best estimate."""
    best = dict.fromkeys(contenders, float("inf"))
    end = time.monotonic() + seconds
    for done in range(_MAX_ROUNDS):
        if done >= min_rounds and time.monotonic() > end:
            break
        for name, work in contenders.items():
            best[name] = min(best[name], once(work, device))
    return best
