"""The fits, against published ones."""

import numpy as np
import pytest
from numpy.polynomial import Chebyshev

from matrl_tuner.search import minimax


def test_minimax_quintic_is_the_published_one():
    """Polar Express starts with a multiple of the best quintic on [0.02407, 1]."""
    fit = minimax.polynomial(0.02407**2, 1.0, 2, -0.5)
    a, b, c = Chebyshev(fit.coefficients, (fit.low, 1)).convert(kind=np.polynomial.Polynomial).coef
    assert (b / a, c / a) == pytest.approx((-23.596 / 8.287, 17.3 / 8.287), rel=2e-3)


@pytest.mark.parametrize("count", [1, 2, 4])
def test_rational_steps_converge_at_zolotarevs_rate(count):
    fit = minimax.rational(1e-3, 1.0, count, -0.5)
    assert fit.error == pytest.approx(
        4 * np.exp(-(np.pi**2) * (2 * count + 1) / np.log(16e3)), rel=0.1
    )


@pytest.mark.parametrize("power", [-1, -1 / 2, -1 / 4, 1 / 3, 1 / 2])
@pytest.mark.parametrize("condition", [1.1, 3, 30])
def test_the_least_degree_rules_out_none_that_would_do(condition, power):
    least = minimax.least_degree(1, condition, power, 1e-6)
    assert minimax.polynomial_error(1, condition, least - 1, power) > 1e-6
    assert minimax.polynomial_error(1, condition, least + 4, power) < 1e-6
