"""The derivative of a direct result, from its eigenvectors."""

import torch
from torch import Tensor

from matrl_fn._answer import Saved
from matrl_fn._inputs.request import Request
from matrl_schedules.backends import native
from matrl_schedules.backends.hermitian import hermitian_part
from matrl_schedules.functions import divided_difference
from matrl_schedules.precision import times


def from_spectrum(result: Tensor, saved: Saved, G: Tensor, request: Request, index: int) -> Tensor:
    is_polar, power = request.function.family == "polar", request.function.powers[index]
    moved = saved.moved if request.may_move_eigenvalues else None
    if moved is not None and not moved.any():
        moved = None
    if (
        not is_polar
        and moved is None
        and native.multiplies_faster(G.shape[-1])
        and native.serves(G)
    ):
        return native.differentiate(saved.basis.contiguous(), saved.values, power, G.contiguous())
    V, column = saved.basis.mT, saved.values[..., None].to(saved.basis.real.dtype)
    if not is_polar:
        slopes = divided_difference(column, column.mT, power)
        if moved is not None:
            slopes *= _share_followed(column, moved[..., None].to(column.dtype))
        return times(V, times(V.mH, hermitian_part(G), V).mul_(slopes), V.mH)
    if G.shape[-2] < G.shape[-1]:
        return from_spectrum(result.mH, saved, G.mH, request, index).mH
    inside = times(result.mH, G)
    sums = column + column.mT
    turn = times(
        V, times(V.mH, inside - inside.mH, V) * torch.where(sums == 0, 0.0, 1 / sums), V.mH
    )
    inverse = times(V * torch.where(column == 0, 0.0, 1 / column).mT, V.mH)
    return polar_change(result, G, inside, turn, inverse)


def _share_followed(values: Tensor, moved: Tensor) -> Tensor:
    """The divided differences of the step from true eigenvalues to those that were used."""
    gap = values - values.mT
    share = torch.where(gap == 0, 0.0, gap / (gap + (moved - moved.mT)))
    return torch.where((moved == 0) & (moved.mT == 0), 1.0, share)


def polar_change(U: Tensor, G: Tensor, inside: Tensor, turn: Tensor, inverse: Tensor) -> Tensor:
    """A rotation within the range of U, and for a tall matrix a tilt out of it."""
    if U.shape[-2] == U.shape[-1]:
        return times(U, turn)
    return times(U, turn - times(inside, inverse)) + times(G, inverse)
