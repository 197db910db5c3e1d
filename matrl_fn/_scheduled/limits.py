"""What `clamp`, `pseudo` and `rtol` ask of a scheduled result, beyond its check.

A schedule computes the function of the matrix as it stands. So it may answer only where none of
those options would change an eigenvalue.
"""

import torch
from torch import Tensor

from matrl_fn._direct import judgement
from matrl_fn._inputs.request import Request
from matrl_schedules.backends.hermitian import diagonal, frobenius


def apply_to(request: Request) -> bool:
    return _clamps(request) or _leaves_out(request)


def _clamps(request: Request) -> bool:
    """Without damping, a result that passed its check has shown that no eigenvalue is negative."""
    return request.clamp and request.damping > 0


def _leaves_out(request: Request) -> bool:
    return request.has_rtol or (request.pseudo and request.function.inverts and not request.damping)


def are_met(A: Tensor, results: list[Tensor], request: Request, dtype: torch.dtype) -> Tensor:
    """For each member. It does not synchronise with the host."""
    norms, damping = frobenius(A), request.damping
    met = torch.ones_like(norms, dtype=torch.bool)
    if _clamps(request):
        # A negative eigenvalue may stay if it changes the result by less than the tolerance, or
        # if the direct route could not tell it from zero either.
        met &= _is_above(A, -request.tol * damping / 2 - torch.finfo(A.dtype).eps * norms)
    if _leaves_out(request):
        floor = judgement.doubt_level(request, dtype) * (norms + damping)
        # The norm of the inverse bounds the least eigenvalue too, and needs no definite matrix.
        by_norm = frobenius(results[-1]).pow(-request.function.p) > floor
        met &= by_norm | _is_above(A, floor - damping)
    return met


def _is_above(A: Tensor, floor: Tensor) -> Tensor:
    lowered = A.clone()
    diagonal(lowered).sub_(floor[:, None])
    return (torch.linalg.cholesky_ex(lowered.mH).info == 0) & floor.isfinite()
