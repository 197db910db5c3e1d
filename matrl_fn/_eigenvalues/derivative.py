"""The first derivative of f(A) along E is V (F o V^H E V) V^H (Daleckii and Krein).

V holds the eigenvectors, o multiplies entry by entry, and F_ij = (f(w_i) - f(w_j)) / (w_i - w_j).
"""

from collections.abc import Callable

import torch
from torch import Tensor

from matrl_fn._answer import Saved
from matrl_fn._eigenvalues.lifting import Lifting
from matrl_fn._inputs.request import Request
from matrl_schedules.backends import native_direct
from matrl_schedules.backends.hermitian import hermitian_part
from matrl_schedules.backends.native_direct import plain_layout
from matrl_schedules.precision import times
from matrl_schedules.scalars import Scalar, Table


def along(rows: Tensor, values: Tensor, f: Scalar | Table, E: Tensor) -> Tensor:
    """`rows` are the eigenvectors. The derivative is its own adjoint."""
    if native_direct.differentiates_faster(E):
        return native_direct.differentiate(plain_layout(rows), values, f, plain_layout(E))
    column = values[..., None].to(rows.real.dtype)
    slopes = f.slopes() if isinstance(f, Table) else f.slope(column, column.mT)
    return _in_eigenbasis(rows, E, lambda inside: inside.mul_(slopes))


def _in_eigenbasis(rows: Tensor, E: Tensor, change: Callable[[Tensor], Tensor]) -> Tensor:
    V = rows.mT
    return times(V, change(times(V.mH, hermitian_part(E), V)), V.mH)


def from_eigensystem(
    saved: Saved, E: Tensor, request: Request, index: int, *, adjoint: bool
) -> Tensor:
    """Of a call's result number `index`, with all that its options did to the eigenvalues."""
    f, rows = request.function.scalars[index], saved.basis
    moved, lifting = moved_by(request, saved), Lifting.of(request, saved)
    # Only power 1 has a slope at zero, which `along` would keep.
    if moved is None and lifting is None and not (request.leaves_out and f.power == 1):
        return along(rows, saved.values, f, E)
    column = saved.values[..., None].to(rows.real.dtype)
    slopes = slopes_of(f, column, request)
    if moved is not None:
        slopes *= share_followed(column, moved[..., None].to(column.dtype))

    def change(inside: Tensor) -> Tensor:
        if lifting is None:
            return inside.mul_(slopes)
        if adjoint:
            return lifting.pulled(inside * slopes)
        return lifting.pushed(inside) * lifting.held(slopes)

    return _in_eigenbasis(rows, E, change)


def slopes_of(f: Scalar, column: Tensor, request: Request) -> Tensor:
    """The divided differences. Near eigenvalues that are left out, the function is constant."""
    slopes = f.slope(column, column.mT)
    return (
        slopes.masked_fill_((column == 0) & (column.mT == 0), 0.0) if request.leaves_out else slopes
    )


def moved_by(request: Request, saved: Saved) -> Tensor | None:
    """None where no eigenvalue was moved, or the request asks for a derivative that ignores it."""
    moved = saved.moved if request.may_move_eigenvalues else None
    return moved if moved is not None and moved.any() else None


def share_followed(values: Tensor, moved: Tensor) -> Tensor:
    """(u_i - u_j) / (w_i - w_j), for the true eigenvalues w and those that were used, u."""
    gap = values - values.mT
    share = torch.where(gap == 0, 0.0, gap / (gap + (moved - moved.mT)))
    return torch.where((moved == 0) & (moved.mT == 0), 1.0, share)
