"""A large schedule is stored without a run, so its rounding must be foreseen."""

import pytest
import torch

import matrl_fn
from tests import truth
from tests.truth import error, exact, on_route

pytestmark = pytest.mark.usefixtures("schedules_win")
N = 850


@pytest.mark.parametrize("name", ["inv_sqrt", "sqrt", "inv_root4"])
def test_a_first_schedule_passes_on_a_heavy_tail_that_is_lightly_damped(name):
    """As a network's activations have: a few eigenvalues hold nearly all of the norm."""
    values = torch.arange(1, N + 1.0) ** -1.5
    A, damping = truth.with_spectrum(values), 0.003 * float(values.mean())
    with on_route("scheduled"):
        X = truth.plain(name)(A, damping=damping)
    assert error(X, exact(A, truth.CALLS[name][2], damping)) <= 1e-5


def test_and_on_a_weight_with_a_few_strong_directions_and_a_weak_one():
    values = 1 + 30 / torch.arange(1, 501.0)
    values[-1] = 0.1
    W = (truth.unitary(2400, 500) * values @ truth.unitary(500, 500)).float()
    with on_route("scheduled"):
        assert error(matrl_fn.polar(W).U, truth.exact_polar(W)[0]) <= 1e-5
