"""Derivatives over many random awkward calls: python -m benchmarks.gradients [CALLS]

It is set up as benchmarks/promise.py is.
"""

import collections
import sys

import torch

import matrl_fn
from benchmarks import common, promise
from tests import gradients
from tests.promise import STABLE as STABLE_NAMES

# (size, batch, calls in a row)
SHAPES = [(3, 20, 40), (8, 6, 40), (16, 1, 40), (24, 4, 30), (70, 2, 10), (130, 1, 5), (270, 1, 2)]
DTYPES = [torch.float32] * 3 + [torch.float64, torch.complex64, torch.complex128]
FORWARD_SHARE, CALLS = 0.25, 20_000
# Most calls on the accelerator are of the kinds that a schedule can serve.
STABLE = [(kind, name) for kind, name in gradients.PAIRS if name in (*STABLE_NAMES, "U", "H")]
SERVED = ("full rank", "repeated", "ill-conditioned", "low rank", "low rank, damped")
ON_DEVICE = STABLE + 5 * [(kind, name) for kind, name in STABLE if kind in SERVED]


def calls_of_one_kind(rng, counts):
    (n, batch, count), dtype = rng.choice(SHAPES), rng.choice(DTYPES)
    device, setting = promise.choose_setting(rng)
    if device.type == "cpu":
        kind = rng.choice(list(gradients.KINDS))
        name = rng.choice(gradients.KINDS[kind])
    else:
        kind, name = rng.choice(ON_DEVICE)
    for _ in range(count):
        scale, forward = 10 ** rng.choice([0, rng.uniform(-6, 6)]), rng.random() < FORWARD_SHARE
        case = gradients.draw(kind, name, n, batch, dtype, scale)._replace(device=device)
        with promise.counting_stable(counts, device):
            excess = gradients.excess(case, forward=forward)
        if not excess <= 1:
            words = f"{name} {kind} {dtype} {case.A.shape} {scale:.0e} {case.options} {forward=}"
            print(f"broken by {excess:.2f}x: {words} {setting}", flush=True)
        yield excess


def run(seed, calls):
    rng, excesses, counts = promise.begin(seed), [], collections.Counter()
    with common.empty_cache():
        while len(excesses) < calls:
            excesses += calls_of_one_kind(rng, counts)
    return excesses, counts + collections.Counter(matrl_fn.stats())


def main(calls=CALLS):
    excesses, counts = promise.in_processes(run, calls)
    broken = sum(not excess <= 1 for excess in excesses)
    columns = "calls", "broken", "worst error / allowed", "on a schedule", "on a stable one"
    with common.table(calls >= CALLS and "gradients", *columns) as row:
        shares = (f"{counts[name] / len(excesses):.0%}" for name in ("scheduled", "stable"))
        row(len(excesses), broken, f"{max(excesses):.2f}", *shares)
    return broken


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])) > 0)
