"""Reading a matrix against its transpose, in tiles that stay in the processor's cache."""

from collections.abc import Iterator

import torch
from torch import Tensor

from matrl_schedules.backends.constants import identity_like

_TILE = 256
# Up to this size, adding a whole identity matrix is faster than walking the diagonals.
SMALL = 64
# Up to this many entries, a norm on a CPU is one sum. An accelerator sums as a tree at any size.
_ONE_SUM = 1 << 14


def _tiles(A: Tensor) -> Iterator[tuple[slice, slice]]:
    n = A.shape[-1]
    for row in range(0, n, _TILE):
        for column in range(0, row + 1, _TILE):
            yield slice(row, row + _TILE), slice(column, column + _TILE)


def _is_tiled(A: Tensor) -> bool:
    return A.shape[-1] >= 2 * _TILE and A.is_cpu


def is_hermitian(A: Tensor) -> bool:
    """Whether it is exactly Hermitian. A host synchronisation."""
    if not _is_tiled(A):
        return torch.equal(A, A.mH)
    return all(torch.equal(A[..., i, j], A[..., j, i].mH) for i, j in _tiles(A))


def plus_adjoint(A: Tensor, out: Tensor | None = None) -> Tensor:
    """A + A^H, contiguous."""
    if out is None:
        out = torch.empty_like(A, memory_format=torch.contiguous_format)
    if not _is_tiled(A):
        return torch.add(A, A.mH, out=out)
    for i, j in _tiles(A):
        tile = torch.add(A[..., i, j], A[..., j, i].mH, out=out[..., i, j])
        if i != j:
            out[..., j, i] = tile.mH
    return out


def hermitian_part(A: Tensor) -> Tensor:
    return plus_adjoint(A).mul_(0.5)


def diagonal(A: Tensor) -> Tensor:
    return A.diagonal(0, -2, -1)


def shift_(A: Tensor, amount: float) -> Tensor:
    """Add a multiple of the identity, in place."""
    if A.shape[-1] <= SMALL:
        return A.add_(identity_like(A), alpha=amount)
    diagonal(A).add_(amount)
    return A


def frobenius(A: Tensor) -> Tensor:
    """The Frobenius norm of each matrix."""
    if A.is_complex() and A.is_cpu and not A.requires_grad:
        # torch takes each complex entry's size first, which is ten times slower.
        A = torch.view_as_real(A.resolve_conj()).flatten(-2)
    if A.shape[-1] * A.shape[-2] <= _ONE_SUM or not A.is_cpu:
        return torch.linalg.vector_norm(A, dim=(-2, -1))
    # Row by row is threaded, and loses less to rounding than one long sum.
    return torch.linalg.vector_norm(torch.linalg.vector_norm(A, dim=-1), dim=-1)


def from_lower(A: Tensor) -> Tensor:
    """The Hermitian matrix that the lower triangle stands for.

    Where the triangles differ only by the entries' rounding, this one is read, as eigh reads it.
    """
    below = A.tril(-1)
    if not A.is_complex():
        return A.tril() + below.mT
    whole = below + below.mH
    whole.diagonal(0, -2, -1).copy_(A.diagonal(0, -2, -1).real)
    return whole
