"""Timing on a noisy machine: alternate the contenders and keep the least of each."""

import time
from collections.abc import Callable, Mapping
from typing import TypeVar

import torch

K = TypeVar("K")


def once(work: Callable[[], object], device: torch.device) -> float:
    _wait_for(device)
    start = time.perf_counter()
    work()
    _wait_for(device)
    return time.perf_counter() - start


def _wait_for(device: torch.device) -> None:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)


def least(
    contenders: Mapping[K, Callable[[], object]],
    device: torch.device,
    seconds: float,
    min_rounds: int = 2,
    max_rounds: int = 15,
) -> dict[K, float]:
    """Noise only ever adds time, so the least is the best estimate."""
    best = dict.fromkeys(contenders, float("inf"))
    end = time.monotonic() + seconds
    for done in range(max_rounds):
        if done >= min_rounds and time.monotonic() > end:
            break
        for name, work in contenders.items():
            best[name] = min(best[name], once(work, device))
    return best
