"""The check of `orthogonalize`: that no singular value is too large."""

import math

import torch
from torch import Tensor

from matrl_schedules.backends import native
from matrl_schedules.backends.constants import Stream, gaussian_rows
from matrl_schedules.backends.executor import short_side
from matrl_schedules.backends.hermitian import frobenius
from matrl_schedules.backends.kernels import Kernels

MAX_NORM = 1.25
# What a schedule should stay under, rounding included. The check tells the two apart.
EXPECTED_NORM = 1.17
# The Gram matrix is formed in bfloat16, which moves a norm by less than 0.005.
FACTORED_BELOW = 1.23
_PROBES = 16
# 16 Gaussian probes give a direction less than this share of its mean square with chance 5e-6.
_LEAST_SHARE = 0.11
# The filter is this many degrees higher than a result within EXPECTED_NORM usually needs.
_SPARE_DEGREES = 1


def unbounded(X: Tensor, kernels: Kernels) -> list[int]:
    """The members whose spectral norm may exceed MAX_NORM. Synchronises with the host."""
    if native.serves(X) and kernels.tiled:
        # |X|_2 < c exactly if c^2 I - X^H X is positive definite, and so has a Cholesky factor.
        side = short_side(X)
        room = X.new_empty(len(X), side.shape[1], side.shape[1])
        native.multiply(
            room, side, side.mT, -1.0, (), FACTORED_BELOW**2, symmetric=True, coarse=True
        )
        if not native.factors_faster(room.shape[-1]):
            return kernels.factor(room).nan_unless_definite().isnan().nonzero()[:, 0].tolist()
        return [member for member, holds in enumerate(native.are_definite(room)) if not holds]
    return (~(upper_bounds(X) <= MAX_NORM)).nonzero()[:, 0].tolist()


def upper_bounds(X: Tensor) -> Tensor:
    """For each member, and never below EXPECTED_NORM. It does not synchronise.

    A Chebyshev polynomial in X^H X stays within 1 up to EXPECTED_NORM, and at MAX_NORM is so
    large that a single such direction would outweigh all others.
    """
    n = X.shape[-1]
    growth = math.acosh(2 * (MAX_NORM / EXPECTED_NORM) ** 2 - 1)
    degree = math.ceil(math.acosh(math.sqrt(n / _LEAST_SHARE)) / growth) + _SPARE_DEGREES
    previous = rows = gaussian_rows(_PROBES, X, Stream.SPECTRAL_NORM)
    single = len(X) == 1  # the unbatched kernels take transposes without copying them
    matrix, add_product = (X[0], torch.addmm) if single else (X, torch.baddbmm)
    if single:
        previous = rows = rows[0]
    for k in range(1, degree + 1):
        weight = min(k, 2)
        shifted = add_product(
            rows, rows @ matrix.mH, matrix, beta=-weight, alpha=2 * weight / EXPECTED_NORM**2
        )
        previous, rows = rows, shifted if k == 1 else shifted.sub_(previous)
    seen = frobenius(rows.to(torch.promote_types(rows.dtype, torch.float32))).reshape(-1)
    highest = (seen / math.sqrt(_LEAST_SHARE * _PROBES)).clamp(min=1)
    return EXPECTED_NORM * (highest.acosh() / (2 * degree)).cosh()
