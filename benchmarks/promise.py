"""The promise over many random calls, with one cache: python -m benchmarks.promise [CALLS]

Tuning keeps its schedule even where the direct route is faster, so that schedules are tested.
"""

import logging
import random
import sys

import torch

import matrl_fn
from benchmarks import common
from tests import promise, repeatable, truth

SIZES = [(3, 200), (8, 64), (24, 32), (70, 6), (16, 1)]
DTYPES = [torch.float32] * 3 + [torch.float64, torch.complex64, torch.bfloat16]
CALLS_A_KIND = 125


def kinds(rng):
    """Each is met with every spectrum, so most calls find a cache warmed on another."""
    while True:
        for name in promise.NAMES:
            yield name, rng.choice(DTYPES), *rng.choice(SIZES)


def main(calls=10_000):
    logging.getLogger("matrl_fn").setLevel(logging.ERROR)
    rng, broken, worst = random.Random(0), 0, 0.0
    torch.manual_seed(0)
    next_kind = kinds(rng)
    repeatable.let_schedules_win(setattr)
    with common.empty_cache(), matrl_fn.config(budget=0.5):
        for number in range(calls):
            if number % CALLS_A_KIND == 0:
                name, dtype, n, batch = next(next_kind)
            shape, scale = rng.choice(promise.SHAPES), 10 ** rng.choice([0, rng.uniform(-25, 25)])
            A = promise.draw(name, shape, n, batch, dtype, scale)
            excess = promise.excess(
                name, A, (matrl_fn.polar if name == "polar" else truth.plain(name))(A)
            )
            worst, broken = max(worst, excess), broken + (excess > 1)
            if excess > 1:
                print(f"broken by {excess:.2f}x: {name} {dtype} {batch}x{n} {shape} {scale:.0e}")
    counts = matrl_fn.stats()
    common.header(
        "calls", "broken", "worst error / allowed", "on a schedule", "fell back", "searches"
    )
    shares = (f"{counts[name] / calls:.0%}" for name in ("scheduled", "fallbacks"))
    common.row(calls, broken, f"{worst:.2f}", *shares, counts["tuned"])
    return broken


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])) > 0)
