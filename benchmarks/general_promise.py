"""The promise for general matrices, over many random calls: python -m benchmarks.general_promise

Most calls are small, and their truth is mpmath's. One in ten is a larger matrix, made of such
small ones by a permutation. Each runs in lanes and on torch alone, and some also on the pretend
accelerator.
"""

import collections
import os
import sys

import torch

from benchmarks import common, promise
from tests import general, methods
from tests.accelerator import pretend

CALLS, LARGE_SHARE, DEVICE_SHARE = 20_000, 0.1, 0.05
SIZES, COPIES = [2, 3, 3, 4, 4, 5], [4, 12, 20]


def calls_on_one_matrix(rng, counts):
    """One for each way, since the truth takes far longer than a call."""
    torch.manual_seed(seed := rng.getrandbits(32))
    name, kind, dtype = map(rng.choice, (general.NAMES, general.KINDS, general.DTYPES))
    A = general.draw(kind, name, rng.choice(SIZES), dtype)
    expected = general.exact(name, A)
    if rng.random() < LARGE_SHARE:
        copies = rng.choice(COPIES)
        order = torch.randperm(copies * len(A))
        A, expected = (torch.block_diag(*[X] * copies)[order][:, order] for X in (A, expected))
    for way in ["lanes", "torch"] + ["device"] * (rng.random() < DEVICE_SHARE):
        os.environ["MATRL_FN_NATIVE"] = "1" if way == "lanes" else "0"
        with methods.watching() as (runs, _):
            given = A.to(pretend.DEVICE) if way == "device" else A
            X = general.call(name, given, **{} if name == "exp" else {"on_error": "nan"}).cpu()
        counts.update(methods.names(runs))
        if (excess := general.excess(name, A, X, expected)) > 1:
            words = f"{name} {kind} {dtype} {len(A)} {way} {methods.names(runs)} {seed=}"
            print(f"broken by {excess:.2f}x: {words}", flush=True)
        yield excess


def run(seed, calls):
    rng, excesses, counts = promise.begin(seed), [], collections.Counter()
    while len(excesses) < calls:
        excesses += calls_on_one_matrix(rng, counts)
    return excesses, counts


def main(calls=CALLS):
    excesses, counts = promise.in_processes(run, calls)
    broken = sum(excess > 1 for excess in excesses)
    columns = "calls", "broken", "worst error / allowed", "left to SciPy"
    with common.table(calls >= CALLS and "general promise", *columns) as row:
        row(len(excesses), broken, f"{max(excesses):.2f}", f"{counts['Schur'] / len(excesses):.1%}")
    return broken


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])) > 0)
