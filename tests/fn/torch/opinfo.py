"""torch's own samples and gradient checks. test_linalg.py runs these in a process of their own."""

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing._internal.opinfo.definitions.linalg import op_db

from matrl_fn._torch import decompositions
from tests import truth
from tests.fn.torch.test_linalg import every_dtype, every_name, listed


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
    for sample in info.sample_inputs("cpu", dtype, requires_grad=True):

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
