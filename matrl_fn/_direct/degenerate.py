"""Eigenvalues near or below zero: which are rounding, which are errors and which are just small."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from matrl_fn._direct import decompose
from matrl_fn._inputs.dtypes import TRAITS
from matrl_fn._inputs.request import Request
from matrl_schedules.backends.hermitian import diagonal
from matrl_schedules.precision import doubled

Namer = Callable[[int], str]


def _epsilons(dtype: torch.dtype) -> tuple[float, float]:
    """Of the arithmetic, and of the input where that is coarser."""
    precision = TRAITS[dtype]
    work = TRAITS[precision.work].epsilon
    return work, precision.epsilon if precision.epsilon > work else 0.0


def negligible(dtype: torch.dtype, n: int) -> float:
    """Negative eigenvalues up to this share of the largest count as zero."""
    work, coarse = _epsilons(dtype)
    return 16 * math.sqrt(n) * work + 2 * coarse


@functools.cache
def doubtful(dtype: torch.dtype) -> float:
    """Eigenvalues below this share of the largest need a closer look before they are inverted."""
    work, coarse = _epsilons(dtype)
    return 64 * work + coarse / 2


def damp(values: Tensor, request: Request, dtype: torch.dtype, name: Namer) -> Tensor:
    """Eigenvalues of A + damping I, where A's negatives at the rounding level count as zero."""
    level = negligible(dtype, values.shape[-1]) * values.abs().amax(-1, keepdim=True)
    damped = torch.where(values < -level, values, values.clamp(min=0)) + request.damping
    if request.function.family != "root":
        return damped if request.damping else values
    negative = (damped < -level)[:, 0].nonzero()[:, 0].tolist()
    if negative:
        lowest = float(values[negative[0], 0])
        raise torch.linalg.LinAlgError(
            f"{request.function.name}: {name(negative[0])} has a negative eigenvalue, "
            f"{lowest:.6g}, so it has no real root. Check how it was built, or pass damping "
            f"above {-lowest:.3g}."
        )
    return damped.clamp(min=0)


def is_graded(A: Tensor) -> Tensor:
    """Whether the features' units differ so much that double precision would see more."""
    sizes = diagonal(A).abs()
    return sizes.amax(-1) > 1e3 * torch.where(sizes > 0, sizes, torch.inf).amin(-1)


def _nullity(A: Tensor, request: Request, dtype: torch.dtype) -> Tensor:
    """How many eigenvalues are zero to the input's precision, whatever the features' units."""
    # Ruiz's equilibration: a unit diagonal for a definite matrix, and defined for any other.
    for _ in range(12):
        largest = A.abs().amax(-1)
        weights = torch.where(largest > 0, largest.rsqrt(), 1.0)
        A = A * weights[..., None] * weights[..., None, :]
    values = decompose.eigh(A).values
    work, coarse = _epsilons(dtype)
    # In double precision the decomposition's own rounding is as large as the input's.
    share = 10 * work + 4 * A.shape[-1] * torch.finfo(torch.float64).eps
    if request.function.inverts:
        share += coarse / 2
    level = share * values.square().mean(-1, keepdim=True).sqrt()
    return ((values if request.function.family == "root" else values.abs()) <= level).sum(-1)


def decompose_closely(
    A: Tensor, request: Request, dtype: torch.dtype, name: Namer
) -> tuple[Tensor, Tensor]:
    """Damped eigenvalues and rows of eigenvectors in double precision, with exact zeros."""
    A, n = doubled(A), A.shape[-1]
    values, rows, _ = decompose.eigh(A)
    values = damp(values, request, dtype, name)
    if request.damping:
        nullity = torch.zeros(len(A), dtype=torch.long, device=A.device)
    else:
        nullity = _nullity(A, request, dtype)
    singular = nullity.nonzero()[:, 0].tolist()
    if singular and request.function.inverts and not request.pseudo:
        raise torch.linalg.LinAlgError(
            f"{request.function.name}: {name(singular[0])} is singular to the precision of "
            f"{dtype} (rank {n - int(nullity[singular[0]])} of {n}). Pass damping > 0 to add "
            "that to every eigenvalue, or pseudo=True to leave the null space out."
        )
    order = values if request.function.family == "root" else values.abs()
    values = values.masked_fill(order.argsort(stable=True).argsort() < nullity[:, None], 0.0)

    # The singular values of a Cholesky factor keep twice the digits of a small eigenvalue.
    damped = A.clone()
    diagonal(damped).add_(request.damping)
    factor, failed = torch.linalg.cholesky_ex(damped)
    definite = (failed == 0) & (nullity == 0) & is_graded(A)
    if definite.any():
        left, roots, _ = decompose.svd(factor[definite])
        values[definite], rows[definite] = roots.square().clamp(min=request.damping), left.mT
    return values, rows
