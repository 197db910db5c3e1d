"""Replacements for the CPU kernels of Cholesky factors, inverses and solves, on batches.

As in decompositions.py, each returns what torch's own kernel would, or None where that one should
run. That includes every batch in which LAPACK might fail, so `info` is zeros here, and every error
is torch's.
"""

import math

import torch
from torch import Tensor

from matrl_schedules.backends import native, native_direct
from matrl_schedules.backends.native_general import Solve, solve
from matrl_schedules.torch_internals import solve_factors_transpose

# Below this many members, torch has finished before Python could call a kernel.
_LEAST_MEMBERS = 128
# A member counts once more for each so many entries.
_ENTRIES_A_MEMBER = 32
# A group of lanes costs as much half full as full.
_LEAST_IN_LANES = 8


def _wins(A: Tensor) -> bool:
    """The quickest tests come first, since a small call would feel each of the others."""
    if (entries := A.numel()) <= _LEAST_MEMBERS or A.ndim < 2:
        return False
    *_, rows, n = A.shape
    count = entries // (rows * n)
    if count < _LEAST_IN_LANES or count + entries // _ENTRIES_A_MEMBER < _LEAST_MEMBERS:
        return False
    return rows == n and native_direct.serves(A) and n <= native.reach().solves


def _fits(A: Tensor, B: Tensor) -> bool:
    """Whether B holds a few right sides for each member of A, or the same ones for several."""
    if not (2 <= B.ndim <= A.ndim and B.numel() and B.dtype == A.dtype and native_direct.serves(B)):
        return False
    batches = zip(reversed(A.shape[:-2]), reversed(B.shape[:-2]), strict=False)
    is_few = B.shape[-1] <= native.reach().solves
    return is_few and B.shape[-2] == A.shape[-1] and all(own in (1, full) for full, own in batches)


def _stack(X: Tensor) -> Tensor:
    """Each member is left as it is if it lies by rows or by columns, as every result does."""
    X = X if X.ndim == 3 else X.reshape(-1, *X.shape[-2:])
    _, rows, columns = X.shape
    return X if X.stride()[1:] in ((columns, 1), (1, rows)) else X.contiguous()


def _by_columns(A: Tensor, rows: int, columns: int) -> Tensor:
    """A result in LAPACK's layout. It is no view, since torch's own are none."""
    *batch, _, _ = A.shape
    steps = [rows * columns * math.prod(batch[place + 1 :]) for place in range(len(batch))]
    return A.new_empty_strided((*batch, rows, columns), (*steps, 1, rows))


def _no_errors(A: Tensor) -> Tensor:
    return A.new_zeros(A.shape[:-2], dtype=torch.int32)


def _sides(A: Tensor, B: Tensor) -> Tensor:
    B = B.resolve_conj().resolve_neg() if B.is_conj() or B.is_neg() else B
    return _stack(B if B.shape[:-1] == A.shape[:-1] else B.expand(*A.shape[:-1], B.shape[-1]))


def _of_square(kind: Solve, A: Tensor, *, upper: bool = False) -> Tensor | None:
    if not _wins(A):
        return None
    X = _by_columns(A, *A.shape[-2:])
    return X if solve(kind, _stack(A), None, _stack(X), upper=upper) else None


def cholesky_ex(
    A: Tensor, *, upper: bool = False, check_errors: bool = False
) -> tuple[Tensor, Tensor] | None:
    L = _of_square("cholesky", A, upper=upper)
    return None if L is None else (L, _no_errors(A))


def cholesky_inverse(L: Tensor, upper: bool = False) -> Tensor | None:  # noqa: FBT001, FBT002
    return _of_square("cholesky solve", L, upper=upper)


def inv_ex(A: Tensor, *, check_errors: bool = False) -> tuple[Tensor, Tensor] | None:
    X = _of_square("lu", A)
    return None if X is None else (X, _no_errors(A))


def cholesky_solve(B: Tensor, L: Tensor, upper: bool = False) -> Tensor | None:  # noqa: FBT001, FBT002
    if not (_wins(L) and _fits(L, B)):
        return None
    X = _by_columns(L, *B.shape[-2:])
    return X if solve("cholesky solve", _stack(L), _sides(L, B), _stack(X), upper=upper) else None


def solve_triangular(
    A: Tensor, B: Tensor, *, upper: bool, left: bool = True, unitriangular: bool = False
) -> Tensor | None:
    # torch hands this operator a pending conjugation, and then picks another layout.
    if not _wins(A) or B.ndim < 2 or A.is_conj() or A.is_neg() or not _fits(A, B if left else B.mT):
        return None
    X = out = _by_columns(A, *B.shape[-2:])
    if not left:
        # X A = B is A^T X^T = B^T.
        A, B, X, upper = A.mT, B.mT, X.mT, not upper
    given = _stack(A), _sides(A, B), _stack(X)
    return out if solve("triangular", *given, upper=upper, unit_diagonal=unitriangular) else None


def solve_ex(
    A: Tensor, B: Tensor, *, left: bool = True, check_errors: bool = False
) -> tuple[Tensor, Tensor, Tensor, Tensor] | None:
    """The solution, and the factors and pivots that its backward pass takes."""
    if not (left and _wins(A)):
        return None
    is_vector = B.ndim == 1 or B.shape == A.shape[:-1]
    if not _fits(A, B := B[..., None] if is_vector else B):
        return None
    X, LU = _by_columns(A, *B.shape[-2:]), _by_columns(A, *A.shape[-2:])
    pivots, stack = A.new_empty(A.shape[:-1], dtype=torch.int32), _stack(A)
    kept = _stack(LU), pivots.view(len(stack), -1)
    if not solve("lu", stack, _sides(A, B), _stack(X), factors=kept):
        return None
    is_transposed = solve_factors_transpose() and A.is_contiguous() and not A.is_complex()
    if is_transposed and not solve("lu", stack.mT, None, None, factors=kept):
        return None
    if is_vector:
        # torch lays a batch of vectors out as one matrix.
        X = X[..., 0] if A.ndim == 2 else X[..., 0].mT.contiguous().mT
    return X.detach() if is_vector else X, LU, pivots, _no_errors(A)
