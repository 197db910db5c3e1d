"""Derivatives of the functions of general matrices, and torch's transforms on them."""

import functools

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from matrl_fn import linalg
from matrl_fn._methods.general import schur
from tests import general, methods, truth
from tests.general import NAMES, call
from tests.truth import TOL, error

every_name = pytest.mark.parametrize("name", NAMES)


def point(kind, name, dtype):
    if kind == "identity":
        return torch.diag(torch.tensor([1, 1, -1 if name == "sign" else 1], dtype=dtype))
    if kind == "Jordan":
        return point("identity", name, dtype) + 30 * torch.diag(torch.ones(2), 1)
    return general.draw(kind, name, 3, dtype)


def corner(name, A, *directions):
    """By mpmath, from a block triangular matrix."""
    n = len(A)
    for E in directions:
        above = torch.block_diag(*[E] * (len(A) // n))
        A = torch.cat([torch.cat([A, above], 1), torch.cat([0 * A, A], 1)])
    return general.exact(name, A, longest_block=len(A))[:n, -n:]


@every_name
@pytest.mark.parametrize("kind", ["identity", "Jordan", "ordinary"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_both_modes_by_every_method(name, kind, dtype, monkeypatch):
    A, E, fn = (
        point(kind, name, dtype),
        torch.randn(3, 3, dtype=dtype),
        functools.partial(call, name),
    )
    expected = corner(name, A, E)

    def check(method):
        with methods.watching() as (runs, _):
            assert error(torch.func.jvp(fn, (A,), (E,))[1], expected) <= 10 * TOL[dtype]
            (gradient,) = torch.func.vjp(fn, A)[1](E.mH)
        assert error(gradient.mH, expected) <= 10 * TOL[dtype] and methods.names(runs) == [method]

    check("iteration")
    monkeypatch.setenv("MATRL_FN_NATIVE", "0")
    check("iteration")
    with methods.using([schur.METHOD], "GENERAL_METHODS"):
        check("Schur")


@every_name
@pytest.mark.parametrize("kind", ["identity", "Jordan"])
def test_second_derivatives_have_all_their_digits(name, kind, both_ways):
    A, (E, F) = point(kind, name, torch.float64)[1:, 1:], torch.randn(2, 2, 2).double()

    def first(B):
        return torch.func.jvp(functools.partial(call, name), (B,), (E,))[1]

    with methods.watching() as (runs, _):
        found = torch.func.jvp(first, (A,), (F,))[1]
    assert methods.names(runs) == ["iteration"] and error(found, corner(name, A, E, F)) <= 1e-10


@every_name
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_torchs_gradient_checks(name, dtype):
    A, fn = general.draw("defective", name, 3, dtype), functools.partial(call, name)
    A = torch.stack([A / A.norm(), A.mT / A.norm()]).requires_grad_()
    assert gradcheck(fn, A, check_forward_ad=True, check_batched_grad=True, fast_mode=True)
    assert gradgradcheck(fn, A, check_fwd_over_rev=True, fast_mode=True)


@every_name
def test_third_derivatives(name):
    def gradient(A):
        return torch.autograd.grad(call(name, A).sin().sum(), A, create_graph=True)[0]

    A = general.draw("defective", name, 3, torch.float64)
    assert gradgradcheck(gradient, (A / A.norm()).requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("weight", [65536.0, 1e8, 1e-25, 0.0])
def test_a_gradient_is_linear_in_the_upstream(weight, both_ways):
    A, G = torch.randn(2, 5, 4, 4)
    _, pull = torch.func.vjp(linalg.matrix_exp, A)
    expected = pull(G)[0]
    assert (pull(weight * G)[0].double() - weight * expected.double()).norm() <= (
        1e-5 * weight * expected.norm()
    )


def test_a_roots_gradient_at_a_singular_covariance_is_that_at_constant_rank():
    X, G = torch.randn(6, 3).double().requires_grad_(), torch.randn(6, 6).double()

    def by_svd(X):
        left, values, _ = torch.linalg.svd(X, full_matrices=False)
        return left * values @ left.mT

    found, expected = (
        torch.autograd.grad(root, X, G)[0] for root in (linalg.matrix_sqrt(X @ X.mT), by_svd(X))
    )
    assert error(found, expected) <= 1e-6


@every_name
def test_vmap_the_compiler_and_export(name):
    class Module(torch.nn.Module):
        def forward(self, A):
            return call(name, A)

    A = torch.stack([general.draw("ordinary", name, 3, torch.complex64) for _ in range(4)])
    eager, G = Module(), torch.randn_like(A)
    torch.compiler.reset()
    compiled = torch.compile(eager, fullgraph=True, backend="aot_eager")
    exported = torch.export.export(eager, (A,)).module()
    expected = eager(A.requires_grad_())
    (gradient,) = torch.autograd.grad(expected, A, G)
    for fn in (torch.vmap(eager), compiled, exported):
        torch.testing.assert_close(X := fn(A), expected)
        torch.testing.assert_close(torch.autograd.grad(X, A, G)[0], gradient)
    real = A[0].real.detach()
    torch.testing.assert_close(torch.func.jacrev(eager)(real), torch.func.jacfwd(eager)(real))
    assert truth.error(torch.inference_mode()(eager)(A), expected.detach()) == 0


def test_a_result_may_be_changed_in_place():
    A = torch.eye(2, requires_grad=True)
    linalg.matrix_log(A).mul_(3).sum().backward()
    assert torch.allclose(A.grad, torch.full((2, 2), 3.0))
