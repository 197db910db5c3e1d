"""Estimates a large matrix's eigenvalues from a few products, at a tenth of the cost of eigvalsh.

Block Lanczos finds the outlying eigenvalues themselves, and the density of the rest. It can miss a
lone eigenvalue near zero, so a factorisation looks for those, unless damping rules them out.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from matrl_schedules.backends.constants import Stream, gaussian_rows
from matrl_schedules.backends.kernels import Kernels
from matrl_schedules.functions import Function
from matrl_schedules.precision import doubled, times
from matrl_schedules.runners.on_torch import Batch
from matrl_tuner.search.minimax import Array

# So many steps, with a block of so many vectors, resolve the outliers that deflation could take.
_STEPS, _NARROW_BLOCK = 12, 16
# A larger matrix may have more outliers, so from this size the block is wider.
_WIDE_FROM, _WIDE_BLOCK = 1500, 32
# A few steps on the inverse are enough, since only eigenvalues that stand apart there matter.
_INVERSE_STEPS = 4
# This many of the eigenvalues nearest to zero are taken from those steps.
_LOWEST_KEPT = 4
# An end of the spectrum is approached as 1 / steps^2. So what is left is about 1.3 times what the
# last quarter of the steps gained, and this leaves some room.
_LEFT_OVER_GAINED = 1.5
# Damping that is within this factor of the lowest Ritz value leaves nothing to look for.
_NEAR_THE_FLOOR = 2
# A Ritz value has converged if its residual is below this share of its distance from the bulk.
_CONVERGED = 0.02
# It then stands for one eigenvalue, unless its estimated count is this or more.
_MOST_FOR_ONE = 4

Operator = Callable[[Tensor], Tensor]


class _Ritz(NamedTuple):
    """Ascending values, with how many eigenvalues each stands for, and the spectrum's two ends."""

    values: Array
    counts: Array
    lowest: float
    highest: float


def eigenvalues(function: Function, member: Batch) -> Array:
    """As `spectrum.eigenvalues`, for a batch of one. A singular or unfit matrix gets a zero."""
    n = member.matrices.shape[-1]
    if not member.size > 0:
        return np.zeros(n)
    kernels = Kernels.usual(n)
    if function.family != "polar":
        return _estimate(member, kernels, definite=function.semidefinite)
    side = member.normalised().mH
    squares = Batch(kernels.hermitian_product(side, side), None, torch.ones_like(member.size))
    return np.sqrt(_estimate(squares, kernels, definite=True).clip(min=0))


def _estimate(member: Batch, kernels: Kernels, *, definite: bool) -> Array:
    A, size = member.matrices, float(member.size)
    floor = 0.0 if member.damping is None else float(member.damping) / size
    block = _WIDE_BLOCK if A.shape[-1] >= _WIDE_FROM else _NARROW_BLOCK
    found = _lanczos(
        lambda rows: kernels.rows_times(rows, A).div_(size).add_(rows, alpha=floor),
        A,
        block,
        _STEPS,
    )
    values = _spread_out(found, A.shape[-1])
    values[-1] = found.highest
    if definite and found.values[0] <= _NEAR_THE_FLOOR * floor:
        values[0] = min(found.values[0], max(found.lowest, floor))
        return values
    nearest = _nearest_zero(member, kernels, definite=definite)
    if definite:
        values[: len(nearest)] = np.minimum(values[: len(nearest)], nearest)
        # Four steps on the inverse cannot place the edge of a dense bulk as well as twelve did.
        values[0] = min(values[0], max(found.lowest, values[0] / _NEAR_THE_FLOOR))
        return np.sort(values)
    # Inside a gap around zero, Ritz values stand for no eigenvalue.
    values[0] = found.lowest if found.values[0] < 0 else values[0]
    values = np.copysign(np.abs(values).clip(min=np.abs(nearest).max()), values)
    values[np.argsort(np.abs(values))[: len(nearest)]] = nearest
    return np.sort(values)


def _nearest_zero(member: Batch, kernels: Kernels, *, definite: bool) -> Array:
    """A few of those eigenvalues, nearest first. Zeros if the matrix cannot be factored."""
    if definite:
        factor = kernels.factor(member.normalised())

        def solve(rows: Tensor) -> Tensor:
            return factor.over(factor.over_adjoint(rows))
    else:
        # MPS cannot solve with an LU factor in every release of torch.
        A = member.normalised()
        packed, pivots, _ = torch.linalg.lu_factor_ex((A.cpu() if A.is_mps else A).mH)

        def solve(rows: Tensor) -> Tensor:
            return torch.linalg.lu_solve(packed, pivots, rows.to(packed), left=False).to(rows)

    try:
        inverses = _lanczos(solve, member.matrices, _NARROW_BLOCK, _INVERSE_STEPS).values
    except FloatingPointError:
        return np.zeros(_LOWEST_KEPT)
    return 1 / inverses[np.argsort(-np.abs(inverses))[:_LOWEST_KEPT]]


def _lanczos(apply: Operator, like: Tensor, block: int, steps: int) -> _Ritz:
    n = like.shape[-1]
    basis, images = (like.new_empty(block * steps, n) for _ in range(2))
    rows = noise = gaussian_rows(block, like, Stream.SPECTRUM)[0]
    for start in range(0, len(basis), block):
        # Where the matrix has few distinct eigenvalues, the images soon hold nothing new. Noise at
        # the level of their rounding then takes over, and further rounds make it orthogonal.
        rows = rows + noise.roll(start, -1) * (torch.finfo(like.dtype).eps * rows.abs().mean())
        rows = _outside(rows, basis[:start])
        for _ in range(2):
            rows = torch.linalg.qr(_outside(rows, basis[:start]).mH).Q.mH
        basis[start : start + block] = rows
        images[start : start + block] = rows = apply(basis[None, start : start + block])[0]
    projected = doubled(times(images, basis.mH).cpu())
    if not projected.isfinite().all():
        raise FloatingPointError("the products are not finite")
    values, vectors = torch.linalg.eigh(projected)
    beyond = _outside(rows, basis)
    last = vectors[-block:]
    residuals = (
        (last.conj() * (doubled(times(beyond, beyond.mH).cpu()) @ last)).real.sum(0).abs().sqrt()
    )
    # The start block's share of a Ritz vector is that of the eigenvalues that it stands for.
    counts = vectors[:block].abs().square().sum(0) * (n / block)
    is_one = (residuals < _CONVERGED * (values - values.median()).abs()) & (counts < _MOST_FOR_ONE)
    counts = torch.where(is_one, 1.0, counts.clamp(min=1))

    fewer = block * (steps - steps // 4)
    ends, earlier = values[[0, -1]], torch.linalg.eigvalsh(projected[:fewer, :fewer])[[0, -1]]
    return _Ritz(
        values.numpy(), counts.numpy(), *(ends + _LEFT_OVER_GAINED * (ends - earlier)).tolist()
    )


def _outside(rows: Tensor, basis: Tensor) -> Tensor:
    return rows - times(rows, basis.mH, basis)


def _spread_out(found: _Ritz, n: int) -> Array:
    """n values. The counts are trusted most at the ends, so they are summed from both."""
    counts = found.counts.copy()
    heavy = counts > np.median(counts)
    heavy |= not heavy.any()
    counts[heavy] *= (n - counts[~heavy].sum()) / counts[heavy].sum()
    places = np.searchsorted(np.cumsum(counts), np.arange(n) + 0.5)
    return found.values[places.clip(max=len(counts) - 1)]
