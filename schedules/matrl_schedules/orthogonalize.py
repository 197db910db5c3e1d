"""Runs Muon's approximate polar factor, and checks its spectral norm."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from matrl_schedules.executor import Executor, short_side
from matrl_schedules.hermitian import frobenius
from matrl_schedules.probes import gaussian_rows
from matrl_schedules.schedule import Schedule

MAX_NORM = 1.25
# What a schedule should stay under; the check tells the two apart.
EXPECTED_NORM = 1.15
# Lifting singular values from this share of the Frobenius norm brings them as near to 1, on the
# whole, as torch's five steps do.
REACH = 0.00195
# Dividing by ||(X^H X)^2||_F^(1/4) instead of ||X||_F lifts them by a gain, at no cost: the first
# step needs that square anyway. Each rung of gain has its own schedule; all are tuned at once.
RUNGS = (1.0, 1.4, 1.9, 2.5, 3.6, 6.5)

_PIECE = 1 << 18
_PROBES = 16
# 16 Gaussian probes give a direction less than this share of its mean square with chance 5e-6.
_LEAST_SHARE = 0.11


@dataclass(frozen=True)
class Scaled:
    """Matrices with spectral norm at most 1, Gram matrices, their squares, and the least gain."""

    matrices: Tensor
    grams: Tensor
    squares: Tensor
    gain: Tensor


def may_be_coarse(n: int, is_complex: bool) -> bool:
    """In a small matrix bfloat16's errors do not average out, and it saves no time."""
    return n >= 64 and not is_complex


def rung(gain: float) -> int:
    return max(0, sum(gain >= least for least in RUNGS) - 1)


def scale(G: Tensor, norms: Tensor, schedule: Schedule) -> Scaled:
    """Only the schedule's precision and kernels matter, which all rungs share."""
    dtype = torch.bfloat16 if schedule.precision == "bfloat16" and not G.is_complex() else G.dtype
    tiny = torch.finfo(norms.dtype).tiny
    X, divisor = torch.empty_like(G, dtype=dtype), norms.clamp(min=tiny).view(-1, 1, 1)
    # On a CPU the quotient is formed before it is rounded; in pieces it stays in the cache.
    pieces = math.ceil(G.numel() / _PIECE) if G.is_cpu else 1
    for source, target in zip(G.chunk(pieces, -2), X.chunk(pieces, -2), strict=True):
        torch.div(source, divisor, out=target)
    side = short_side(X)
    grams = schedule.kernels.hermitian_product(side, side)
    squares = schedule.kernels.hermitian_product(grams, grams)
    size = frobenius(squares.to(G.dtype))
    gain = torch.where(size > 0, size.pow(-0.25), RUNGS[-1])
    # Rounded first, so that all three are scaled by powers of the same number.
    factor = gain.to(X.real.dtype).view(-1, 1, 1)
    square = factor.to(gain.dtype).square()
    X, grams, squares = X.mul_(factor), _times(grams, square), _times(squares, square.square())
    return Scaled(X, grams, squares, gain.min())


def _times(X: Tensor, factors: Tensor) -> Tensor:
    """In place. As a scalar, a lone float32 factor spares bfloat16 a conversion and back."""
    return X.mul_(factors.squeeze() if len(X) == 1 else factors)


def compute(schedule: Schedule, scaled: Scaled) -> Tensor:
    """Consumes `scaled`."""
    executor = Executor(schedule.kernels, hermitian_input=False)
    ((factor, X),) = executor.run(schedule.program, scaled.matrices, scaled.grams, scaled.squares)
    return X if factor == 1 else X.mul_(factor)


def unbounded(X: Tensor) -> Tensor:
    """The members whose spectral norm may exceed MAX_NORM. Synchronises with the host.

    A Chebyshev polynomial in X^H X stays within 1 up to EXPECTED_NORM, and at MAX_NORM is so
    large that a single such direction would outweigh all others.
    """
    n = X.shape[-1]
    growth = math.acosh(2 * (MAX_NORM / EXPECTED_NORM) ** 2 - 1)
    # The polynomial's mean square is near 1/2 on most spectra, and 1 at worst.
    degree = math.ceil(math.acosh(math.sqrt((n + 4) / 2 / _LEAST_SHARE)) / growth)
    previous = rows = gaussian_rows(_PROBES, X, seed=2)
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
