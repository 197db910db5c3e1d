"""NumPy in, NumPy out."""

import numpy as np
import pytest
import torch

import matrl_fn
from tests import truth

pytestmark = pytest.mark.filterwarnings("error")


def read_only(A):
    A = A.copy()
    A.flags.writeable = False
    return A


def unaligned(A):
    return np.frombuffer(b"\0" + A.tobytes(), A.dtype, offset=1).reshape(A.shape)


# Each holds the same values.
FORMS = {
    "plain": np.copy,
    "read-only": read_only,
    "reversed": lambda A: A[::-1, ::-1, ::-1].copy()[::-1, ::-1, ::-1],
    "Fortran": np.asfortranarray,
    "big-endian": lambda A: A.astype(A.dtype.newbyteorder(">")),
    "unaligned": unaligned,
}
CALLS = [
    *map(truth.plain, [*truth.CALLS, "sqrt_and_inv_sqrt", "polar", "orthogonalize"]),
    *(getattr(matrl_fn.linalg, name) for name in matrl_fn.linalg.__all__ if name != "matrix_power"),
    lambda A: matrl_fn.linalg.matrix_power(A, 0.3),
    lambda A: matrl_fn.apply(A, torch.tanh),
    lambda A: matrl_fn.frechet_distance(A[..., 0], A, A[..., 1], 2 * A),
    lambda A: matrl_fn.plan("sqrt", A)(A),
    lambda A: matrl_fn.power(A, A[:, 0, 0].real, damping=A[:, 1, 1].real, rtol=A[:, 2, 2].real / 2),
]


@pytest.mark.parametrize("batch", [1, 40])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("form", FORMS)
def test_every_function_gives_what_it_gives_a_tensor(form, dtype, batch):
    A = truth.sample("sqrt", 4, (batch,), dtype)
    array = FORMS[form](A.numpy())
    for fn in CALLS:
        found, expected = fn(array), fn(A)
        assert type(found) is (np.ndarray if isinstance(expected, torch.Tensor) else type(expected))
        pairs = (
            zip(found, expected, strict=True) if isinstance(found, tuple) else [(found, expected)]
        )
        for X, Y in pairs:
            assert type(X) is np.ndarray and X.flags.writeable and not np.shares_memory(X, array)
            torch.testing.assert_close(torch.from_numpy(X), Y.resolve_conj())
    assert np.array_equal(array, A.numpy())


def test_one_features_statistics_and_a_mix_with_tensors():
    samples = np.array([0.0, 2.0])
    assert matrl_fn.frechet_distance(
        samples.mean(), np.cov(samples), np.float64(0), np.cov(samples)
    ) == pytest.approx(1)
    mean = torch.ones(2, requires_grad=True)
    matrl_fn.frechet_distance(np.zeros(2), np.eye(2), mean, torch.eye(2)).backward()
    assert mean.grad.tolist() == [2, 2]
    assert matrl_fn.explain("sqrt", np.eye(2)).route == "direct"


@pytest.mark.parametrize("dtype", [int, bool, object, np.longdouble])
def test_the_advice_for_another_dtype_works(dtype):
    A = np.eye(2).astype(dtype)
    if A.dtype != np.float64:
        with pytest.raises(TypeError, match=r"astype\(float\)"):
            matrl_fn.sqrt(A)
    assert np.array_equal(matrl_fn.sqrt(A.astype(float)), np.eye(2))


def test_a_mask_is_not_ignored():
    with pytest.raises(TypeError, match="filled"):
        matrl_fn.sqrt(np.ma.masked_equal(np.eye(2), 0))
