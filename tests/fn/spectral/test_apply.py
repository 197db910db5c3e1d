import itertools

import numpy as np
import pytest
import scipy.linalg
import torch
import torch.nn.functional as F
from torch.autograd import gradcheck, gradgradcheck

import matrl_fn
from tests import truth
from tests.truth import TOL, error

EVERY_MODE = {"check_forward_ad": True, "check_batched_grad": True}
SPECTRA = {
    "apart": [0.3, 0.7, 1.2, 2.0],
    "repeated": [0.3, 0.3, 1.5, 1.5],
    "identity": [1.0, 1.0, 1.0, 1.0],
    "nearly repeated": [0.3, 0.3 + 1e-9, 1.0, 1.0 + 1e-5],
}


def symmetric(X):
    return (X + X.mH) / 2


def gradient(fn, A, G):
    A = A.detach().requires_grad_()
    return torch.autograd.grad(fn(A), A, G)[0]


@pytest.mark.parametrize("dtype", TOL)
@pytest.mark.parametrize("shape", [((), 5), ((2, 9), 3), ((), 270)])
def test_it_agrees_with_float64(shape, dtype):
    A = truth.sample("exp", shape[1], shape[0], dtype)
    X = matrl_fn.apply(A, torch.exp, damping=0.25)
    assert X.dtype == dtype and error(X, truth.exact(A, "exp", 0.25)) <= TOL[dtype]


def test_it_agrees_with_scipy_and_reads_a_triangle():
    A = truth.sample("exp", 6, (), torch.float64)
    expected = torch.from_numpy(scipy.linalg.funm(A.numpy(), np.cos))
    assert error(matrl_fn.apply(A.tril(), torch.cos, UPLO="L"), expected) <= 1e-11


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize(
    "f", [lambda w, t: (t * w).sin(), lambda w, t: w.clamp(min=t)], ids=["smooth", "floor"]
)
def test_two_derivatives_reach_the_matrix_the_damping_and_the_closure(f, spectrum, dtype):
    A = truth.with_spectrum([SPECTRA[spectrum]] * 2, dtype)
    t, damping = torch.tensor([[0.6], [0.9]]).double(), torch.tensor([0.01, 0.05]).double()
    inputs = [X.requires_grad_() for X in (A, t, damping)]

    def fn(A, t, damping):
        return matrl_fn.apply(symmetric(A), lambda w: f(w, t), damping=damping)

    assert gradcheck(fn, inputs, fast_mode=True, **EVERY_MODE)
    assert gradgradcheck(fn, inputs, fast_mode=True, check_fwd_over_rev=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64, torch.float64])
@pytest.mark.parametrize("gap", [0, 1e-9, 1e-7, 1e-5, 1e-4, 1e-3, 1e-2, 0.1])
@pytest.mark.parametrize("name", ["log", "exp", "sqrt"])
def test_the_gradient_at_any_gap(name, gap, dtype):
    A = truth.with_spectrum(
        [1e-2, 1e-2 * (1 + gap), 0.5, 2, 2 * (1 + gap), 2 * (1 + 3 * gap)], dtype
    )
    G, wide = torch.randn_like(A), truth.wide(dtype)
    expected = gradient(getattr(matrl_fn, name), A.to(wide), G.to(wide))
    found = gradient(lambda B: matrl_fn.apply(B, getattr(torch, name)), A, G)
    forward = torch.func.jvp(lambda B: matrl_fn.apply(B, getattr(torch, name)), (A,), (G,))[1]
    assert max(error(found, expected), error(forward, expected)) <= 10 * TOL[dtype]


def test_the_gradient_of_a_function_that_rounds_badly_in_a_null_space():
    rows = torch.randn(2, 8)
    A = rows.mT @ rows
    found = gradient(
        lambda B: matrl_fn.apply(B, lambda w: (1 + w).log()), A, G := torch.randn(8, 8)
    )
    assert (
        error(found, gradient(lambda B: matrl_fn.log(B, damping=1.0), A.double(), G.double()))
        < 1e-4
    )


def test_the_gradient_across_a_kink_and_a_step():
    A, G = torch.diag(torch.tensor([0.9999, 1.0003])).double(), torch.ones(2, 2).double()
    floor = gradient(lambda B: matrl_fn.apply(B, lambda w: w.clamp(min=1)), A, G)
    step = gradient(lambda B: matrl_fn.apply(B, lambda w: w > 1), A, G)
    assert floor.flatten().tolist() == pytest.approx([0, 0.75, 0.75, 1], rel=1e-3)
    assert step.flatten().tolist() == pytest.approx([0, 2500, 2500, 0], rel=1e-3)


def test_the_entropy_of_a_mixed_state_with_a_null_space():
    state = torch.diag(torch.tensor([0.5, 0.5, 0.0])).requires_grad_()
    entropy = matrl_fn.apply(state, lambda w: torch.special.entr(w.clamp(min=0))).trace()
    entropy.backward()
    slope = np.log(2) - 1
    assert float(entropy.detach()) == pytest.approx(np.log(2))
    assert state.grad.diagonal().tolist() == pytest.approx([slope, slope, 0])


def test_a_module_as_f_gets_its_gradient_though_the_matrix_needs_none():
    A, module = truth.sample("exp", 6), torch.nn.PReLU()
    matrl_fn.apply(A, module).diagonal(0, -2, -1).sum().backward()
    expected = torch.linalg.eigvalsh(A).clamp(max=0).sum()
    assert float(module.weight.grad) == pytest.approx(float(expected), rel=1e-5)


