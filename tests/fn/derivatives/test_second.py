import pytest
import torch
from torch.autograd import functional, gradgradcheck
from torch.func import jacfwd, jacrev

import matrl_fn
from tests import truth
from tests.truth import on_route, planned


def checked(fn, *inputs):
    inputs = [X.requires_grad_() for X in inputs]
    return gradgradcheck(fn, inputs, check_fwd_over_rev=True, atol=1e-6, rtol=1e-5, fast_mode=True)


@truth.on_every_route("sqrt_and_inv_sqrt", "polar")
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_gradgradcheck_at_repeated_eigenvalues(name, dtype, route):
    last = -0.7 if name in truth.INDEFINITE else 0.7
    spectra = [[1, 1, 1, 1], [1.5, 1.5, 1, last], [1, 1 + 1e-9, 1 + 2e-5, last], [2, 1.4, 1, last]]
    A = truth.with_spectrum(spectra, dtype)
    fn = planned(name, route, A, tol=1e-13)
    with on_route(route):
        assert checked(fn, A)


@pytest.mark.parametrize("shape", [(5, 3), (3, 5)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_polar_of_rectangles(shape, dtype):
    assert checked(matrl_fn.polar, torch.randn(shape, dtype=dtype))


@pytest.mark.parametrize(
    "options", [{"damping": 0.3}, {"damping": 0.3, "clamp": True}, {"clamp": True, "rtol": 0.2}]
)
@pytest.mark.parametrize("exponent", [-0.5, 1.5])
def test_with_eigenvalues_that_are_moved(exponent, options):
    lowest = [-0.5, -0.5, -0.2] if "clamp" in options else [0.1, 0.1, 0.2]
    A = truth.with_spectrum([*lowest, 0.05, 1, 2], torch.float64)
    assert checked(lambda B: matrl_fn.power(B, exponent, **options), A)


def symmetric(B):
    return (B + B.mT) / 2


@pytest.mark.parametrize("outer", [jacfwd, jacrev])
@pytest.mark.parametrize("inner", [jacfwd, jacrev])
def test_every_nesting_gives_the_hessian_of_matrix_exp(outer, inner):
    A, weight = truth.with_spectrum([1, 1, -0.5], torch.float64), torch.randn(3, 3).double()

    def hessian(exp):
        return outer(inner(lambda B: (exp(symmetric(B)) * weight).sin().sum()))(A)

    assert torch.allclose(hessian(matrl_fn.exp), hessian(torch.linalg.matrix_exp), atol=1e-9)


@pytest.mark.parametrize("route", truth.ROUTES)
@pytest.mark.parametrize("product", [functional.jvp, functional.hvp, functional.vhp])
def test_the_products_that_differentiate_a_backward_pass(product, route):
    A, E = truth.sample("sqrt", 6, ()), torch.randn(6, 6)
    fn = planned("inv_sqrt", route, A)
    with on_route(route):
        found = product(lambda B: fn(B).sin().sum(), A, E)[1]
    exact = product(lambda B: truth.by_eigh(symmetric(B), -0.5).sin().sum(), A.double(), E.double())
    assert (found - exact[1]).norm() <= 1e-4 * exact[1].norm()


def test_forward_mode_and_the_hessian_compile_whole():
    A = truth.sample("sqrt", 3, ())
    for transform in (jacfwd, torch.func.hessian):
        fn = transform(lambda B: matrl_fn.log(B).sum())
        torch._dynamo.reset()
        assert torch.allclose(torch.compile(fn, fullgraph=True, backend="aot_eager")(A), fn(A))


def test_a_whole_power_of_a_singular_matrix():
    A, E = torch.randn(8, 3).double().cov(), torch.randn(8, 8).double()
    found, expected = (
        functional.vhp(lambda B, f=f: f(symmetric(B), 3).sin().sum(), A, E)[1]
        for f in (matrl_fn.power, torch.linalg.matrix_power)
    )
    assert torch.allclose(found, expected, atol=1e-9)


def test_a_large_identity_and_a_broken_member():
    A, E = torch.eye(150).repeat(2, 1, 1), symmetric(torch.randn(2, 150, 150))
    A[1, 0, 0] = torch.nan
    with pytest.warns(RuntimeWarning, match="NaN"):
        found = functional.vhp(lambda B: matrl_fn.log(B).diagonal(0, 1, 2).sum(), A, E)[1]
    assert torch.allclose(found[0], -E[0], atol=1e-5) and found[1].isnan().all()


def test_third_derivatives_raise():
    A = truth.sample("sqrt", 2, ())
    for outer in (jacfwd, jacrev):
        with pytest.raises(NotImplementedError, match="third derivative"):
            outer(jacfwd(jacrev(lambda B: matrl_fn.sqrt(B).sum())))(A)
