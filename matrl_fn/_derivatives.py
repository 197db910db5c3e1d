"""First derivatives. Each is self-adjoint, so one routine serves forward and reverse mode."""

import torch
from torch import Tensor

from matrl_fn import _sylvester
from matrl_fn._decompose import doubled
from matrl_fn._direct import direct
from matrl_fn._fingerprint import has_reduced_matmul
from matrl_fn._inputs import in_safe_range, safe_unit
from matrl_fn._request import PRECISIONS, Request, Saved
from matrl_schedules.functions import divided_difference
from matrl_schedules.hermitian import diagonal, frobenius, hermitian_part, plus_adjoint
from matrl_schedules.kernels import Kernels

# The sum over X^k Y X^(p-1-k), weighted by powers of Z, is the product of these (shift + K).
_SHIFTS = {2: (2.0,), 3: (1.0,), 4: (2.0, 0.0)}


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
    if request.function.name != "polar":
        return _either_route(A, result, saved, hermitian_part(direction), request, index)
    if index == 0:
        return _either_route(A, result, saved, direction, request, 0)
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
    count = int(spectral.sum())  # a host synchronisation
    if count == len(A):
        return _spectral(result, saved, G, request, index)
    if count:
        out = torch.empty_like(G)
        for members in (spectral, ~spectral):
            part = Saved(*(X[members] for X in saved))
            out[members] = _either_route(
                A[members], result[members], part, G[members], request, index
            )
        return out
    out, unsettled = _iterative(A, result, saved.basis, G, request, index)
    # A NaN in the incoming gradient is passed on as it is.
    if unsettled.any() and (again := unsettled & G.isfinite().flatten(1).all(1)).any():
        B = A[again] if request.function.name == "polar" else hermitian_part(A[again])
        exact = direct(B, request._replace(keep=True, pseudo=True), A.dtype, str)
        assert exact.saved is not None
        out[again] = _spectral(exact.results[0], exact.saved, G[again], request, index)
    return out


def _spectral(result: Tensor, saved: Saved, G: Tensor, request: Request, index: int) -> Tensor:
    V, column = saved.basis, saved.values[..., None]
    if request.function.name != "polar":
        slopes = divided_difference(column, column.mT, request.function.powers[index])
        return V @ (V.mH @ G @ V).mul_(slopes) @ V.mH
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
) -> tuple[Tensor, Tensor]:
    """The derivative, and the members for which the solver fell short."""
    function = request.function
    if function.family == "inverse":
        return (result @ G @ result).neg_(), G.new_zeros(len(G), dtype=torch.bool)
    if G.shape[-2] < G.shape[-1]:
        out, unsettled = _iterative(A.mH, result.mH, basis, G.mH, request, index)
        return out.mH, unsettled

    norms = torch.cat([frobenius(A), frobenius(G)]).tolist()
    if in_safe_range(norms, request.damping):
        return _in_range(A, result, basis, G, request, request.damping, index)
    unit, weight = safe_unit(A, request.damping)[:, None, None], safe_unit(G, 0.0)[:, None, None]
    first, power = function.powers[0], function.powers[index]
    scaled = A * unit, result * unit.pow(first), basis * unit.pow(-first), G * weight
    out, unsettled = _in_range(*scaled, request, unit[:, 0] * request.damping, index)
    half = unit.pow((1 - power) / 2)  # the whole factor could overflow where the answer does not
    return out.mul_(half / weight).mul_(half), unsettled


def _in_range(
    A: Tensor,
    result: Tensor,
    basis: Tensor,
    G: Tensor,
    request: Request,
    damping: float | Tensor,
    index: int,
) -> tuple[Tensor, Tensor]:
    function = request.function
    tol = max(min(request.tol, 1e-3), 16 * PRECISIONS[A.dtype].epsilon)
    if function.odd:
        return _polar_factor(A, result, G, tol)
    X, Z = result, basis
    if function.powers[0] < 0:
        X, Z = A, result
        if request.damping:
            X = A.clone()
            diagonal(X).add_(damping)
        for _ in range(function.p - 1):
            X = torch.bmm(X, Z)
    return _root(X, Z, G, function.p, function.powers[index] < 0, tol)


def _root(
    X: Tensor, Z: Tensor, G: Tensor, p: int, inverse: bool, tol: float
) -> tuple[Tensor, Tensor]:
    rhs = G if p == 3 else torch.bmm(Z, G)
    for _ in range((p > 2) + inverse):
        rhs = torch.bmm(torch.bmm(Z, rhs), Z)
    rhs = hermitian_part(rhs) if p == 3 else plus_adjoint(rhs)
    unsettled = G.new_zeros(len(G), dtype=torch.bool)
    for shift in _SHIFTS[p]:
        rhs, short = _sylvester.solve(X, Z, rhs, shift, 1, tol)
        unsettled |= short
    return rhs.neg_() if inverse else rhs, unsettled


def _polar_factor(A: Tensor, U: Tensor, G: Tensor, tol: float) -> tuple[Tensor, Tensor]:
    H = hermitian_part(U.mH @ A)
    inverse = Kernels.usual(H.shape[-1]).spd_inverse(H)
    inside = U.mH @ G
    half = inverse @ (inside - inside.mH)
    turn, unsettled = _sylvester.solve(H, inverse, (half - half.mH).contiguous(), 2.0, -1, tol)
    return _polar_change(U, G, inside, turn, inverse), unsettled