def test_transforms_match_eager():
    A, t = truth.sample("exp", 4, (3,), torch.float64), torch.tensor([0.5, 1.0, 2.0]).double()

    def fn(A, t):
        return matrl_fn.apply(symmetric(A), lambda w: F.softplus(t * w))

    assert torch.allclose(torch.vmap(fn)(A, t), fn(A, t[:, None]))
    assert torch.allclose(torch.vmap(fn, (None, 0))(A[0], t), fn(A[0].expand_as(A), t[:, None]))
    expected = torch.autograd.functional.jacobian(fn, (A[0], t[0]))
    for transform in (torch.func.jacrev, torch.func.jacfwd):
        assert all(map(torch.allclose, transform(fn, (0, 1))(A[0], t[0]), expected))
    scalar = lambda B: fn(B, t[1]).sin().sum()  # noqa: E731
    expected = torch.autograd.functional.hessian(scalar, A[0])
    assert torch.allclose(torch.func.hessian(scalar)(A[0]), expected)
    assert torch.allclose(torch.func.jacfwd(torch.func.jacfwd(scalar))(A[0]), expected)
    with torch.inference_mode():
        assert torch.allclose(fn(A.clone(), 1.0), fn(A, torch.tensor(1.0)))
    assert fn(A.to("meta"), 1.0).shape == A.shape


def test_it_compiles_whole():
    A, t = truth.sample("exp", 5).requires_grad_(), torch.tensor(0.2, requires_grad=True)

    def fn(A, t):
        return matrl_fn.apply(A, lambda w: w.clamp(min=t), damping=0.1).square().sum()

    found, expected = (
        each(A, t) for each in (torch.compile(fn, fullgraph=True, backend="aot_eager"), fn)
    )
    gradients = (torch.autograd.grad(X, (A, t)) for X in (found, expected))
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*gradients)


def test_autocast_and_checkpointing_change_nothing():
    A, G = truth.sample("exp"), torch.randn(3, 12, 12)
    fn = lambda B: matrl_fn.apply(B, torch.tanh)  # noqa: E731
    expected = gradient(fn, A, G)
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(gradient(fn, A, G), expected)
        assert error(torch.func.vjp(fn, A)[1](G)[0], expected.double()) < 1e-4
    checkpointed = lambda B: torch.utils.checkpoint.checkpoint(fn, B, use_reentrant=False)  # noqa: E731
    assert torch.equal(gradient(checkpointed, A, G), expected)


def test_a_third_derivative_raises():
    A = truth.sample("exp", 3, (), torch.float64).requires_grad_()
    X = matrl_fn.apply(A, torch.sin)
    for _ in range(2):
        (X,) = torch.autograd.grad(X.sum(), A, create_graph=True)
    with pytest.raises(NotImplementedError, match="third"):
        X.sum().backward()


def test_a_broken_member_and_an_empty_batch():
    A = truth.sample("exp")
    A[1, 0, 0] = torch.nan
    with pytest.warns(RuntimeWarning, match="apply: NaN or inf in batch member 1"):
        X = matrl_fn.apply(A, torch.exp)
    assert X[1].isnan().all() and error(X[::2], truth.exact(A[::2], "exp")) <= 1e-5
    for shape in [(0, 3, 3), (2, 0, 0)]:
        assert (
            gradient(
                lambda B: matrl_fn.apply(B, torch.exp), torch.ones(shape), torch.ones(shape)
            ).shape
            == shape
        )


@pytest.mark.parametrize(
    ("f", "kind", "words"),
    [
        ("exp", TypeError, "must be a function"),
        (lambda w: 1.0, TypeError, "return a tensor"),
        (lambda w: 1j * w, TypeError, "real numbers"),
        (torch.sum, ValueError, r"shape \(3, 12\) into \(\).*trace"),
        (lambda w: w.softmax(-1), ValueError, "on its own"),
        (lambda w: w.clamp(min=0.5 * w.amax(-1, keepdim=True)), ValueError, "detach"),
    ],
)
def test_a_wrong_function(f, kind, words):
    with pytest.raises(kind, match=words):
        matrl_fn.apply(truth.sample("sqrt").requires_grad_(), f)


def test_a_relative_floor_as_the_error_advises_and_a_general_matrix():
    A = torch.diag(torch.tensor([0.1, 2.0])).requires_grad_()
    X = matrl_fn.apply(A, lambda w: w.clamp(min=0.5 * w.detach().amax(-1, keepdim=True)))
    assert X.diagonal().tolist() == [1, 2]
    with pytest.raises(ValueError, match=r"apply: the matrix is not symmetric.*funm"):
        matrl_fn.apply(torch.randn(3, 3), torch.exp)
    assert matrl_fn.explain(matrl_fn.apply, A, torch.exp).route == "direct"


@pytest.mark.parametrize("dim", [0, 1, 2])
def test_sharing_is_refused_along_any_dimension_of_any_size(dim):
    for shape in itertools.product([1, 2, 5, 7, 10, 11], repeat=3):
        if shape[dim] > 1:
            A = torch.diag_embed(1 + torch.rand(shape)).requires_grad_()
            with pytest.raises(ValueError, match="on its own"):
                matrl_fn.apply(A, lambda w: w / w.mean(dim, keepdim=True))
