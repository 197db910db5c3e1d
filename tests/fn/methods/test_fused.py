"""The fused kernels are held to the links after them: results, errors, warnings and gradients."""

import contextlib
import warnings
from unittest import mock

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import matrl_fn
from matrl_fn._eigenvalues import decompose
from matrl_fn._methods import chain
from matrl_schedules import functions
from matrl_schedules.backends import native, native_direct
from tests import methods, truth

needs_kernels = pytest.mark.skipif(not native.instruction_set(), reason="the kernels are off")
# Each is a change to a spectrum that falls from 1 to 0.1.
LOWEST = {
    "ordinary": 0.1,
    "ill-conditioned": 1e-3,
    "singular": 0.0,
    "slightly negative": -1e-3,
    "negative": -0.5,
}
FAULTS = [None] * 6 + ["NaN", "zero", "tiny", "huge", "graded", "rounded", "skew", "transposed"]
VALUES = {
    "damping": [0.0, 0.0, 0.01, 1.0],
    "clamp": [False, False, True],
    "lift": [False, False, True],
    "pseudo": [False, False, True],
    "rtol": [None, None, 1e-6, 0.03],
    "on_error": ["raise", "nan"],
    "tol": [None, None, None, 1e-3],
}
NAMES = [*truth.CALLS, "sqrt_and_inv_sqrt", "polar"]


def is_fused(method):
    return method.variant in ("fused", "by eigh")


@contextlib.contextmanager
def watching():
    """Yields a list that afterwards has whether each fused kernel answered all its members."""
    served = []
    with methods.watching() as (runs, _):
        yield served
    served += [all(run.answered) for run in runs if is_fused(run.method)]


@contextlib.contextmanager
def general_path():
    with (
        methods.using(method for method in chain.METHODS if not is_fused(method)),
        mock.patch.object(native_direct, "lanes_win", lambda A: False),
    ):
        yield


def outcome(fn, A, options):
    """The results and a gradient, or else the error. And the warnings."""
    with warnings.catch_warnings(record=True) as warned, matrl_fn.config(mode="direct"):
        warnings.simplefilter("always")
        try:
            found = fn(A, **options)
            found = list(found) if isinstance(found, tuple) else [found]
            if A.requires_grad:
                weights = torch.arange(A.numel()).sin().view(A.shape).to(A.dtype)
                found += torch.autograd.grad(found[0], A, weights)
        except (ValueError, torch.linalg.LinAlgError) as error:
            found = repr(error)
    return found, [str(each.message) for each in warned]


def spoiled(A, fault):
    last = A.view(-1, *A.shape[-2:])[-1]
    units = torch.logspace(-2, 2, len(last), dtype=torch.float64)
    if fault in ("NaN", "rounded", "skew"):
        last[0, -1] += {"NaN": torch.nan, "rounded": 1e-7, "skew": 0.1}[fault]
    elif fault:
        last *= {"zero": 0, "tiny": 1e-12, "huge": 1e12, "graded": units.outer(units)}.get(fault, 1)
    return A.mH if fault == "transposed" else A


@needs_kernels
@settings(max_examples=1500)
@given(st.data())
def test_it_agrees_with_the_general_path(data):
    def pick(choices):
        return data.draw(st.sampled_from(list(choices)))

    torch.manual_seed(data.draw(st.integers(0, 1000)))
    name, dtype, fault = pick(NAMES), pick(truth.TOL), pick(FAULTS)
    values = truth.spread(pick([2, 3, 7, 13, 30]), batch=pick([(), (1,), (5,), (2, 3), (3, 6)]))
    # One odd member among many is declined alone.
    values.view(-1, values.shape[-1])[pick([slice(None), 0]), -1] = lowest = pick(LOWEST.values())
    A = spoiled(truth.with_spectrum(values, truth.wide(dtype)), fault).to(dtype)
    taken = functions.OPTIONS[truth.named(name)[0]]
    options = {option: pick(VALUES[option]) for option in taken if option in VALUES}
    if name == "polar" and (lowest == 0 or fault in ("zero", "graded")):
        return  # U is not unique
    A.requires_grad_(data.draw(st.booleans()))

    found, warned = outcome(truth.plain(name), A, options)
    with general_path():
        expected, expected_warnings = outcome(truth.plain(name), A, options)
    assert warned == expected_warnings
    if isinstance(expected, str):
        assert found == expected
        return
    # Inverses and polar factors come from other kernels, whose rounding the condition magnifies.
    condition = 1e8 if fault == "graded" or lowest == 0 else 1 / abs(lowest)
    is_same_kernel = truth.named(name)[0] not in ("inv", "polar") and name not in (
        "power-2",
        "power3",
    )
    allowed = 3 * truth.TOL[dtype] * (1 if is_same_kernel else max(1, condition / 10))
    for X, Y in zip(found, expected, strict=True):
        assert (X.shape, X.dtype, X.stride()) == (Y.shape, Y.dtype, Y.stride())
        assert torch.equal(X.isfinite(), Y.isfinite())
        X, Y = (M.detach().to(truth.wide(dtype)).nan_to_num(0, 0, 0) for M in (X, Y))
        assert ((X - Y).norm(dim=(-2, -1)) <= allowed * Y.norm(dim=(-2, -1)) + 1e-12).all()


