"""The check of `orthogonalize`: that no singular value is too large."""

import math

import torch
from torch import Tensor

from matrl_schedules.backends.hermitian import frobenius
from matrl_schedules.backends.probes import Stream, gaussian_rows

MAX_NORM = 1.25
# What a schedule should stay under; the check tells the two apart.
EXPECTED_NORM = 1.15
_PROBES = 16
# 16 Gaussian probes give a direction less than this share of its mean square with chance 5e-6.
_LEAST_SHARE = 0.11


def unbounded(X: Tensor) -> Tensor:
    """The members whose spectral norm may exceed MAX_NORM. Synchronises with the host.

    A Chebyshev polynomial in X^H X stays within 1 up to EXPECTED_NORM, and at MAX_NORM is so
    large that a single such direction would outweigh all others.
    """
    n = X.shape[-1]
    growth = math.acosh(2 * (MAX_NORM / EXPECTED_NORM) ** 2 - 1)
    # The polynomial's mean square is near 1/2 on most spectra, and 1 at worst.
    degree = math.ceil(math.acosh(math.sqrt((n + 4) / 2 / _LEAST_SHARE)) / growth)
    previous = rows = gaussian_rows(_PROBES, X, Stream.SPECTRAL_NORM)
    single = len(X) == 1  # the unbatched kernels take transposes without copying them
    matrix, add_product = (X[0], torch.addmm) if single else (X, torch.baddbmm)
    if single:
        previous = rows = rows[0]
    for k in range(1, degree + 3):
        weight = min(k, 2)
        shifted = add_product(
            rows, rows @ matrix.mH, matrix, beta=-weight, alpha=2 * weight / EXPECTED_NORM**2
        )
        previous, rows = rows, shifted if k == 1 else shifted.sub_(previous)
        if k >= degree:
            seen = frobenius(rows.to(torch.promote_types(rows.dtype, torch.float32))).reshape(-1)
            limit = math.cosh(k * growth) * math.sqrt(_LEAST_SHARE * _PROBES)
            failed = (~(seen <= limit)).nonzero()[:, 0]
            if not len(failed):
                break
    return failed
