"""What `clamp`, `lift`, `pseudo` and `rtol` ask of a scheduled result, beyond its check.

A schedule computes the function of the matrix as it stands. So it may answer only where none of
those options would change an eigenvalue.
"""

import torch
from torch import Tensor

from matrl_fn._direct import judgement
from matrl_fn._inputs.damping import Damping, with_added
from matrl_fn._inputs.request import Request
from matrl_schedules.backends import lapack
from matrl_schedules.backends.hermitian import frobenius
from matrl_schedules.precision import widest

# Within this share of the damping, the function's slope there tells what a change does.
_NEARLY_LINEAR = 0.01


def apply_to(request: Request, damping: Damping) -> bool:
    return _clamps(request, damping) or _leaves_out(request, damping)


def _clamps(request: Request, damping: Damping) -> bool:
    """Without damping, a result that passed its check has shown that no eigenvalue is negative."""
    return (request.clamp or request.lift) and damping.most > 0


def _leaves_out(request: Request, damping: Damping) -> bool:
    return request.has_rtol or (request.pseudo and not (damping.least or request.function.odd))


def are_met(
    A: Tensor,
    results: list[Tensor],
    spare: Tensor,
    request: Request,
    dtype: torch.dtype,
    damping: Damping,
) -> Tensor:
    """For each member, given the error that its check left `spare`. It does not synchronise."""
    norms, function = frobenius(A)[:, None], request.function
    added, met = damping.beside(norms), torch.ones_like(norms[:, 0], dtype=torch.bool)
    if _clamps(request, damping):
        # The input's own precision would miss some negative eigenvalues.
        wide = A.to(widest(A))
        if request.keep:
            # The derivative jumps at zero, so no negative eigenvalue is harmless to it.
            depth = torch.zeros_like(norms)
        else:
            # One may stay if the result is then still within the tolerance, or if no arithmetic
            # here could tell it from zero.
            depth = _harmless(results, spare[:, None].to(norms), added, request)
            depth = depth + torch.finfo(wide.dtype).eps * norms
        met &= _is_above(wide, -depth)
    if _leaves_out(request, damping):
        floor = judgement.doubt_level(request, dtype) * (norms + added)
        is_above = _is_above(A, floor - added)
        if function.inverts and function.schedulable:
            # The inverse's norm bounds the least eigenvalue too, and needs no definite matrix.
            is_above |= frobenius(results[-1]).pow(-function.p) > floor[:, 0]
        met &= is_above
    return met


def _harmless(
    results: list[Tensor], spare: Tensor, added: float | Tensor, request: Request
) -> Tensor:
    """How far every eigenvalue could lie below zero, and change no result by more than `spare`."""
    at = torch.zeros_like(spare) + added
    reach = _NEARLY_LINEAR * at
    for X, f in zip(results, request.function.scalars, strict=False):
        rms = frobenius(X)[:, None].to(at) / X.shape[-1] ** 0.5
        reach = torch.minimum(reach, (spare * rms / f.derivative(at).abs()).nan_to_num(0.0, 0.0))
    return reach


def _is_above(A: Tensor, floor: Tensor) -> Tensor:
    return lapack.is_definite(with_added(A, -floor)) & floor[:, 0].isfinite()
