"""Takes the clock out of tuning, so that a test finds the same schedule on every run."""

from dataclasses import replace

import torch

from matrl_fn._routing import budget, searching
from matrl_schedules.backends import native
from matrl_schedules.backends.kernels import Kernels
from matrl_tuner import contest, tuning
from matrl_tuner.costs import cost_model, native_prices, price_list, prices, timing
from matrl_tuner.job import Effort

AS_SHIPPED = searching.first_effort


def _nominal(sample, dtype, brief=False):
    n = min(sample.shape[-2:])
    share = 0.5 if dtype == torch.bfloat16 else 1.0
    listed = {kind: share * price for kind, price in cost_model.nominal(n).prices.items()}
    return cost_model.CostModel(listed, n), Kernels.usual(n)


def _nominal_native(sample, dtype, brief=False):
    """Cheaper than torch's kernels wherever they are known to be, so that tests run on them."""
    if not (native.serves(sample) and native.multiplies_faster(min(sample.shape[-2:]))):
        return None
    model, _ = _nominal(sample, dtype)
    return replace(model, prices={kind: price / 2 for kind, price in model.prices.items()})


def _one_second(work, device):
    work()
    return 1.0


def without_timings(patch):
    """Every miss gets a full search, which the direct route wins, and calls take no time."""
    patch(contest, "ITERATIONS", 80)
    patch(prices, "measure", _nominal)
    patch(native_prices, "measure", _nominal_native)
    patch(timing, "once", _one_second)
    patch(searching, "first_effort", lambda prepared: Effort())
    patch(budget, "clock", lambda: 0.0)
    patch(budget, "balance", budget.Balance())


def forced(job):
    return replace(job, effort=replace(job.effort, force_schedule=True))


def quoting(direct_seconds):
    """For quick searches: a product takes a second."""

    def quote(stored, key, sample, *_, **options):
        model, kernels = _nominal(sample, sample.dtype)
        return price_list.Quote(model, kernels, direct_seconds)

    return quote


def let_schedules_win(patch):
    """And let there always be time to widen one."""
    tune = tuning.tune
    patch(tuning, "tune", lambda job: tune(forced(job)))
    patch(price_list, "quote", quoting(1e6))
    patch(budget, "balance", budget.Balance(upkeep=1e9))
    patch(budget, "usual_search", lambda prepared: 60.0)
