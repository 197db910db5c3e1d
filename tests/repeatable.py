"""Takes the clock out of tuning, so that a test finds the same schedule on every run."""

from dataclasses import replace

import torch

from matrl_schedules.kernels import Kernels
from matrl_tuner import cost, prices, timing, tuning

measure_prices = prices.measure


def _nominal(sample, dtype):
    n = min(sample.shape[-2:])
    share = 0.5 if dtype == torch.bfloat16 else 1.0
    listed = {kind: share * price for kind, price in cost.nominal(n).prices.items()}
    return cost.CostModel(listed, n), Kernels.usual(n)


def _one_second(work, device):
    work()
    return 1.0


def without_timings(patch):
    """The direct route then always wins."""
    patch(tuning, "ITERATIONS", 80)
    patch(prices, "measure", _nominal)
    patch(timing, "once", _one_second)


def let_schedules_win(patch):
    tune = tuning.tune
    patch(tuning, "tune", lambda job: tune(replace(job, insist=True)))
