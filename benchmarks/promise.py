"""The promise over many random calls: python -m benchmarks.promise [CALLS]

Each process has one cache. Its tuner is told that the direct route is slow, so that schedules are
tested wherever they exist. A share of the calls runs on the pretend accelerator, and so on stable
schedules. Of the rest, a share runs in direct mode, and a share on torch alone.
"""

import collections
import contextlib
import logging
import multiprocessing
import os
import random
import sys
import warnings

import torch

import matrl_fn
from benchmarks import common
from tests import band, clock, covariances, paired, promise, structures, truth
from tests.accelerator import pretend

# (size, batch, calls in a row). Most calls thus find a cache that was warmed on another spectrum.
SHAPES = [
    (3, 40, 400),
    (8, 16, 400),
    (16, 1, 400),
    (24, 8, 300),
    (70, 2, 120),
    (130, 1, 50),
    (range(257, 421), 1, 15),
    (range(257, 321), 2, 15),
]
# The route changes between each of these sizes and the next.
BORDERS = [8, 10, 16, 24, 64, 95, 96, 128, 256, 512]
MOST_ROWS = 520
DTYPES = [torch.float32] * 4 + [torch.float64, torch.complex64, torch.bfloat16]
FORMED_SHARE, DIRECT_SHARE, ON_TORCH_SHARE = 0.3, 0.25, 0.25
DEVICE_SHARE, HARD_SHARE, PAIRED_SHARE = 0.6, 0.6, 0.2
ROOTS = [name for name in truth.CALLS if "sqrt" in name or "root" in name] + ["log", "power1.7"]
CALLS, PROCESSES = 100_000, 2


def built(rng, name, dtype, n, batch):
    shape, scale = rng.choice(promise.SHAPES), 10 ** rng.choice([0, rng.uniform(-25, 25)])
    return promise.draw(name, shape, n, batch, dtype, scale), {}, f"{shape} {scale:.0e}"


def formed(rng, name, arithmetic, n, batch):
    how = rng.choice(covariances.FEATURES), rng.choice(covariances.FORMULAS), arithmetic
    A = torch.stack([covariances.formed(*how, n)[0] for _ in range(min(batch, 3))])
    if name == "power1.7" and A.dtype == torch.half:
        A = A / 256  # or the true result would overflow
    shares = [0.3, 1e-2, 1e-4] + [0.0] * ("inv" not in name and name != "log")
    options = {"damping": rng.choice(shares) * float(A.float().amax()), "clamp": True}
    return A, options, f"{how} {options}"


def hard(rng, name, kind, n, batch):
    (how, dtype), scale = kind, 10 ** rng.choice([0, rng.uniform(-20, 20)])
    A, options = promise.draw_hard(name, how, n, batch, dtype, scale)
    return A, options, f"{how} {scale:.0e} {options}"


def choose_setting(rng):
    """The device, and the whole setting in words. It seeds torch, for a replay."""
    torch.manual_seed(seed := rng.getrandbits(32))
    is_cpu = rng.random() > DEVICE_SHARE
    native = "0" if is_cpu and rng.random() < ON_TORCH_SHARE else "1"
    mode = "direct" if is_cpu and rng.random() < DIRECT_SHARE else "tune"
    os.environ.update(MATRL_FN_NATIVE=native, MATRL_FN_MODE=mode)
    device = torch.device("cpu") if is_cpu else pretend.DEVICE
    return device, f"{device.type} native={native} {mode} {seed=}"


@contextlib.contextmanager
def counting_stable(counts, device):
    """Counts a call on the accelerator that a schedule answered whole. All of those are stable."""
    with truth.counting() as grown:
        yield
    counts["stable"] += device.type != "cpu" and grown["scheduled"] > grown["fallbacks"]


