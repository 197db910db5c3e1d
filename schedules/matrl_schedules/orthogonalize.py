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
EXPECTED_NORM = 1.17
# The smallest singular value, over the Frobenius norm, that torch's five steps lift to 0.88.
REACH = 0.00205
# Dividing by ||X^H X||_F^(1/2) instead of ||X||_F lifts the singular values by a gain, free of
# charge. Each rung of gain has its own schedule, and all are tuned at once.
RUNGS = (1.0, 1.35, 1.8, 2.4, 3.5)

_PROBES = 16
# 16 Gaussian probes give a direction less than this share of its mean square with chance 1e-6.
_LEAST_SHARE = 0.09


@dataclass(frozen=True)
class Scaled:
    """Matrices with spectral norm at most 1, their Gram matrices, and the least gain."""

    matrices: Tensor
    grams: Tensor
    gain: Tensor


def rung(gain: float) -> int:
    return max(0, sum(gain >= least for least in RUNGS) - 1)


def scale(G: Tensor, norms: Tensor, schedule: Schedule) -> Scaled:
    """Only the schedule's precision and kernels matter, which all rungs share."""
    dtype = torch.bfloat16 if schedule.precision == "bfloat16" and not G.is_complex() else G.dtype
    tiny = torch.finfo(norms.dtype).tiny
    X = (G / norms.clamp(min=tiny)[:, None, None]).to(dtype)
    side = short_side(X)
    grams = schedule.kernels.hermitian_product(side, side)
    size = frobenius(grams.to(G.dtype))
    gain = torch.where(size > 0, size.rsqrt(), RUNGS[-1])
    # Rounded first, so that X and its Gram matrix are scaled by the same number.
    factor = gain.to(X.real.dtype)[:, None, None]
    return Scaled(X.mul_(factor), grams.mul_(factor.to(gain.dtype).square()), gain.min())


def compute(schedule: Schedule, scaled: Scaled) -> Tensor:
    """Consumes `scaled`."""
    executor = Executor(schedule.kernels, hermitian_input=False)
    ((factor, X),) = executor.run(schedule.program, scaled.matrices, scaled.grams)
    return X if factor == 1 else X.mul_(factor)


def is_bounded(X: Tensor) -> Tensor:
    """Whether each spectral norm is at most MAX_NORM.

    A Chebyshev polynomial in X^H X stays within 1 up to EXPECTED_NORM, and at MAX_NORM is so
    large that a single such direction would outweigh all others.
    """
    tall = short_side(X).mH
    n = tall.shape[-1]
    growth = math.acosh(2 * (MAX_NORM / EXPECTED_NORM) ** 2 - 1)
    degree = math.ceil(math.acosh(math.sqrt((n + 4) * 1.5 / _LEAST_SHARE)) / growth)
    previous = rows = gaussian_rows(_PROBES, tall, seed=2)
    for k in range(degree):
        shifted = torch.baddbmm(rows, rows @ tall.mH, tall, beta=-1, alpha=2 / EXPECTED_NORM**2)
        previous, rows = rows, shifted if k == 0 else 2 * shifted - previous
    seen = frobenius(rows.to(torch.promote_types(rows.dtype, torch.float32)))
    return seen <= math.cosh(degree * growth) * math.sqrt(_LEAST_SHARE * _PROBES)
