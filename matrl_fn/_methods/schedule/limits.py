"""What the rules for eigenvalues ask of a scheduled result, beyond its check.

A schedule computes the function of the matrix as it stands. So it may answer only where `clamp`,
`lift`, `pseudo` and `rtol` would change no eigenvalue. A stable schedule reaches down to rounding,
so it must also leave what is singular or negative to the direct route.
"""

import torch
from torch import Tensor

from matrl_fn._eigenvalues import judgement
from matrl_fn._inputs.damping import Damping, with_added
from matrl_fn._inputs.dtypes import TRAITS
from matrl_fn._inputs.request import Request
from matrl_schedules.backends import lapack
from matrl_schedules.backends.hermitian import frobenius
from matrl_schedules.precision import widest
from matrl_schedules.runners.opening import Floor, raises_evenly
from matrl_schedules.stable import StableSchedule

# Within this share of the damping, the function's slope there tells what a change does.
_NEARLY_LINEAR = 0.01
# Moving every eigenvalue by this * tol * damping changes a root by at most this * tol / 2.
_HARMLESS_SHARE = 0.25
# eigh finds an eigenvalue to about this many epsilons of the largest.
_EIGHS_EPSILONS = 1.25
# A stable schedule takes an eigenvalue as nonzero from this many times the direct route's level.
_ABOVE_ZERO = 1.25
# In units of the rms eigenvalue, this keeps the pivot of a dead feature above zero.
_ALL_BUT_ZERO = 1e-30
# Steps converge somewhat beyond the interval that they were made for. A condition of this many
# times the limit still leaves the least eigenvalue above the rules for zero.
_BEYOND_THE_ENVELOPE = 4


def max_condition(request: Request, dtype: torch.dtype) -> float:
    """Beyond this, the direct route may count an eigenvalue as zero."""
    plain = Request(request.name, request.p, exponent=request.exponent)
    return 1 / max(judgement.doubt_level(plain, dtype), judgement.doubt_level(request, dtype))


def reaches_zero(schedule: StableSchedule, dtype: torch.dtype) -> bool:
    """Whether it could pass its check on an eigenvalue that counts as zero."""
    function = schedule.function
    limit = max_condition(Request(function.name, function.p), dtype)
    return schedule.condition > _BEYOND_THE_ENVELOPE * limit


def floors(
    request: Request, dtype: torch.dtype, damping: Damping, n: int, *, is_deep: bool
) -> list[Floor]:
    """What a stable root must show of its input.

    A schedule `is_deep` if it could pass its check on eigenvalues near the level of rounding.
    """
    function, epsilon, found = request.function, TRAITS[TRAITS[dtype].work].epsilon, []
    if (request.clamp or request.lift) and request.keep and damping.most:
        # The derivative jumps at zero, so only the rounding of each feature's own may stay.
        found.append(Floor(own=epsilon * n**0.5, rms=_ALL_BUT_ZERO))
    elif _clamps(request, damping) or (is_deep and damping.most):
        # A negative eigenvalue counts as zero. One may stay if that changes no more than rounding.
        # An inverse magnifies what stays, while eigh moves exactly all that is below -eps * max(w).
        is_strict = function.inverts and _clamps(request, damping)
        depth = epsilon * (_EIGHS_EPSILONS if is_strict else n**0.5)
        own, rms = (0.0, depth) if raises_evenly(function) else (depth, 0.0)
        found.append(Floor(_HARMLESS_SHARE * request.tol, own, rms, by_top=is_strict))
    if _leaves_out(request, damping):
        found.append(Floor(damping=1.0, rms=-judgement.doubt_level(request, dtype) * n**0.5))
    elif function.inverts and is_deep and not damping.least:
        own = _ABOVE_ZERO * judgement.zero_share(request, dtype, n)
        found.append(Floor(damping=1.0, own=-own, rms=-(epsilon**2) * n**0.5))
    least = judgement.least_finite(request, dtype)
    if function.inverts and 0 < damping.least < least:
        found.append(Floor(damping=1 - min(least / damping.least, 1 / _ALL_BUT_ZERO)))
    if is_deep and not (function.inverts or damping.most or request.leaves_out):
        # eigh sends a lone eigenvalue below its own rounding exactly to zero, which a raise cannot.
        found.append(Floor(rms=_EIGHS_EPSILONS * epsilon, by_top=True, for_few=True))
    return found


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
