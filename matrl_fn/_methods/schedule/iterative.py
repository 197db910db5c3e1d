"""The derivative of a result that has no eigenvectors, by solving a Sylvester equation."""

import math

import torch
from torch import Tensor

from matrl_fn._eigenvalues.polar_derivative import change_of_u
from matrl_fn._inputs.damping import with_added
from matrl_fn._inputs.dtypes import TRAITS
from matrl_fn._inputs.request import Request
from matrl_fn._inputs.stacks import in_safe_range, safe_unit
from matrl_schedules.backends import routines
from matrl_schedules.backends.hermitian import frobenius, hermitian_part
from matrl_schedules.precision import times

# The solver aims for the call's tolerance, but never for a looser one than this.
_LOOSEST_TOL = 1e-3
# Nor does it aim below this many units of rounding, which it could not reach.
_LEAST_EPSILONS = 16
# H's derivative is iterated while rms(s) * rms(1 / s) is at most this, for singular values s.
_MOST_RMS_CONDITION = 3


def solver_tol(request: Request, dtype: torch.dtype) -> float:
    return max(min(request.tol, _LOOSEST_TOL), _LEAST_EPSILONS * TRAITS[dtype].epsilon)


def by_iteration(
    A: Tensor,
    result: Tensor,
    basis: Tensor,
    G: Tensor,
    request: Request,
    index: int,
    most_condition: float = math.inf,
) -> Tensor:
    """NaN where the solver falls short, or polar's rms condition is above `most_condition`."""
    function = request.function
    if G.shape[-2] < G.shape[-1]:
        return by_iteration(A.mH, result.mH, basis, G.mH, request, index, most_condition).mH

    if function.family == "sign" or function.inverts:
        A = hermitian_part(A)  # as the forward pass read it
    norms = torch.cat([frobenius(A), frobenius(G)]).tolist()
    if in_safe_range(norms, request.damping):
        return _in_range(A, result, basis, G, request, request.damping, index, most_condition)
    unit, weight = safe_unit(A, request.damping)[:, None, None], safe_unit(G, 0.0)[:, None, None]
    first, power = function.powers[0], function.powers[index]
    scaled = A * unit, result * unit.pow(first), basis * unit.pow(-first), G * weight
    out = _in_range(*scaled, request, unit[:, 0] * request.damping, index, most_condition)
    half = unit.pow((1 - power) / 2)  # the whole factor could overflow where the answer does not
    return out.mul_(half / weight).mul_(half)


def positive_factor_by_iteration(
    A: Tensor, U: Tensor, G: Tensor, request: Request, *, adjoint: bool
) -> Tensor:
    """Polar's H is the Hermitian part of U^H A.

    The two terms cancel, which magnifies U's error by the condition. So a member for which that is
    not small is NaN too.
    """
    W = hermitian_part(G) if adjoint else G
    of_u = by_iteration(A, U, U, times(A, W) if adjoint else G, request, 0, _MOST_RMS_CONDITION)
    return times(U, W) + of_u if adjoint else hermitian_part(times(of_u.mH, A) + times(U.mH, G))


def _in_range(
    A: Tensor,
    result: Tensor,
    basis: Tensor,
    G: Tensor,
    request: Request,
    damping: float | Tensor,
    index: int,
    most_condition: float,
) -> Tensor:
    function = request.function
    tol = solver_tol(request, A.dtype)
    if function.family == "polar":
        return _polar_factor(A, result, G, tol, most_condition)
    if function.odd:
        return _sign(A, result, hermitian_part(G), tol)
    from_input = function.powers[0] < 0
    X, Z = (A, result) if from_input else (result, basis)
    if from_input and request.damping:
        X = with_added(A, damping)
    of_inverse = function.powers[index] < 0
    routine = routines.root_derivative(
        function.p, tol, of_inverse=of_inverse, from_input=from_input
    )
    return routine(X, Z, G)


def _sign(A: Tensor, S: Tensor, G: Tensor, tol: float) -> Tensor:
    """S S = I, so the derivative anticommutes with S.

    The part that commutes is S's own error, magnified by the condition, and is taken out.
    """
    change = _polar_factor(A, S, G, tol, math.inf)
    return change.sub_(times(S, change, S)).div_(2)


def _polar_factor(A: Tensor, U: Tensor, G: Tensor, tol: float, most_condition: float) -> Tensor:
    """NaN where the solver's rounding, which grows with the condition, would exceed `tol`."""
    H = hermitian_part(times(U.mH, A))
    inverse = routines.spd_inverse(H)
    condition = frobenius(H) * frobenius(inverse) / H.shape[-1]
    is_served = condition <= min(most_condition, tol / TRAITS[A.dtype].epsilon)
    if not is_served.any():  # a host synchronisation
        return torch.full_like(G, torch.nan)
    inside = times(U.mH, G)
    out = change_of_u(U, G, inside, routines.polar_turn(tol)(H, inverse, inside), inverse)
    return out.masked_fill_(~is_served[:, None, None], torch.nan)
