"""The check of orthogonalize."""

import pytest
import torch

from matrl_schedules.backends.kernels import Kernels
from matrl_schedules.checks import spectral_norm
from tests import truth


@pytest.fixture(params=[True, False], ids=["factored", "probed"])
def unbounded(request):
    kernels = Kernels(tiled=request.param)
    return lambda values: spectral_norm.unbounded(truth.with_spectrum(values), kernels)


@pytest.mark.parametrize("n", [4, 300, 600])
def test_the_check_sees_one_long_direction(n, unbounded):
    values = torch.full((2, n), 1.165, dtype=torch.float64)
    values[1, 0] = 1.26
    assert unbounded(values) == [1]


@pytest.mark.parametrize("batch", [1, 3])
def test_a_direction_just_beyond_the_limit_is_seen_and_the_usual_band_passes(batch, unbounded):
    for seed in range(20):
        torch.manual_seed(seed)
        values = 0.7 + 0.45 * torch.rand(batch, 40, dtype=torch.float64)
        assert not unbounded(values)
        values[-1, 0] = 1.251
        assert unbounded(values) == [batch - 1]
