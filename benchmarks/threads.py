"""Routing under many threads, with the real clock: python -m benchmarks.threads [CALLS]"""

import sys

import torch

import matrl_fn
from benchmarks import common
from tests import threads

CALLS, CALLS_A_CACHE = 100_000, 2000


def main(calls=CALLS):
    torch.manual_seed(0)
    torch.set_num_threads(1)
    kinds, caches = list(threads.cases(48, 2)), calls // CALLS_A_CACHE
    worst = max(threads.worst_error(kinds, CALLS_A_CACHE) for _ in range(caches))
    counts, columns = matrl_fn.stats(), ["searches", "on a schedule", "fell back"]
    with common.table(
        calls >= CALLS and "threads", "calls", "caches", "worst error", *columns
    ) as row:
        row(
            calls, caches, f"{worst:.0e}", counts["tuned"], counts["scheduled"], counts["fallbacks"]
        )
    return worst > 1e-5


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
