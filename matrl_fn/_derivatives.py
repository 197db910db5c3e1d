"""First derivatives. Each is self-adjoint, so one routine serves forward and reverse mode."""

import torch
from torch import Tensor

from matrl_fn._decompose import doubled
from matrl_fn._direct import direct
from matrl_fn._fingerprint import has_reduced_matmul
from matrl_fn._inputs import in_safe_range, safe_unit
from matrl_fn._request import PRECISIONS, Request, Saved
from matrl_schedules import native, routines
from matrl_schedules.functions import divided_difference
from matrl_schedules.hermitian import diagonal, frobenius, hermitian_part


def derivative(
    A: Tensor,
    result: Tensor,
    saved: Saved,
    direction: Tensor,
    request: Request,
    index: int,
    adjoint: bool,
) -> Tensor:
    """The derivative of result number `index` along `direction`, or its adjoint.

    All are stacks in the working dtype, and `result` is always the first result.
    """
    if has_reduced_matmul(A):
        exact = Saved(doubled(saved.basis), doubled(saved.values), saved.spectral)
        arguments = doubled(A), doubled(result), exact, doubled(direction)
        return derivative(*arguments, request, index, adjoint).to(A)
    if request.function.name != "polar" or index == 0:
        return _either_route(A, result, saved, direction, request, index)
    # H is the Hermitian part of U^H A.
    if adjoint:
        weight = hermitian_part(direction)
        return result @ weight + _either_route(A, result, saved, A @ weight, request, 0)
    turn = _either_route(A, result, saved, direction, request, 0)
    return hermitian_part(turn.mH @ A + result.mH @ direction)


def _either_route(
    A: Tensor, result: Tensor, saved: Saved, G: Tensor, request: Request, index: int
) -> Tensor:
    spectral = saved.spectral
    if not isinstance(spectral, bool):
        count = int(spectral.sum())  # a host synchronisation
        if 0 < count < len(A):
            out = torch.empty_like(G)
            for members, kind in (spectral, True), (~spectral, False):
                part = Saved(saved.basis[members], saved.values[members], kind)
                tensors = A[members], result[members], part, G[members]
                out[members] = _either_route(*tensors, request, index)
            return out
        spectral = count > 0
    if spectral:
        return _spectral(result, saved, G, request, index)
    out = _iterative(A, result, saved.basis, G, request, index)
    unsettled = out[:, 0, 0].isnan()
    # A NaN in the incoming gradient is passed on as it is.
    if unsettled.any() and (again := unsettled & G.isfinite().flatten(1).all(1)).any():
        B = A[again] if request.function.name == "polar" else hermitian_part(A[again])
        exact = direct(B, request._replace(keep=True, pseudo=True), A.dtype, str)
        assert exact.saved is not None
        out[again] = _spectral(exact.results[0], exact.saved, G[again], request, index)
    return out


def _spectral(result: Tensor, saved: Saved, G: Tensor, request: Request, index: int) -> Tensor:
    is_polar, power = request.function.name == "polar", request.function.powers[index]
    if not is_polar and native.multiplies_faster(G.shape[-1]) and native.serves(G):
        return native.differentiate(saved.basis.contiguous(), saved.values, power, G.contiguous())
    V, column = saved.basis.mT, saved.values[..., None].to(saved.basis.real.dtype)
    if not is_polar:
        slopes = divided_difference(column, column.mT, power)
        return V @ (V.mH @ hermitian_part(G) @ V).mul_(slopes) @ V.mH
    if G.shape[-2] < G.shape[-1]:
        return _spectral(result.mH, saved, G.mH, request, index).mH
    inside = result.mH @ G
    sums = column + column.mT
    turn = V @ (V.mH @ (inside - inside.mH) @ V * torch.where(sums == 0, 0.0, 1 / sums)) @ V.mH
    inverse = (V * torch.where(column == 0, 0.0, 1 / column).mT) @ V.mH
    return _polar_change(result, G, inside, turn, inverse)


def _polar_change(U: Tensor, G: Tensor, inside: Tensor, turn: Tensor, inverse: Tensor) -> Tensor:
    """A rotation within the range of U, and for a tall matrix a tilt out of it."""
    if U.shape[-2] == U.shape[-1]:
        return U @ turn
    return U @ (turn - inside @ inverse) + G @ inverse


def _iterative(
    A: Tensor, result: Tensor, basis: Tensor, G: Tensor, request: Request, index: int
) -> Tensor:
    """NaN for the members on which the solver falls short."""
    function = request.function
    if function.family == "inverse":
        return routines.inverse_derivative(result, G)
    if G.shape[-2] < G.shape[-1]:
        return _iterative(A.mH, result.mH, basis, G.mH, request, index).mH

    norms = torch.cat([frobenius(A), frobenius(G)]).tolist()
    if in_safe_range(norms, request.damping):
        return _in_range(A, result, basis, G, request, request.damping, index)
    unit, weight = safe_unit(A, request.damping)[:, None, None], safe_unit(G, 0.0)[:, None, None]
    first, power = function.powers[0], function.powers[index]
    scaled = A * unit, result * unit.pow(first), basis * unit.pow(-first), G * weight
    out = _in_range(*scaled, request, unit[:, 0] * request.damping, index)
    half = unit.pow((1 - power) / 2)  # the whole factor could overflow where the answer does not
    return out.mul_(half / weight).mul_(half)


def _in_range(
    A: Tensor,
    result: Tensor,
    basis: Tensor,
    G: Tensor,
    request: Request,
    damping: float | Tensor,
    index: int,
) -> Tensor:
    function = request.function
    tol = max(min(request.tol, 1e-3), 16 * PRECISIONS[A.dtype].epsilon)
    if function.odd:
        return _polar_factor(A, result, G if function.name == "polar" else hermitian_part(G), tol)
    from_input = function.powers[0] < 0
    X, Z = (A, result) if from_input else (result, basis)
    if from_input and request.damping:
        X = A.clone()
        diagonal(X).add_(damping)
    return routines.root_derivative(function.p, function.powers[index] < 0, from_input, tol)(
        X, Z, G
    )


def _polar_factor(A: Tensor, U: Tensor, G: Tensor, tol: float) -> Tensor:
    H = hermitian_part(U.mH @ A)
    inverse, inside = routines.spd_inverse(H), U.mH @ G
    return _polar_change(U, G, inside, routines.polar_turn(tol)(H, inverse, inside), inverse)
