"""Derivatives over many random awkward calls: python -m benchmarks.gradients [CALLS]

It is set up as benchmarks/promise.py is.
"""

import collections
import os
import sys

import torch

import matrl_fn
from benchmarks import common, promise
from matrl_schedules.backends import native
from tests import gradients, methods
from tests.promise import STABLE as STABLE_NAMES

# (size, batch, calls in a row)
SHAPES = [(3, 20, 40), (8, 6, 40), (16, 1, 40), (24, 4, 30), (70, 2, 10), (130, 1, 5), (270, 1, 2)]
DTYPES = [torch.float32] * 3 + [torch.float64, torch.complex64, torch.complex128]
FORWARD_SHARE, BAND_SHARE, CALLS = 0.25, 0.02, 20_000
# Most calls on the accelerator are of the kinds that a schedule can serve.
STABLE = [(kind, name) for kind, name in gradients.PAIRS if name in (*STABLE_NAMES, "U", "H")]
SERVED = ("full rank", "repeated", "ill-conditioned", "low rank", "low rank, damped")
ON_DEVICE = STABLE + 5 * [(kind, name) for kind, name in STABLE if kind in SERVED]


def awkward_cases(rng, device):
    (n, batch, count), dtype = rng.choice(SHAPES), rng.choice(DTYPES)
    if device.type == "cpu":
        kind = rng.choice(list(gradients.KINDS))
        name = rng.choice(gradients.KINDS[kind])
    else:
        kind, name = rng.choice(ON_DEVICE)
    for _ in range(count):
        case = gradients.draw(
            kind, name, n, batch, dtype, 10 ** rng.choice([0, rng.uniform(-6, 6)])
        )
        yield case, f"{name} {kind} {dtype} {case.A.shape} {case.options}"


def paired_cases(rng, counts):
    for call, words in promise.paired_calls(rng, 10, smooth=True):
        counts["paired"] += 1
        yield gradients.Case(call.name, call.A, call.options, call.zeros), words


def calls_of_one_kind(rng, counts, *, is_paired):
    device, setting = promise.choose_setting(rng)
    for case, words in paired_cases(rng, counts) if is_paired else awkward_cases(rng, device):
        forward = rng.random() < FORWARD_SHARE
        with promise.counting_stable(counts, device):
            excess = gradients.excess(case._replace(device=device), forward=forward)
        if not excess <= 1:
            print(f"broken by {excess:.2f}x: {words} {forward=} {setting}", flush=True)
        yield excess


def call_for_the_band(rng, counts):
    torch.manual_seed(seed := rng.getrandbits(32))
    os.environ.update(MATRL_FN_NATIVE="1", MATRL_FN_MODE="direct")
    kind, name = rng.choice(gradients.KINDS_ON_BAND), rng.choice(gradients.ON_BAND)
    n, dtype, forward = rng.randrange(257, 330), rng.choice(DTYPES[:4]), rng.random() < 0.5
    case = gradients.draw(kind, name, n, 1, dtype, 10 ** rng.choice([0, rng.uniform(-6, 6)]))
    with methods.watching() as (_, backwards):
        excess = gradients.excess(case, forward=forward)
    counts["for the band"] += 1
    counts["band", kind] += methods.names(backwards) == ["band"]
    if not excess <= 1:
        print(f"broken by {excess:.2f}x: {name} {kind} {dtype} {n=} {forward=} {seed=}", flush=True)
    return excess


def run(seed, calls):
    rng, excesses, counts = promise.begin(seed), [], collections.Counter()
    with common.empty_cache():
        while len(excesses) < calls:
            while counts["for the band"] < BAND_SHARE * len(excesses):
                excesses.append(call_for_the_band(rng, counts))
            is_paired = counts["paired"] < promise.PAIRED_SHARE * len(excesses)
            excesses += calls_of_one_kind(rng, counts, is_paired=is_paired)
    return excesses, counts + collections.Counter(matrl_fn.stats())


def main(calls=CALLS):
    excesses, counts = promise.in_processes(run, calls)
    broken = sum(not excess <= 1 for excess in excesses)
    columns = "calls", "broken", "worst error / allowed", "on a schedule", "on a stable one"
    on_band = [counts["band", kind] for kind in gradients.KINDS_ON_BAND]
    assert all(on_band) or not native.bands_size(257), "the band's derivative did not run"
    with common.table(calls >= CALLS and "gradients", *columns, "on the band") as row:
        shares = (f"{counts[name] / len(excesses):.0%}" for name in ("scheduled", "stable"))
        row(len(excesses), broken, f"{max(excesses):.2f}", *shares, sum(on_band))
    return broken


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])) > 0)
