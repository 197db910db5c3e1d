"""Outlying eigenvalues are taken out and put back."""

import pytest
import torch

from matrl_schedules import functions
from matrl_schedules.runners.on_torch import Batch, run
from matrl_schedules.schedule import Schedule
from matrl_tuner import problems
from matrl_tuner.costs import cost_model
from matrl_tuner.search import actions, outliers, spectrum
from tests import truth


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("kind", ["decay", "low outlier", "low rank"])
@pytest.mark.parametrize("name", ["sqrt_and_inv_sqrt", "root3", "inv_root4", "inv"])
def test_deflation(name, kind, dtype):
    index = torch.arange(1, 201).double()
    values = {
        "decay": 1 + 100 * index**-3,
        "low outlier": torch.where(index == 1, 0.05, 1 + index / 2000),
        "low rank": 1 + index * (index <= 20),
    }[kind].sort()[0]
    fn, p, _ = truth.SCHEDULED.get(name, (name, 2, None))
    function = functions.lookup(fn, p)
    widened = spectrum.widen((values / values.square().mean().sqrt())[None].numpy())
    env = problems.full(function, widened, 1e-6, cost_model.nominal(), 0.0)
    guess = outliers.predict(widened, 32, 6, 0.7, function.powers[-1], 1e-7)
    ending = actions.finish(env, env.spanning(guess.bulk, guess.typical), 12)
    A = truth.with_spectrum(values.expand(2, -1), dtype)
    outcome = run(Schedule(function, ending.steps, guess.deflation), Batch.of(A), None)
    for X, power in zip(outcome.results, function.powers, strict=True):
        assert truth.error(X, truth.exact(A, power)) <= 1e-5
    assert outcome.errors.max() <= 2e-5
