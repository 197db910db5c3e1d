"""Runs `orthogonalize` on an accelerator, by steps that cannot take a singular value too high.

So no filter follows them, and nothing waits.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from matrl_schedules.checks.spectral_norm import MAX_NORM
from matrl_schedules.hardware import has_fast_bfloat16
from matrl_schedules.runners.orthogonalize import may_be_coarse
from matrl_schedules.stable import Quintic, StableSchedule

# bfloat16 rounds a number by at most this share of it.
_ROUNDING = 2.0**-8
# The input is rounded twice on its way to a Frobenius norm of 1.
HIGHEST_INPUT = 1 + 2 * _ROUNDING
# A step's highest value is looked for on this many points.
_POINTS = 2000


def highest_after(step: Quintic, highest: float) -> float:
    """A bound on the singular values that the step leaves of any up to `highest`.

    It rounds m, T = b m + c m^2 and X h, where h = a + T. To first order, with every rounding at
    its worst, that adds x (|m h'| + |T| + |h|) roundings to a singular value x.
    """
    x = np.linspace(0, highest, _POINTS)
    m = x * x
    T = m * (step.b + step.c * m)
    h, slope = np.abs(step.a + T), np.abs(m * (step.b + 2 * step.c * m))
    return float((x * (h + _ROUNDING * (slope + np.abs(T) + h))).max())


@functools.lru_cache(maxsize=64)
def is_bounded(schedule: StableSchedule) -> bool:
    """Whether no input's result can have a spectral norm above MAX_NORM."""
    highest = HIGHEST_INPUT
    with np.errstate(all="ignore"):
        for step in schedule.polar:
            highest = highest_after(step, highest)
    return highest <= MAX_NORM


def compute(schedule: StableSchedule, G: Tensor) -> Tensor:
    """Zeros give zeros, and a member that is not finite gives NaN."""
    (rows, columns), real = G.shape[-2:], G.real.dtype
    is_coarse = may_be_coarse(min(rows, columns), is_complex=G.is_complex())
    dtype = torch.bfloat16 if is_coarse and has_fast_bfloat16(G.device) else G.dtype
    # With a largest entry of 1, no square overflows, and only a zero matrix has a norm below 1.
    largest = torch.linalg.vector_norm(G, math.inf, (1, 2), keepdim=True)
    X = torch.div(
        G, largest.clamp_(min=torch.finfo(real).tiny), out=torch.empty_like(G, dtype=dtype)
    )
    X.div_(torch.linalg.vector_norm(X, 2, (1, 2), keepdim=True, dtype=G.dtype).clamp_(min=1))
    for step in schedule.polar:
        m = torch.bmm(X, X.mH) if rows < columns else torch.bmm(X.mH, X)
        T = torch.baddbmm(m, m, m, beta=step.b, alpha=step.c)
        X = torch.baddbmm(X, *((T, X) if rows < columns else (X, T)), beta=step.a)
    return X
