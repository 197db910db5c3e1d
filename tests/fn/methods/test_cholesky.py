"""`inv` of definite matrices, and what it leaves to LU and eigh."""

import pytest
import torch

import matrl_fn
from tests import methods, promise, truth
from tests.truth import error, exact

every_dtype = pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])


@pytest.fixture(params=["1", "0"], ids=["native", "torch"], autouse=True)
def kernels(request, monkeypatch):
    if request.param == "0":
        monkeypatch.setenv("MATRL_FN_NATIVE", "0")


def inverted(A, **options):
    with methods.watching() as (runs, _):
        X = matrl_fn.inv(A, **options)
    return X, methods.names(runs)


@every_dtype
@pytest.mark.parametrize(("n", "count"), [(1, 5), (3, 9), (12, 2), (40, 2), (300, 1), (900, 1)])
def test_the_inverse_of_a_definite_matrix_is_exactly_hermitian(n, count, dtype):
    A = truth.sample("sqrt", n, (count,), dtype)
    X, names = inverted(A)
    assert torch.equal(X, X.mH) and error(X, exact(A, -1)) <= truth.TOL[dtype]
    assert names == ["Cholesky"] or (names == ["products"] and n <= 300)


@pytest.mark.parametrize("n", [6, 530])
def test_an_indefinite_member_changes_no_other(n):
    A = truth.sample("sqrt", n)
    expected = matrl_fn.inv(A)
    A[1, -1, -1] *= -1
    X, names = inverted(A)
    assert torch.equal(X[::2], expected[::2]) and error(X, exact(A, -1)) <= 1e-5
    assert "eigh" not in names


def outlying(n):
    """As GPTQ meets it: a few features are far larger, and the rest are nearly dependent."""
    X = torch.randn(n, n // 2) * torch.where(torch.arange(n) % 100 == 0, 50.0, 1.0)[:, None]
    return X @ X.mT, {"damping": 1e-4 * float(X.square().sum(1).mean())}


def ill_conditioned(n):
    return truth.sample("sqrt", n, (), condition=2e5), {}


@pytest.mark.parametrize("draw", [outlying, ill_conditioned])
def test_what_is_far_from_singular_needs_no_eigenvalues(draw):
    A, options = draw(530)
    X, names = inverted(A, **options)
    assert names == ["Cholesky"] and promise.excess("inv", A, X, **options) <= 1


def test_graded_features_keep_their_digits():
    units = torch.logspace(-3, 3, 530)
    A = truth.sample("sqrt", 530, (), condition=1e3) * units.outer(units)
    X, names = inverted(A)
    expected = torch.linalg.inv(A.double() / units.outer(units))
    assert names == ["Cholesky"] and error(X * units.outer(units), expected) <= 1e-4


@pytest.mark.parametrize("lowest", [0.0, 2e-7])
def test_a_factor_that_rounding_allows_does_not_hide_a_zero(lowest):
    values = truth.spread(530)
    values[-1] = lowest
    with pytest.raises(torch.linalg.LinAlgError, match="singular"):
        matrl_fn.inv(truth.with_spectrum(values))
