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
