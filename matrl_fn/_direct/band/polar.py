"""The polar factors of one matrix, as U = A (A^T A)^(-1/2) and H = U^T A.

The Gram matrix has the square of A's condition, so it and its root are in float64.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from matrl_fn._direct.band import spectrum, symmetric
from matrl_fn._direct.band.reduction import Reduced, Scaled
from matrl_fn._inputs.request import Request
from matrl_schedules.backends import native
from matrl_schedules.scalars import Scalar

_DOUBLE_EPSILON = torch.finfo(torch.float64).eps
# One Newton-Schulz step squares a loss of orthogonality, so up to this loss it restores float32's.
_MOST_LOSS = 1e-3
# A loss within this many epsilons needs no such step.
_HARMLESS_EPSILONS = 8
# The product with the root magnifies rounding by the rms singular value times the rms of their
# inverses. Up to this factor, it errs no more in float32 than an SVD does.
_MOST_CANCELLATION = 3
# A is converted to float64 in slices of this many rows, which saves a copy of all of it.
_SLICE = 512


def evaluate(scaled: Scaled, request: Request, outs: list[Tensor]) -> bool:
    """Fills `outs` with U and H, unless the matrix is too nearly singular."""
    A, (U, H) = scaled.matrix, outs
    is_wide, n = A.shape[-2] < A.shape[-1], min(A.shape[-2:])
    gram = native.new_empty(A.new_empty(0, dtype=torch.float64), (1, n, n))
    for start, part in _slices(A.mT if is_wide else A):
        native.multiply(gram, part.mT, part, terms=[(1.0, gram)] if start else [], symmetric=True)
    # The Gram matrix's rounding also turns U, which no step mends. That is less than the SVD's
    # rounding does in float32, but not in float64.
    most_loss = request.tol if A.dtype == torch.float64 else _MOST_LOSS
    norm = native.norm(gram)
    if not symmetric.may_be_above(gram, _DOUBLE_EPSILON / most_loss * norm / n**0.5):
        return False
    reduced = Reduced.of(Scaled(gram, norm), list(range(n)))
    low, high = spectrum.lowest(reduced.band).outer, spectrum.largest(reduced.band).outer
    if reduced.rows < n or _DOUBLE_EPSILON * high > most_loss * low:
        return False
    interval, root = symmetric.Interval(low, high, (low, high)), gram
    if not symmetric.write(Scalar("power", -0.5), reduced, interval, request.tol, A.dtype, root):
        return False
    root_norm = native.norm(root)
    # The Gram matrix's rounding, times at least the rms eigenvalue of its inverse.
    loss = _DOUBLE_EPSILON * high * root_norm * (reduced.unit / low / n) ** 0.5
    del reduced, gram

    if scaled.norm * root_norm / n <= _MOST_CANCELLATION:
        root = root.to(A.dtype)
    _times_root(A, root, U)
    del root
    if loss > _HARMLESS_EPSILONS * torch.finfo(A.dtype).eps:
        _newton_schulz(U, is_wide=is_wide)
    native.multiply(H, U.mT, A, symmetric=True)
    if scaled.unit != 1:
        H.mul_(scaled.unit)
    return True


def _slices(tall: Tensor) -> Iterator[tuple[int, Tensor]]:
    for start in range(0, tall.shape[1], _SLICE):
        yield start, tall[:, start : start + _SLICE].double()


def _times_root(A: Tensor, root: Tensor, U: Tensor) -> None:
    """Fills U with the product, on A's shorter side and in the root's dtype."""
    is_wide = A.shape[-2] < A.shape[-1]
    if root.dtype == A.dtype:
        native.multiply(U, *((root, A) if is_wide else (A, root)))
        return
    for start, part in _slices(A.mT if is_wide else A):
        rows = slice(start, start + _SLICE)
        target, factors = (U[..., rows], (root, part.mT)) if is_wide else (U[:, rows], (part, root))
        target.copy_(native.multiply(root.new_empty(target.shape), *factors))


def _newton_schulz(U: Tensor, *, is_wide: bool) -> None:
    """U becomes U + U (I - U^T U) / 2."""
    tall, n = U.mT if is_wide else U, min(U.shape[-2:])
    step = native.multiply(U.new_empty(1, n, n), tall.mT, tall, -0.5, shift=0.5, symmetric=True)
    before = U.clone()
    native.multiply(U, *((step, before) if is_wide else (before, step)), terms=[(1.0, before)])
