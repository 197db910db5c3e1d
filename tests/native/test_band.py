"""The band's kernels, one at a time. tests/fn/methods/test_band.py has the route as a whole."""

import math
import platform

import numpy as np
import pytest
import scipy.linalg
import torch

from matrl_schedules.backends import native
from matrl_schedules.backends.native import PartialFractions
from tests import truth
from tests.native.common import both_dtypes, every_instruction_set, threads

# Around the width of the band, of a tile, and of a thread's share.
SIZES = [1, 2, 15, 16, 17, 18, 31, 32, 33, 34, 47, 49, 63, 64, 65, 97, 130, 259]
FRACTIONS = PartialFractions(0.3, [1.5, 2.0, 9.0], [1.0, -2.0, 0.5], [0.1, 1.0], [1 + 2j, -1j])


def sample(n, dtype):
    """Indefinite, with a norm below 1."""
    A = torch.randn(1, n, n, dtype=torch.float64)
    return ((A + A.mT) * (0.45 / A.norm())).to(dtype)


def reduced(A, features=None):
    features = list(range(A.shape[-1])) if features is None else features
    return *native.reduce_to_band(A, features, native.norm(A), 1.0), features


def dense(band):
    """Each row of a band runs leftwards from the diagonal."""
    rows = band[0]
    offsets = range(min(rows.shape))
    lower = sum(torch.diag(rows[offset:, offset], -offset) for offset in offsets)
    return lower + lower.tril(-1).mT


def through_band(A, fractions, features=None, at_zero=0.0):
    band, basis, features = reduced(A, features)
    out, rows = torch.full_like(A, torch.nan), band.shape[1]
    native.sum_inverses(band, fractions, out[:, :rows, :rows])
    native.restore_from_band(out, rows, at_zero, basis, features)
    return out


def summed(A, fractions):
    A, eye = A.double(), torch.eye(A.shape[-1], dtype=torch.float64)
    constant, shifts, weights, imaginary_shifts, complex_weights = fractions
    poles = zip(
        [*shifts, *(1j * shift for shift in imaginary_shifts)],
        [*weights, *complex_weights],
        strict=True,
    )
    return constant * eye + sum((w * torch.linalg.inv(A + s * eye)).real for s, w in poles)


def rounding(dtype):
    return 50 * torch.finfo(dtype).eps


@every_instruction_set
@both_dtypes
@pytest.mark.parametrize("n", SIZES)
def test_the_band_has_the_eigenvalues_and_the_basis_brings_the_matrix_back(n, dtype):
    A = sample(n, dtype)
    band, basis, features = reduced(A)
    expected = scipy.linalg.eigvalsh(A[0].double().numpy())
    assert np.abs(scipy.linalg.eigvalsh(dense(band).numpy()) - expected).max() <= rounding(dtype)
    out = dense(band)[None].to(dtype).tril()
    native.restore_from_band(out, n, 0.0, basis, features)
    assert truth.error(out, A.double()) <= rounding(dtype) and torch.equal(out, out.mT)


@every_instruction_set
@both_dtypes
@pytest.mark.parametrize("n", SIZES)
def test_a_sum_of_inverses(n, dtype):
    A = sample(n, dtype)
    assert truth.error(through_band(A, FRACTIONS), summed(A, FRACTIONS)) <= 4 * rounding(dtype)


@every_instruction_set
@both_dtypes
@pytest.mark.parametrize("n", SIZES)
def test_the_derivative_of_a_sum_of_inverses(n, dtype):
    A, E = sample(n, dtype), sample(n, dtype)
    shifts, weights = np.linspace(1, 5, 9).tolist(), [1.0, -0.5, 2.0] * 3
    inverses = (torch.linalg.inv(A.double() + shift * torch.eye(n)) for shift in shifts)
    expected = sum(w * R @ E.double() @ R for w, R in zip(weights, inverses, strict=True))
    band, basis, _ = reduced(A)
    native.change_basis(E, n, basis, to_band=True)
    native.solve_both_sides(band, shifts, weights, E)
    native.change_basis(E, n, basis, to_band=False)
    assert truth.error(E, expected) <= rounding(dtype) and torch.equal(E, E.mT)


