import numpy as np
import pytest
import scipy.linalg
import torch

import matrl_fn
from tests import promise, truth


def test_constructed_matrices_have_their_spectrum():
    values = truth.spread(9, 1e3)
    A = truth.with_spectrum(values, torch.complex128)
    assert np.allclose(scipy.linalg.eigvalsh(A.numpy())[::-1], values, rtol=1e-11)


@pytest.mark.parametrize("power", [1 / 2, -1 / 3, -1])
def test_reference_agrees_with_scipy(power):
    A = truth.with_spectrum(truth.spread(8), torch.float64)
    expected = scipy.linalg.fractional_matrix_power(A.numpy(), power)
    assert np.allclose(truth.exact(A, power), expected, atol=1e-12)


def test_sign_reference_agrees_with_scipy():
    A = truth.sample("sign", batch=(), dtype=torch.float64)
    assert np.allclose(truth.exact(A, 0), scipy.linalg.signm(A.numpy()), atol=1e-10)


def test_error_is_that_of_the_worst_member():
    eye = torch.eye(4, dtype=torch.float64).expand(2, 4, 4)
    assert truth.error(eye * torch.tensor([1.0, 1.5])[:, None, None], eye) == pytest.approx(0.5)


def test_route_guard_notices_the_other_route():
    with pytest.raises(AssertionError), truth.on_route("scheduled"), matrl_fn.config(mode="direct"):
        matrl_fn.sqrt(torch.eye(2))


@pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="long double is double here")
@pytest.mark.parametrize("power", [-0.5, 0, 1 / 3])
def test_the_refined_reference_agrees_with_forty_digits(power):
    A = truth.sample("sqrt", 8, (), torch.float64, condition=1e6)
    assert truth.error(promise._refined(A, power), promise.by_mpmath(A, power)) < 1e-13