def paired_calls(rng, most, *, smooth=False):
    """Up to `most` calls with one pair of options, one structure and one shape. Fewer if large."""
    n = rng.choice([2, 3, *BORDERS]) + rng.randrange(2)
    batch = rng.choice([1, *(each for each in (1, 3, 4, 17) if each * n <= MOST_ROWS)])
    pair = rng.choice(paired.PAIRS)
    name = rng.choice([name for name in truth.CALLS if pair in paired.pairs_of(name)])
    # `sign` takes only this pair, and would be drawn too seldom.
    name = rng.choice(["sign", name]) if pair == ("tol", "uplo") else name
    kind, dtype = rng.choice(structures.KINDS), rng.choice(DTYPES[:-1])
    for _ in range(min(most, 1 + most * 12 // n)):
        scale = 10 ** rng.choice([0, rng.uniform(-6, 6)])
        if call := paired.draw(name, pair, kind, n, batch, dtype, scale, smooth=smooth):
            yield call, f"{name} {kind.__name__} {dtype} {call.A.shape} {call.options}"


def calls_with_two_options(rng, counts):
    device, setting = choose_setting(rng)
    for call, words in paired_calls(rng, 50):
        with counting_stable(counts, device):
            excess = paired.excess(call, device)
        counts["paired"] += 1
        if excess > 1:
            print(f"broken by {excess:.2f}x: {words} {setting}", flush=True)
        yield excess


def calls_of_one_kind(rng, counts):
    n, batch, count = rng.choice(SHAPES)
    n = rng.choice(n) if isinstance(n, range) else n
    device, setting = choose_setting(rng)
    names = promise.NAMES if device.type == "cpu" else promise.STABLE
    if device.type != "cpu" and rng.random() < HARD_SHARE:
        # Float64 has no finer reference for what lies below its own rounding.
        how = rng.choice(promise.HARD)
        dtypes = [torch.float32] * 3 + [torch.complex64] + [torch.float64] * (how == "definite")
        name, draw, kind = rng.choice(names), hard, (how, rng.choice(dtypes))
    elif rng.random() < FORMED_SHARE:
        name = rng.choice([name for name in names if name in ROOTS])
        draw, kind = formed, rng.choice(list(covariances.ARITHMETIC))
    else:
        name, draw, kind = rng.choice(names), built, rng.choice(DTYPES)
    for _ in range(count):
        A, options, words = draw(rng, name, kind, n, batch)
        with counting_stable(counts, device):
            X = (matrl_fn.polar if name == "polar" else truth.plain(name))(A.to(device), **options)
        X = matrl_fn.Polar(*(each.cpu() for each in X)) if name == "polar" else X.cpu()
        excess = promise.excess(name, A, X, options.get("damping", 0.0), "lift" in options)
        if excess > 1:
            print(
                f"broken by {excess:.2f}x: {name} {A.dtype} {A.shape} {words} {setting}", flush=True
            )
        yield excess


def begin(seed):
    logging.getLogger("matrl_fn").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    clock.using(clock.SlowDirectRoute())
    return random.Random(seed)


def run(seed, calls):
    rng, excesses, counts = begin(seed), [], collections.Counter()
    with common.empty_cache():
        while len(excesses) < calls:
            is_paired = counts["paired"] < PAIRED_SHARE * len(excesses)
            calls_of_a_kind = calls_with_two_options if is_paired else calls_of_one_kind
            with band.watching() as served:
                excesses += calls_of_a_kind(rng, counts)
            counts["band"] += sum(served)
    return excesses, counts + collections.Counter(matrl_fn.stats())


def in_processes(run, calls):
    with multiprocessing.get_context("spawn").Pool(PROCESSES) as pool:
        runs = pool.starmap(run, [(seed, calls // PROCESSES) for seed in range(PROCESSES)])
    excesses = [excess for own, _ in runs for excess in own]
    return excesses, sum((own for _, own in runs), collections.Counter())


def main(calls=CALLS):
    excesses, counts = in_processes(run, calls)
    broken = sum(excess > 1 for excess in excesses)
    shares = (
        f"{counts[name] / len(excesses):.0%}" for name in ("scheduled", "stable", "fallbacks")
    )
    columns = "calls", "broken", "worst error / allowed", "on a schedule", "on a stable one"
    columns += "fell back", "searches", "members on the band"
    with common.table(calls >= CALLS and "promise", *columns) as row:
        row(len(excesses), broken, f"{max(excesses):.2f}", *shares, counts["tuned"], counts["band"])
    return broken


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])) > 0)