@every_instruction_set
@pytest.mark.parametrize("count", [1, 3, 8, 9, 40])
def test_any_number_of_poles(count):
    A = sample(70, torch.float64)
    fractions = PartialFractions(0.0, np.linspace(1, 5, count).tolist(), [1.0] * count)
    assert truth.error(through_band(A, fractions), summed(A, fractions)) <= 1e-14


@every_instruction_set
@pytest.mark.parametrize("n", SIZES)
def test_eigenvalues_are_counted(n):
    band, *_ = reduced(sample(n, torch.float64))
    values, points = np.linalg.eigvalsh(dense(band).numpy()), np.linspace(-0.3, 1, 37)
    expected = [int((values <= point).sum()) for point in points]
    assert native.count_eigenvalues(band, points.tolist()) == expected


@every_instruction_set
@both_dtypes
@pytest.mark.parametrize("rank", [1, 20, 100])
def test_the_reduction_stops_soon_after_the_rank(rank, dtype):
    X = torch.randn(1, 400, rank, dtype=torch.float64)
    A = (X @ X.mT / (2 * (X @ X.mT).norm())).to(dtype)
    assert rank <= reduced(A)[0].shape[1] <= 1.1 * rank + 64
    fractions = PartialFractions(0.0, [0.5], [1.0])
    found = through_band(A, fractions, at_zero=2.0)
    assert truth.error(found, summed(A, fractions)) <= rounding(dtype)


@every_instruction_set
@both_dtypes
def test_features_that_are_left_out_get_the_value_at_zero(dtype):
    A, features = sample(90, dtype), [i for i in range(90) if i % 3]
    A[:, ::3] = A[..., ::3] = 0
    fractions = PartialFractions(0.0, [2.0], [1.0])
    found = through_band(A, fractions, features, at_zero=0.5)
    assert truth.error(found, summed(A, fractions)) <= rounding(dtype)
    assert torch.equal(found[0, ::3], 0.5 * torch.eye(90, dtype=dtype)[::3])


@every_instruction_set
@both_dtypes
@pytest.mark.parametrize("n", [40, 301, 530])
def test_the_same_bits_at_any_thread_count(n, dtype):
    A = sample(n, dtype)
    with threads(1):
        expected = through_band(A, FRACTIONS)
    for count in (2, 3, 7):
        with threads(count):
            assert torch.equal(through_band(A, FRACTIONS), expected)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="only x86 flushes them")
@pytest.mark.parametrize("flushes", [False, True])
def test_denormal_numbers_are_flushed_only_inside(flushes):
    X = torch.full((1, 200, 200), 2.0**-70)
    square = native.multiply(torch.empty_like(X), X, X, flushes=flushes)
    assert (square == (0 if flushes else 200 * 2.0**-140)).all()
    assert math.ldexp(1.0, -1060) * 2 > 0


@pytest.mark.parametrize("features", [[], [1, 0], [1, 1], [0, 8]])
def test_features_that_do_not_fit_are_refused(features):
    with pytest.raises(ValueError):
        reduced(sample(8, torch.float32), features)


def test_tensors_that_do_not_fit_are_refused():
    A = sample(40, torch.float32)
    band, basis, features = reduced(A)
    for call in [
        lambda: native.restore_from_band(A, 41, 0.0, basis, features),
        lambda: native.restore_from_band(A, 40, 0.0, basis[..., 1:], features),
        lambda: native.restore_from_band(A.double(), 40, 0.0, basis, features),
        lambda: native.restore_from_band(sample(39, torch.float32), 39, 0.0, basis, features),
        lambda: native.sum_inverses(band, FRACTIONS, A[:, 1:, 1:]),
        lambda: native.sum_inverses(band, FRACTIONS._replace(weights=[1.0]), A),
        lambda: native.sum_inverses(band, PartialFractions(1.0, [], []), A),
        lambda: native.solve_both_sides(band, [1.0], [], A),
        lambda: native.solve_both_sides(band[:, 1:], [1.0], [1.0], A),
        lambda: native.count_eigenvalues(band[..., 1:].contiguous(), [0.0]),
        lambda: native.count_eigenvalues(band.float(), [0.0]),
    ]:
        with pytest.raises((ValueError, TypeError)):
            call()
