"""An exponent or an `rtol` for each member is held to the same call made member by member."""

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import matrl_fn
from tests import truth
from tests.truth import TOL, error

EXPONENTS = [0.5, -0.5, 2.0, -1.0, 0.0, 1.0, 0.3, -2.5]
CASES = {
    "plain": ([0.2, 0.5, 0.5, 1.0], {}),
    "damped": ([0.0, 0.0, 0.5, 1.0], {"damping": 0.1}),
    "pseudo": ([0.0, 0.0, 0.5, 1.0], {"pseudo": True}),
    "clamped": ([-0.3, -0.1, 0.5, 1.0], {"clamp": True, "damping": 0.1}),
    "lifted": ([-0.3, -0.1, 0.5, 0.5], {"lift": True, "damping": 0.1}),
    "cut": ([0.01, 0.02, 0.5, 1.0], {"rtol": 0.1}),
}


def with_gradient(fn, A, G):
    A = A.detach().requires_grad_()
    X = fn(A)
    return X.detach(), torch.autograd.grad(X, A, G)[0]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
@pytest.mark.parametrize("case", CASES)
def test_each_member_gets_its_own_power(case, dtype):
    values, options = CASES[case]
    A = truth.with_spectrum([values] * len(EXPONENTS), dtype)
    # With `pseudo`, only the directions that keep the rank have a derivative.
    G = torch.randn_like(A) @ A if case == "pseudo" else torch.randn_like(A)
    exponents = torch.tensor(EXPONENTS, dtype=torch.float64)
    found = with_gradient(lambda B: matrl_fn.power(B, exponents, **options), A, G)
    for member, x in enumerate(EXPONENTS):
        expected = with_gradient(
            lambda B, x=x: matrl_fn.power(B, x, **options), A[member], G[member]
        )
        for X, Y in zip(found, expected, strict=True):
            assert (X[member] - Y).norm() <= 10 * TOL[dtype] * Y.norm(), x


@pytest.mark.parametrize("case", [name for name in CASES if name != "pseudo"])
def test_two_derivatives_reach_the_exponent_and_the_damping(case):
    values, options = CASES[case]
    values = [each + 0.05 * (case == "damped") for each in values]
    A, x = truth.with_spectrum([values] * 3, torch.float64), torch.tensor([0.5, -1.0, 0.0]).double()
    inputs = [
        X.requires_grad_() for X in (A, x, torch.tensor(options.get("damping", 0.01)).double())
    ]

    def fn(A, x, damping):
        return matrl_fn.power((A + A.mT) / 2, x, **options | {"damping": damping})

    assert gradcheck(fn, inputs, fast_mode=True, check_forward_ad=True, check_batched_grad=True)
    assert gradgradcheck(fn, inputs, fast_mode=True, check_fwd_over_rev=True)


def test_a_root_of_a_singular_matrix_has_finite_gradients_and_keeps_a_tiny_eigenvalue():
    A = truth.with_spectrum([0.0, 3e-7, 0.5, 1.0])
    x, G = torch.tensor(0.5, requires_grad=True), torch.randn(4, 4)
    found = with_gradient(lambda B: matrl_fn.power(B, x), A, G)
    assert all(
        error(X, Y.double()) < 1e-4
        for X, Y in zip(found, with_gradient(matrl_fn.sqrt, A, G), strict=True)
    )
    matrl_fn.power(A, x).trace().backward()
    assert float(x.grad) == pytest.approx(0.5**0.5 * -0.693147, rel=1e-4)


def test_the_rules_are_each_members_own():
    A = torch.diag(torch.tensor([-1.0, 2.0])).expand(2, 2, 2)
    X = matrl_fn.power(A, torch.tensor([3, -1]))
    assert X.diagonal(0, 1, 2).tolist() == [[-1, 8], [-1, 0.5]]
    with pytest.raises(torch.linalg.LinAlgError, match="power: batch member 1 has a negative"):
        matrl_fn.power(A, torch.tensor([2.0, 0.5]))
    with pytest.raises(torch.linalg.LinAlgError, match="batch member 0 is singular"):
        matrl_fn.power(A.clamp(min=0), torch.tensor([-0.5, 0.5]))


