"""Every function, dtype and kernel meets its tolerance, on the route that the test names."""

import pytest
import scipy.linalg
import torch

import matrl_fn
from tests import truth
from tests.truth import CALLS, ROUTES, TOL, error, exact, on_route, planned


@truth.on_every_route()
@pytest.mark.parametrize("dtype", TOL)
def test_functions(name, dtype, route):
    A, fresh = (truth.sample(name, batch=(2, 3), dtype=dtype) for _ in range(2))
    fn = planned(name, route, A)
    with on_route(route):
        X = fn(fresh)
    assert (X.dtype, X.shape) == (dtype, A.shape)
    assert error(X, exact(fresh, CALLS[name][2])) <= TOL[dtype]


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("n", [10, 100])
def test_both_roots_with_damping(route, n):
    A = torch.randn(n, n // 2).cov()
    fn = planned("sqrt_and_inv_sqrt", route, A, damping=0.5)
    with on_route(route):
        X, Z = fn(A)
    assert error(X, exact(A, 0.5, 0.5)) <= 1e-5
    assert error(Z, exact(A, -0.5, 0.5)) <= 1e-5


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("name", ["sqrt", "inv_root3", "inv", "sign"])
def test_sizes_that_use_probes_and_blocks(name, dtype):
    A = truth.sample(name, 790 if dtype == torch.float32 else 200, (), dtype)
    fn = planned(name, "scheduled", A)
    with on_route("scheduled"):
        assert error(fn(A), exact(A, CALLS[name][2])) <= 1e-5


def test_batch_of_several_chunks():
    A = truth.sample("sqrt", 32, (600,))
    fn = planned("sqrt", "scheduled", A[:8])
    with on_route("scheduled"):
        assert error(fn(A), exact(A, 0.5)) <= 1e-5


def test_double_precision_serves_what_float32_cannot():
    A = truth.sample("inv_sqrt", condition=5e4)
    fn = planned("inv_sqrt", "scheduled", A)
    assert "in double" in str(fn)
    with on_route("scheduled"):
        assert error(fn(A), exact(A, -0.5)) <= 1e-5


@pytest.mark.parametrize("p", [1, 2, 5, 7])
def test_any_order(p):
    A = truth.sample("sqrt", dtype=torch.float64)
    assert error(matrl_fn.root(A, p), exact(A, 1 / p)) <= 1e-11
    assert error(matrl_fn.inv_root(A, p), exact(A, -1 / p)) <= 1e-11


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
@pytest.mark.parametrize("shape", [(30, 7), (7, 30), (9, 9), (300, 80)])
def test_polar_agrees_with_scipy(shape, dtype, route):
    n = min(shape)
    left, right = (truth.unitary(size, n, dtype=dtype) for size in shape)
    A = ((left * truth.spread(n)) @ right.mH).to(dtype)
    fn = planned("polar", route, A)
    with on_route(route):
        result = fn(torch.stack([A, 3 * A]))
    U, H = map(torch.from_numpy, scipy.linalg.polar(A.to(truth.wide(dtype)).numpy()))
    assert error(result.U, U) <= TOL[dtype]
    assert error(result.H, torch.stack([H, 3 * H])) <= TOL[dtype]


@pytest.mark.skipif(not hasattr(torch.linalg, "matrix_sqrth"), reason="new in torch 2.14")
@pytest.mark.parametrize("route", ROUTES)
def test_sqrt_agrees_with_torch(route):
    A = truth.sample("sqrt", dtype=torch.float64).requires_grad_()
    fn, upstream = planned("sqrt", route, A), truth.sample("sign", dtype=torch.float64)
    with on_route(route):
        ours = fn(A)
    theirs = torch.linalg.matrix_sqrth(A)
    assert error(ours, theirs.detach()) <= 1e-11
    gradients = (torch.autograd.grad(X, A, upstream)[0] for X in (ours, theirs))
    assert error(*gradients) <= 1e-10


def test_a_batch_of_large_inverses_after_the_threads_were_set():
    code = """
torch.set_num_threads(2)
A = truth.sample("inv", 200)
print(truth.error(matrl_fn.inv(A), truth.exact(A, -1)))
"""
    assert float(truth.output_of(truth.start_python(code, MATRL_FN_MODE="direct"))) <= 1e-5
