"""What each part of the routing policy earns: python -m benchmarks.mechanisms

Each row runs the same calls from an empty cache, with that part and without it, by turns.
"""

import contextlib
from unittest import mock

import torch

import matrl_fn
from benchmarks import common
from matrl_fn._cache import nearest, revision
from matrl_tuner.costs.price_list import PriceList
from matrl_tuner.search import rounding
from tests import truth

N, CALLS, ROUNDS = 160, 300, 12


def batch(lowest=1.0, count=8):
    values = 1 + torch.rand(count, N).double()
    values[:, 0] = lowest
    return truth.with_spectrum(values)


def timed(A, mode, calls=CALLS, **options):
    with matrl_fn.config(mode=mode):
        return common.seconds(
            lambda: all(matrl_fn.inv_sqrt(A, **options).ndim for _ in range(calls))
        )


def borrowing():
    """Borrowing a similar call's entry | in lookup mode, a batch of 20 after one of 8"""
    matrl_fn.inv_sqrt(batch())
    return timed(batch(count=20), "lookup", CALLS // 3)


def resting():
    """Resting after a failure | in lookup mode, input below the envelope"""
    matrl_fn.inv_sqrt(batch())
    return timed(batch(0.05), "lookup")


def mending():
    """Mending after a failure | the same in tune mode"""
    matrl_fn.inv_sqrt(batch())
    return timed(batch(0.05), "tune")


def racing():
    """Racing after use | the direct route was priced at a quarter of its time"""
    direct, A = PriceList.direct, batch()
    with mock.patch.object(
        PriceList, "direct", lambda *given, **named: direct(*given, **named) / 4
    ):
        matrl_fn.inv_sqrt(A)
    return timed(A, "tune")


def foreseeing():
    """Foreseeing the input's rounding | one call on a heavy tail, n = 1200, without the kernels"""
    values = torch.arange(1, 1201.0) ** -1.5
    with mock.patch.dict("os.environ", MATRL_FN_NATIVE="0"):
        return timed(truth.with_spectrum(values), "tune", 1, damping=0.003 * float(values.mean()))


WITHOUT = {
    borrowing: mock.patch.object(nearest, "_lenders", lambda *_: ()),
    resting: mock.patch.object(revision, "_REST_CALLS", 0),
    mending: mock.patch.object(revision, "_MAX_WIDENINGS", 0),
    racing: mock.patch.object(revision, "_CALLS_BEFORE_A_RACE", 10**6),
    foreseeing: mock.patch.object(rounding, "of_input", lambda *_: 0.0),
}


def seconds(scenario, change):
    torch.manual_seed(0)
    with common.empty_cache(), change:
        return scenario()


def main():
    with common.table("mechanisms", "part", "calls", "time without it") as row:
        for scenario, without in WITHOUT.items():
            # Totals, since a median would hide a failure that only some rounds meet.
            time_without = time_with = 0.0
            for _ in range(ROUNDS):
                time_without += seconds(scenario, without)
                time_with += seconds(scenario, contextlib.nullcontext())
            row(*scenario.__doc__.split(" | "), f"{time_without / time_with:.1f}x")


if __name__ == "__main__":
    main()
