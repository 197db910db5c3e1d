import mpmath
import pytest
import torch
from torch.autograd import gradcheck

import matrl_fn
from matrl_fn import _engine
from matrl_schedules.backends import routines
from tests import promise, truth
from tests.truth import CALLS, ROUTES, error, on_route, planned

both_routes = pytest.mark.parametrize("route", ROUTES)


@pytest.fixture
def no_eigh_in_backward(monkeypatch):
    monkeypatch.setattr(_engine, "_by_decomposing", lambda *_: pytest.fail("the solver fell back"))


def checked(fn, A):
    return gradcheck(fn, A.requires_grad_(), check_forward_ad=True, atol=1e-6, rtol=1e-5)


@truth.on_every_route("sqrt_and_inv_sqrt", "polar")
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_gradcheck(name, dtype, route, no_eigh_in_backward):
    A = truth.sample(name, 3, (2,), dtype, condition=5)
    A[1] = torch.eye(3) * A[0].norm() / 3**0.5
    fn = planned(name, route, A, tol=1e-13)
    with on_route(route):
        assert checked(fn, A)
        assert checked(fn, torch.eye(3, dtype=dtype))


@both_routes
@pytest.mark.parametrize("shape", [(5, 3), (3, 5)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_gradcheck_of_rectangles(shape, dtype, route, no_eigh_in_backward):
    A = torch.randn(shape, dtype=dtype)
    fn = planned("polar", route, A, tol=1e-13)
    with on_route(route):
        assert checked(fn, A)


@both_routes
def test_gradcheck_with_damping_and_one_triangle(route):
    A = truth.sample("sqrt", 4, (), torch.float64)
    fn = planned("inv_root4", route, A, damping=0.3, tol=1e-13)
    with on_route(route):
        assert checked(lambda B: fn(B, UPLO="L"), A)


@pytest.mark.parametrize("p", [1, 5, 6])
def test_gradcheck_of_other_orders(p):
    A = truth.sample("sqrt", 3, (), torch.float64)
    assert checked(lambda B: (matrl_fn.root(B, p), matrl_fn.inv_root(B, p)), A)


def gradient(fn, A, upstream):
    A = A.detach().requires_grad_()
    return torch.autograd.grad(fn(A), A, upstream.to(A.dtype))[0]


def exact_gradient(A, power, upstream):
    return gradient(lambda B: truth.by_eigh((B + B.mT) / 2, power), A.double(), upstream)


@truth.on_every_route()
def test_float32_gradients_at_any_scale(name, route, no_eigh_in_backward):
    A, upstream = truth.sample(name, 24, condition=30), torch.randn(3, 24, 24)
    fn = planned(name, route, A)
    # As far as the function and its gradient stay within float32's range.
    far = {"exp": 20, "power3": 1e5, "power-2": 1e5, "power1.7": 1e8}.get(name, 1e15)
    for scale, weight in [(1, 1), (1 / far, 1e-25), (far, 1e25)]:
        given = A * scale, upstream * weight
        with on_route(route):
            found = gradient(fn, *given)
        assert error(found, exact_gradient(given[0], CALLS[name][2], given[1])) <= 1e-4


@both_routes
def test_half_gradient(route):
    A, upstream = truth.sample("sqrt", dtype=torch.bfloat16), torch.randn(3, 12, 12).bfloat16()
    found = gradient(planned("inv_sqrt", route, A), A, upstream)
    assert found.dtype == A.dtype
    assert error(found, exact_gradient(A, -0.5, upstream)) <= 5e-2


def test_batch_with_members_on_both_routes():
    A, upstream = truth.sample("sqrt", dtype=torch.float64), torch.randn(3, 12, 12)
    fn = planned("sqrt", "scheduled", A)
    A[1] = truth.sample("sqrt", batch=(), dtype=torch.float64, condition=1e4)
    with truth.counting() as grown:
        assert error(gradient(fn, A, upstream), exact_gradient(A, 0.5, upstream)) <= 1e-10
    assert grown["scheduled"] == grown["fallbacks"] == 1


def test_a_solver_that_falls_short_is_replaced(monkeypatch):
    monkeypatch.setattr(routines, "MAX_ITERATIONS", 1)
    monkeypatch.setattr(routines, "root_derivative", routines.root_derivative.__wrapped__)
    decomposing, replaced = _engine._by_decomposing, []
    monkeypatch.setattr(
        _engine, "_by_decomposing", lambda *a: replaced.append(1) or decomposing(*a)
    )
    A, upstream = truth.sample("sqrt"), torch.randn(3, 12, 12)
    found = gradient(planned("inv_sqrt", "scheduled", A), A, upstream)
    assert replaced and error(found, exact_gradient(A, -0.5, upstream)) <= 1e-5


@both_routes
def test_zero_and_nan_upstream(route):
    A, upstream = truth.sample("sqrt"), torch.randn(3, 12, 12)
    upstream[0], upstream[1, 0, 0] = 0, torch.nan
    found = gradient(planned("sqrt", route, A), A, upstream)
    assert not found[0].any() and found[1].isnan().any()
    assert error(found[2], exact_gradient(A[2], 0.5, upstream[2])) <= 1e-4


def test_at_a_zero_eigenvalue_the_infinite_part_is_dropped():
    A, upstream = torch.diag(torch.tensor([4.0, 0.0])), torch.ones(2, 2)
    assert gradient(matrl_fn.sqrt, A, upstream).tolist() == [[0.25, 0.5], [0.5, 0.0]]
    found = gradient(lambda B: matrl_fn.inv_sqrt(B, pseudo=True), A, upstream)
    assert found.tolist() == [[-0.0625, 0.125], [0.125, 0.0]]


def test_what_is_saved_does_not_grow_with_the_steps():
    A, sizes = truth.sample("sqrt", condition=100).requires_grad_(), []
    for schedule in ("best", "newton_schulz"):
        fn, saved = matrl_fn.plan("inv_sqrt", A, schedule=schedule, tol=1e-3), []
        hooks = torch.autograd.graph.saved_tensors_hooks(saved.append, lambda _: None)
        with hooks, on_route("scheduled"):
            fn(A)
        sizes.append(sum(X.numel() for X in saved))
    assert sizes[0] == sizes[1] < 4 * A.numel()


@pytest.mark.parametrize("native", ["0", "1"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", [name for name in CALLS if name != "sign"])
def test_nearly_repeated_eigenvalues_against_forty_digits(name, dtype, native, monkeypatch):
    monkeypatch.setenv("MATRL_FN_NATIVE", native)
    values = (1.5 + torch.logspace(-16, 0, 17, dtype=torch.float64)).to(dtype)
    with matrl_fn.config(mode="direct"):
        found = gradient(truth.plain(name), torch.diag(values), torch.ones(17, 17))
    f, points = promise.in_mpmath(CALLS[name][2]), list(map(mpmath.mpf, values.tolist()))
    with mpmath.workdps(40):
        slopes = [
            (f(a) - f(b)) / (a - b) if a != b else mpmath.diff(f, a) for a in points for b in points
        ]
    expected = torch.tensor(list(map(float, slopes)), dtype=torch.float64)
    assert torch.allclose(found.flatten().double(), expected, rtol=truth.TOL[dtype], atol=0)


def test_the_tuner_times_the_backward_pass(monkeypatch, schedules_win):
    solve, solved = routines.root_derivative, []
    monkeypatch.setattr(
        routines, "root_derivative", lambda *a, **k: solved.append(1) or solve(*a, **k)
    )
    A = truth.sample("sqrt")
    matrl_fn.sqrt(A)
    assert not solved
    with matrl_fn.config(budget=1):
        matrl_fn.sqrt(A.requires_grad_())
    assert solved
