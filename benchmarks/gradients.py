"""Derivatives over many random awkward calls: python -m benchmarks.gradients [CALLS]

It is set up as benchmarks/promise.py is.
"""

import collections
import sys

import torch

import matrl_fn
from benchmarks import common, promise
from tests import gradients

# (size, batch, calls in a row)
SHAPES = [(3, 20, 40), (8, 6, 40), (16, 1, 40), (24, 4, 30), (70, 2, 10), (130, 1, 5), (270, 1, 2)]
DTYPES = [torch.float32] * 3 + [torch.float64, torch.complex64, torch.complex128]
FORWARD_SHARE, CALLS = 0.25, 20_000


def calls_of_one_kind(rng):
    (n, batch, count), dtype = rng.choice(SHAPES), rng.choice(DTYPES)
    kind = rng.choice(list(gradients.KINDS))
    name, setting = rng.choice(gradients.KINDS[kind]), promise.choose_setting(rng)
    for _ in range(count):
        scale, forward = 10 ** rng.choice([0, rng.uniform(-6, 6)]), rng.random() < FORWARD_SHARE
        case = gradients.draw(kind, name, n, batch, dtype, scale)
        excess = gradients.excess(case, forward=forward)
        if not excess <= 1:
            words = f"{name} {kind} {dtype} {case.A.shape} {scale:.0e} {case.options} {forward=}"
            print(f"broken by {excess:.2f}x: {words} {setting}", flush=True)
        yield excess


def run(seed, calls):
    rng, excesses = promise.begin(seed), []
    with common.empty_cache():
        while len(excesses) < calls:
            excesses += calls_of_one_kind(rng)
    return excesses, collections.Counter(matrl_fn.stats())


def main(calls=CALLS):
    excesses, counts = promise.in_processes(run, calls)
    broken = sum(not excess <= 1 for excess in excesses)
    columns = "calls", "broken", "worst error / allowed", "on a schedule"
    with common.table(calls >= CALLS and "gradients", *columns) as row:
        share = counts["scheduled"] / len(excesses)
        row(len(excesses), broken, f"{max(excesses):.2f}", f"{share:.0%}")
    return broken


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])) > 0)
