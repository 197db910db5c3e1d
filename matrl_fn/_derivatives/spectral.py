"""The derivative of a direct result, from its eigenvectors."""

import torch
from torch import Tensor

from matrl_fn._answer import Saved
from matrl_fn._derivatives.lifting import Lifting
from matrl_fn._derivatives.polar import Svd
from matrl_fn._inputs.request import Request
from matrl_schedules.backends import native_direct
from matrl_schedules.backends.hermitian import hermitian_part
from matrl_schedules.backends.native_direct import plain_layout
from matrl_schedules.precision import times
from matrl_schedules.scalars import Scalar


def from_spectrum(
    result: Tensor, saved: Saved, G: Tensor, request: Request, index: int, *, adjoint: bool
) -> Tensor:
    if request.function.family == "polar":
        if not index and native_direct.serves(G) and native_direct.lanes_win(G):
            rows, U, G = map(plain_layout, (saved.basis, result, G))
            return native_direct.differentiate_polar(rows, saved.values, U, G)
        svd = Svd.of(result, saved)
        return svd.of_h(G, adjoint=adjoint) if index else svd.of_u(G)
    f = request.function.scalars[index]
    moved, lifting = moved_by(request, saved), Lifting.of(request, saved)
    # Only power 1 has a slope at zero, which the kernels would keep.
    is_plain = moved is None and lifting is None and not (request.leaves_out and f.power == 1)
    if is_plain and native_direct.differentiates_faster(G):
        return native_direct.differentiate(
            plain_layout(saved.basis), saved.values, f, plain_layout(G)
        )
    V, column = saved.basis.mT, saved.values[..., None].to(saved.basis.real.dtype)
    slopes = slopes_of(f, column, request)
    if moved is not None:
        slopes *= share_followed(column, moved[..., None].to(column.dtype))
    inside = times(V.mH, hermitian_part(G), V)
    if lifting is None:
        inside.mul_(slopes)
    elif adjoint:
        inside = lifting.pulled(inside * slopes)
    else:
        inside = lifting.pushed(inside) * lifting.held(slopes)
    return times(V, inside, V.mH)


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
    """The divided differences of the step from true eigenvalues to those that were used."""
    gap = values - values.mT
    share = torch.where(gap == 0, 0.0, gap / (gap + (moved - moved.mT)))
    return torch.where((moved == 0) & (moved.mT == 0), 1.0, share)
