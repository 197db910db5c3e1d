"""The check of orthogonalize."""

import pytest
import torch

from matrl_schedules.checks import spectral_norm
from tests import truth


@pytest.mark.parametrize("n", [4, 300])
def test_the_check_sees_one_long_direction(n):
    values = torch.full((2, n), 1.14, dtype=torch.float64)
    values[1, 0] = 1.26
    assert spectral_norm.unbounded(truth.with_spectrum(values)).tolist() == [1]


@pytest.mark.parametrize("batch", [1, 3])
def test_a_direction_just_beyond_the_limit_is_seen_and_the_usual_band_passes(batch):
    for seed in range(20):
        torch.manual_seed(seed)
        values = 0.7 + 0.45 * torch.rand(batch, 40, dtype=torch.float64)
        assert not len(spectral_norm.unbounded(truth.with_spectrum(values)))
        values[-1, 0] = 1.251
        assert spectral_norm.unbounded(truth.with_spectrum(values)).tolist() == [batch - 1]
