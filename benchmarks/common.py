"""What the benchmarks share: the device, alternating timings, errors and tables."""

import contextlib
import statistics
import tempfile
import time
from pathlib import Path

import torch

import matrl_fn
from matrl_schedules.hardware import accelerators
from matrl_tuner.costs import timing

DEVICE = (*accelerators(), torch.device("cpu"))[0]
FIGURES = Path(__file__).parent.parent / "docs" / "figures"


def seconds(work):
    return timing.once(work, DEVICE)


def race(contenders, budget=1.5, rounds=3):
    """Every contender's times, from rounds in which each runs once."""
    times, end = {name: [] for name in contenders}, time.monotonic() + budget
    while rounds > 0 or time.monotonic() < end:
        rounds -= 1
        for name, work in contenders.items():
            times[name].append(seconds(work))
    return times


def ratio(theirs, ours):
    return statistics.median(a / b for a, b in zip(theirs, ours, strict=True))


def error(X, exact):
    norm = torch.linalg.matrix_norm
    return float((norm(X.detach().cpu().to(exact.dtype) - exact) / norm(exact)).max())


@contextlib.contextmanager
def empty_cache():
    with tempfile.TemporaryDirectory() as folder, matrl_fn.config(cache_dir=folder):
        yield


def header(*names):
    print()
    row(*names)
    print("|" + "---|" * len(names))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def save(figure, name):
    FIGURES.mkdir(exist_ok=True)
    figure.savefig(FIGURES / name, dpi=80)
