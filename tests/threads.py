"""Many threads that share fresh caches. The long run in benchmarks/ shares this."""

import itertools
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor

import torch

import matrl_fn
from tests import truth

THREADS, SWITCH_SECONDS = 8, 1e-5


def cases(n, count):
    """Kinds that share a key and often an entry, so that schedules fail, rest and are mended."""
    for name, low in itertools.product(["inv_sqrt", "sqrt"], [1.0, 0.3, 0.05, 0.01]):
        for members in (count, 4 * count):
            values = 1 + torch.rand(members, n).double()
            values[: members // 2, 0] = low
            A = truth.with_spectrum(values)
            yield truth.plain(name), A, truth.exact(A, truth.CALLS[name][2])


def worst_error(kinds, calls):
    """Of so many calls on one fresh cache. An exception in any thread is raised here."""

    def work(thread):
        own = itertools.islice(itertools.cycle(kinds), thread, thread + calls // THREADS)
        errors = []
        for number, (fn, A, expected) in enumerate(own):
            with matrl_fn.config(cache_dir=folder, mode="tune" if number % 5 else "lookup"):
                errors.append(truth.errors(fn(A), expected).nan_to_num(torch.inf).max())
        return float(max(errors))

    before = sys.getswitchinterval()
    sys.setswitchinterval(SWITCH_SECONDS)
    try:
        with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(THREADS) as pool:
            return max(pool.map(work, range(THREADS)))
    finally:
        sys.setswitchinterval(before)
