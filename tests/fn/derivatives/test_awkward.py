"""Derivatives at the awkward inputs of the value tests, against a truth that stays finite there."""

import pytest
import torch

import matrl_fn
from tests import gradients, truth


@pytest.mark.parametrize(("kind", "name"), gradients.PAIRS)
def test_each_call_at_each_kind_of_input(kind, name):
    with matrl_fn.config(mode="direct"):
        for dtype in (torch.float32, torch.float64, torch.complex64):
            for forward in (False, True):
                case = gradients.draw(kind, name, 7, 3, dtype)
                assert gradients.excess(case, forward=forward) <= 1


@pytest.mark.parametrize("forward", [False, True])
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("name", ["U", "H"])
def test_the_polar_factors_on_a_schedule(name, wide, forward, schedules_win):
    A = truth.unitary(3, 20, 8).float() @ truth.sample("sqrt", 8, condition=30)
    with truth.on_route("scheduled"):
        assert gradients.excess(gradients.Case(name, A.mT if wide else A, {}), forward=forward) <= 1


@pytest.mark.parametrize("wide", [False, True])
def test_the_squares_of_h_sum_to_those_of_a_rank_one_matrix(wide):
    A = torch.tensor([[1.0, 2], [2, 4], [3, 6]], dtype=torch.float64)
    A = (A.mT if wide else A).requires_grad_()
    matrl_fn.polar(A).H.square().sum().backward()
    assert truth.error(A.grad, 2 * A.detach()) <= 1e-12


@pytest.mark.parametrize("route", truth.ROUTES)
@pytest.mark.parametrize("depth", [1e-3, 1e-4, 1e-8, 1e-30])
def test_a_clamped_eigenvalue_has_no_gradient_however_slight(depth, route):
    sample = torch.diag(torch.tensor([100.0, 0.0]))
    plan = truth.planned("inv_sqrt", route, sample, clamp=True, damping=1.0)
    A = torch.diag(torch.tensor([100.0, -depth])).requires_grad_()
    plan(A).trace().backward()
    assert A.grad.diagonal().tolist() == pytest.approx([-0.5 * 101**-1.5, 0], rel=1e-4, abs=1e-12)


@pytest.mark.parametrize(
    ("n", "batch", "dtype"), [(3, 400, torch.float64), (24, 200, torch.complex64)]
)
def test_the_rounding_of_a_decomposition_never_passes_for_an_eigenvalue(n, batch, dtype):
    with matrl_fn.config(mode="direct"):
        for _ in range(8):
            assert gradients.excess(gradients.draw("low rank", "sqrt", n, batch, dtype)) <= 1


@pytest.mark.parametrize("route", truth.ROUTES)
@pytest.mark.parametrize("name", ["sign", "U"])
@pytest.mark.parametrize("condition", [1e3, 3e4])
def test_a_tiny_eigenvalue_that_the_derivative_does_not_feel(name, condition, route):
    values = torch.tensor([-1, 0.5, 1 / condition], dtype=torch.float64).repeat(100, 1)
    A = truth.with_spectrum(values, torch.float32).requires_grad_()
    G = torch.randn_like(A)
    plan = truth.planned("polar" if name == "U" else name, route, A.detach())
    with truth.on_route(route):
        X = plan(A)
    (found,) = torch.autograd.grad(X[0] if name == "U" else X, A, G)
    expected = gradients.exact(gradients.Case(name, A, {}), A.detach().double(), G, forward=False)
    assert truth.error(found, expected) <= gradients.TOLS * truth.TOL[torch.float32]