@needs_kernels
@pytest.mark.parametrize("dtype", truth.TOL)
@pytest.mark.parametrize("shape", [((), 4), ((3, 5), 7), ((), 14)])
@pytest.mark.parametrize("name", NAMES)
def test_it_answers_an_ordinary_call(name, shape, dtype):
    A = truth.sample(name, shape[1], shape[0], dtype, condition=3)
    with watching() as served, truth.on_route("direct"):
        X = truth.plain(name)(A)
    assert served == [True]
    if name == "polar":
        assert truth.error(X.U, truth.exact_polar(A)[0]) <= truth.TOL[dtype]
    else:
        power = truth.CALLS.get(name, (None, None, -0.5))[2]
        X = X[1] if isinstance(X, tuple) else X
        assert truth.error(X, truth.exact(A, power)) <= truth.TOL[dtype]


@needs_kernels
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("sqrt", {}),
        ("inv_sqrt", {"damping": 1e-3}),
        ("inv_root4", {"damping": 1e-12, "lift": True}),
        ("log", {"damping": 1e-3, "clamp": True}),
        ("inv", {"rtol": 1e-3}),
    ],
)
def test_it_answers_a_singular_matrix_that_needs_no_judgement(name, options):
    rows = torch.randn(3, 8)
    with watching() as served:
        assert truth.plain(name)(rows.mT @ rows, **options).isfinite().all()
    assert served == [True]


@needs_kernels
def test_what_it_hands_back_is_not_decomposed_again(monkeypatch):
    monkeypatch.setattr(decompose, "natively", None)
    with watching() as served:
        X = matrl_fn.inv_sqrt(torch.diag(torch.tensor([4.0, 0.0])), pseudo=True)
    assert served == [False] and X.tolist() == [[0.5, 0], [0, 0]]


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("n", [3, 14, 40, 270])
@pytest.mark.parametrize("exponent", [1, 2, 3, 6, 13, -2, -5])
def test_whole_powers_are_products(exponent, n, dtype, monkeypatch):
    A = truth.sample("inv", n, (2 if n < 100 else 1,), dtype, condition=1.5).requires_grad_()
    G, wide = torch.randn_like(A), A.detach().to(truth.wide(dtype)).requires_grad_()
    expected = torch.linalg.matrix_power(
        (wide + wide.mH) / 2 + 0.01 * torch.eye(n).double(), exponent
    )
    monkeypatch.setattr(torch.linalg, "eigh", None)
    monkeypatch.setattr(native_direct, "eigh", None)
    with methods.watching() as (runs, _):
        X = matrl_fn.power(A, exponent, damping=0.01)
    assert methods.names(runs) == ["products"]
    assert truth.error(X, expected.detach()) <= truth.TOL[dtype] and X.data_ptr() != A.data_ptr()
    gradient, exact = (
        torch.autograd.grad(X, A, G)[0],
        torch.autograd.grad(expected, wide, G.to(wide))[0],
    )
    assert truth.error(gradient, exact) <= 10 * truth.TOL[dtype]


@pytest.mark.parametrize("n", [4, 16])
def test_a_complex_batch_has_its_ranks_and_members_named(n):
    values = truth.spread(n, batch=(2, 3))
    values[1, 2, 1:] = 0
    with pytest.raises(torch.linalg.LinAlgError, match=rf"\(1, 2\).*complex64 \(rank 1 of {n}\)"):
        matrl_fn.inv_sqrt(truth.with_spectrum(values, torch.complex64))


@pytest.mark.parametrize("condition", [1e3, 1e5, 3e6, 1e9])
@pytest.mark.parametrize("shape", [(60, 40), (40, 60)])
def test_polar_keeps_orthonormal_columns_at_a_loose_tolerance(shape, condition):
    left, right = (truth.unitary(size, 40) for size in shape)
    with matrl_fn.config(mode="direct"):
        U = matrl_fn.polar(((left * truth.spread(40, condition)) @ right.mT).float(), tol=0.1).U
    assert (torch.linalg.svdvals(U.double()) - 1).abs().max() < 1e-5