@pytest.mark.parametrize("name", ["inv", "inv_sqrt", "inv_root3", "power1.7", "sqrt_and_inv_sqrt"])
def test_each_member_gets_its_own_rtol(name):
    A, rtols = truth.with_spectrum([[-1e-3, 0.03, 0.3, 1.0]] * 3), [0.01, 0.1, 0.5]
    G = torch.randn_like(A)

    def fn(B, rtol):
        X = truth.plain(name)(B, rtol=rtol)
        return X[0] + X[1] if isinstance(X, tuple) else X

    found = with_gradient(lambda B: fn(B, torch.tensor(rtols)), A, G)
    for member, rtol in enumerate(rtols):
        expected = with_gradient(lambda B, rtol=rtol: fn(B, rtol), A[member], G[member])
        assert all(
            error(X[member], Y.double()) <= 1e-4 for X, Y in zip(found, expected, strict=True)
        )


def test_a_tensor_rtol_is_pinvs():
    A, rtol = truth.sample("inv", 8, (2, 3), condition=1e3), torch.tensor([0.002, 0.02, 0.2])
    expected = torch.linalg.pinv(A.double(), rtol=rtol.double(), hermitian=True)
    assert error(matrl_fn.inv(A, rtol=rtol), expected) <= 1e-5


def test_under_vmap_the_compiler_spread_and_explain():
    A, x = truth.sample("sqrt", 4), torch.tensor([0.3, -0.5, 2.0])

    def fn(A, x):
        return matrl_fn.power(A, x, rtol=x.abs() / 10)

    expected = fn(A, x)
    torch.testing.assert_close(torch.vmap(fn)(A, x), expected)
    torch.testing.assert_close(
        torch.compile(fn, fullgraph=True, backend="aot_eager")(A, x), expected
    )
    torch.testing.assert_close(
        matrl_fn.distributed.spread(matrl_fn.power, A, x, rtol=x.abs() / 10), expected
    )
    assert matrl_fn.explain("inv", torch.eye(100), rtol=torch.tensor(0.1)).route == "direct"


@pytest.mark.parametrize(
    ("options", "kind", "words"),
    [
        ({"exponent": torch.ones(4)}, ValueError, r"exponent has one value.*\(3,\)"),
        ({"exponent": torch.tensor(1j)}, TypeError, "exponent must be.*real"),
        ({"exponent": -1, "rtol": torch.tensor([0.1, -0.1, 0.1])}, ValueError, "rtol must be"),
        ({"exponent": -1, "rtol": torch.tensor([0.1, torch.nan, 0.1])}, ValueError, "rtol must be"),
        ({"exponent": -1, "rtol": torch.tensor(1.0)}, ValueError, "below 1"),
    ],
)
def test_a_wrong_tensor(options, kind, words):
    with pytest.raises(kind, match=words):
        matrl_fn.power(truth.sample("sqrt"), **options)


@pytest.mark.parametrize("transformed", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("exponent", [2**-10, -(2**-10), 2**-30, 0.125, -0.125, 0.25, -0.375])
def test_the_gradient_between_eigenvalues_at_any_gap(exponent, dtype, transformed):
    seconds = torch.cat([1 + torch.logspace(-6, 0, 60), torch.tensor([1.13])]).to(dtype)
    ones = torch.ones_like(seconds)
    A = torch.diag_embed(torch.stack([ones, seconds, 1e-3 * ones], -1))

    def loss(B):
        return matrl_fn.power(B, torch.tensor(exponent))[:, 0, 1].sum()

    if transformed:
        gradient = torch.func.grad(loss)(A)
    else:
        (gradient,) = torch.autograd.grad(loss(A.requires_grad_()), A)
    gaps = seconds.double() - 1
    expected = (exponent * gaps.log1p()).expm1() / gaps / 2
    assert (gradient[:, 0, 1] / expected - 1).abs().max() <= 10 * TOL[dtype]
