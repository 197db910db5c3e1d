"""torch's own samples and gradient checks. test_linalg.py runs these in a process of their own."""

import functools

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing._internal.common_methods_invocations import op_db as all_operators
from torch.testing._internal.opinfo.definitions.linalg import op_db

import matrl_fn
from matrl_fn import linalg
from matrl_fn._torch import decompositions, solves
from matrl_schedules.backends import native_general
from tests import truth
from tests.fn.torch.test_linalg import every_dtype, every_name, listed


def for_gradients(info, dtype):
    """Of a long list, only every fifth sample. Its options repeat in cycles of 2, 3 or 4."""
    samples = list(info.sample_inputs("cpu", dtype, requires_grad=True))
    return samples[:: 5 if len(samples) > 40 else 1]


@pytest.fixture
def at_any_size(monkeypatch):
    for name in ("_LEAST_ENTRIES", "_LEAST_ENTRIES_WITH_GRADIENT", "_LEAST_IN_LANES"):
        monkeypatch.setattr(decompositions, name, 0)


@every_dtype
@every_name
def test_torchs_own_samples(name, dtype, ours, ran, at_any_size):
    (info,) = (each for each in op_db if each.name == f"linalg.{name}")
    for sample in info.sample_inputs("cpu", dtype):
        found = ours(name, sample.input, *sample.args, **sample.kwargs)
        expected = info(sample.input, *sample.args, **sample.kwargs)
        assert type(found) is type(expected)
        k = min(sample.input.shape[-2:])
        for place, (X, Y) in enumerate(zip(listed(found), listed(expected), strict=True)):
            assert (X.shape, X.dtype, X.stride(), X.is_conj()) == (
                Y.shape,
                Y.dtype,
                Y.stride(),
                False,
            )
            if name == "svd" and place != 1:
                X, Y = (M[..., :k] if place == 0 else M[..., :k, :] for M in (X, Y))
            torch.testing.assert_close(X.abs(), Y.abs(), rtol=0, atol=200 * truth.TOL[dtype])
    assert ran and set(ran) == {name in ("eigh", "svd")}


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@every_name
def test_torchs_own_gradient_checks(name, dtype, ours, ran, at_any_size):
    (info,) = (each for each in op_db if each.name == f"linalg.{name}")
    for sample in for_gradients(info, dtype):

        def fn(A, sample=sample):
            found = info.gradcheck_wrapper(
                lambda *a, **k: ours(name, *a, **k), A, *sample.args, **sample.kwargs
            )
            return sample.output_process_fn_grad(found)

        assert gradcheck(
            fn,
            sample.input,
            fast_mode=True,
            check_forward_ad=True,
            check_batched_grad=info.check_batched_grad,
        )
        assert gradgradcheck(fn, sample.input, fast_mode=True, check_fwd_over_rev=True)
    assert ran


# By their names in torch's database.
REPLACED = ["matrix_exp", "cholesky_solve", "cholesky_inverse", "linalg.solve_triangular"]
REPLACED += [
    f"linalg.{name}{form}" for name in ("cholesky", "inv", "solve") for form in ("", "_ex")
]


@pytest.fixture(params=["as it is", "at any size"])
def in_lanes(request, monkeypatch):
    """Inside `accelerate()`. It yields a list that must then hold a run of a native kernel."""
    runs = [] if request.param == "at any size" else ["none is due"]
    for name in ("_LEAST_MEMBERS", "_LEAST_IN_LANES") if not runs else ():
        monkeypatch.setattr(solves, name, 0)
    for module, name in ((solves, "solve"), (native_general, "run_in_lanes")):
        own = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, f=own, **k: runs.append(f) or f(*a, **k))
    with matrl_fn.accelerate():
        yield runs


def info_of(name):
    return next(each for each in all_operators if each.name == name)


@functools.cache
def samples_and_results(name, dtype):
    info = info_of(name)
    return [(s, info(s.input, *s.args, **s.kwargs)) for s in info.sample_inputs("cpu", dtype)]


@pytest.fixture
def by_torch(name, dtype):
    return samples_and_results(name, dtype)


@every_dtype
@pytest.mark.parametrize("name", REPLACED)
def test_the_other_replaced_operators_on_torchs_samples(name, dtype, by_torch, in_lanes):
    for sample, expected in by_torch:
        found = info_of(name)(sample.input, *sample.args, **sample.kwargs)
        assert type(found) is type(expected)
        for X, Y in zip(listed(found), listed(expected), strict=True):
            assert X.shape == Y.shape and X.dtype == Y.dtype
            steps = zip(X.shape, X.stride(), Y.stride(), strict=True)
            assert all(size == 1 or ours == theirs for size, ours, theirs in steps)
            assert (X - Y).abs().double().norm() <= 100 * truth.TOL[dtype] * Y.abs().double().norm()
    assert in_lanes


def check_gradients(info, fn, dtype):
    for sample in for_gradients(info, dtype):
        tensors = [X for X in (sample.input, *sample.args) if torch.is_tensor(X)]

        def wrapped(*given, sample=sample):
            others = sample.args[len(given) - 1 :]
            found = info.gradcheck_wrapper(fn, *given, *others, **sample.kwargs)
            return sample.output_process_fn_grad(found)

        forward = {"check_forward_ad": info.supports_forward_ad}
        assert gradcheck(wrapped, tensors, fast_mode=True, check_batched_grad=False, **forward)
        if info.supports_gradgrad:
            assert gradgradcheck(wrapped, tensors, fast_mode=True)


@pytest.mark.parametrize("in_lanes", ["at any size"], indirect=True)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("name", REPLACED)
def test_their_gradients(name, dtype, in_lanes):
    check_gradients(info_of(name), info_of(name), dtype)
    assert in_lanes


@every_dtype
@pytest.mark.parametrize("name", ["matrix_exp"])
def test_our_own_matrix_exp(name, dtype, by_torch):
    for sample, expected in by_torch:
        assert truth.error(linalg.matrix_exp(sample.input), expected) <= 10 * truth.TOL[dtype]
    if dtype.to_real() == torch.float64:
        check_gradients(info_of(name), linalg.matrix_exp, dtype)
