"""Takes the clock out of tuning, so that a test finds the same schedule on every run."""

from dataclasses import replace

import torch

from matrl_schedules import native
from matrl_schedules.kernels import Kernels
from matrl_tuner import cost, prices, timing, tuning

measure_prices, measure_native_prices, time_once = (
    prices.measure,
    prices.measure_native,
    timing.once,
)


def _nominal(sample, dtype):
    n = min(sample.shape[-2:])
    share = 0.5 if dtype == torch.bfloat16 else 1.0
    listed = {kind: share * price for kind, price in cost.nominal(n).prices.items()}
    return cost.CostModel(listed, n), Kernels.usual(n)


def _nominal_native(sample, dtype):
    """Cheaper than torch's kernels wherever they are known to be, so that tests run on them."""
    if not (native.serves(sample) and native.multiplies_faster(min(sample.shape[-2:]))):
        return None
    model, _ = _nominal(sample, dtype)
    return replace(model, prices={kind: price / 2 for kind, price in model.prices.items()})


def _one_second(work, device):
    work()
    return 1.0


def without_timings(patch):
    """The direct route then always wins."""
    patch(tuning, "ITERATIONS", 80)
    patch(prices, "measure", _nominal)
    patch(prices, "measure_native", _nominal_native)
    patch(timing, "once", _one_second)


def let_schedules_win(patch):
    tune = tuning.tune
    patch(tuning, "tune", lambda job: tune(replace(job, insist=True)))
