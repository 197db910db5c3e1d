"""First derivatives. Most are self-adjoint, so one routine serves forward and reverse mode."""

import numpy as np
import torch
from torch import Tensor

from matrl_fn._answer import Saved
from matrl_fn._derivatives.by_signs import by_signs
from matrl_fn._derivatives.iterative import by_iteration, by_products, positive_factor_by_iteration
from matrl_fn._derivatives.spectral import from_spectrum
from matrl_fn._direct.band import route as band
from matrl_fn._direct.route import direct
from matrl_fn._inputs.damping import Damping, with_added
from matrl_fn._inputs.memory import surviving_exhaustion
from matrl_fn._inputs.request import Request
from matrl_fn._inputs.source import Source
from matrl_fn._inputs.stacks import to_host
from matrl_schedules.backends.hermitian import hermitian_part


def derivative(
    A: Tensor,
    result: Tensor,
    saved: Saved,
    G: Tensor,
    request: Request,
    index: int,
    *,
    adjoint: bool,
) -> Tensor:
    """The derivative of result number `index` along G, or its adjoint.

    All are stacks in the working dtype, and `result` is always the first result.
    """
    spectral, condition = saved.spectral, 0.0
    if isinstance(spectral, Tensor) or not (spectral or request.function.is_whole):
        # One host synchronisation tells which members have eigenvectors, and the rest's `Reach`.
        firsts = saved.values[:, 0]
        both = firsts[None] if spectral is False else torch.stack([firsts, spectral])
        conditions, *marks = to_host(both)
        count, condition = int(np.sum(marks)), float(conditions.max())
        if isinstance(spectral, Tensor) and 0 < count < len(A):
            out = _like_derivative(A, index, adjoint=adjoint)
            for members in (spectral, ~spectral):
                part = Saved.unpacked(*(X[members] for X in saved.packed()))
                tensors = A[members], result[members], part, G[members]
                own = _for_members(request, members)
                out[members] = derivative(*tensors, own, index, adjoint=adjoint)
            return out
        spectral = count > 0
    if spectral:
        return from_spectrum(result, saved, G, request, index, adjoint=adjoint)
    if request.function.is_whole:
        return by_products(_with_dampings(A, request), result, G, request)
    out = _solved(A, result, saved, G, request, index, condition, adjoint=adjoint)
    unsettled = out[:, 0, 0].isnan()
    # A NaN in the incoming gradient is passed on as it is.
    if unsettled.any() and (again := unsettled & G.isfinite().flatten(1).all(1)).any():
        B = A[again] if request.function.family == "polar" else hermitian_part(A[again])
        dampings = _for_members(request, again).dampings
        damping = Damping(request.damping, request.damping)
        if dampings is not None:
            damping = Damping.from_values(dampings.cpu().double())
        source = Source(B, A.dtype, damping, quiet=True)
        (exact, *_), kept = direct(source, request._replace(keep=True), spectral=True)
        assert kept is not None
        out[again] = from_spectrum(exact, kept, G[again], request, index, adjoint=adjoint)
    return out


def _for_members(request: Request, members: Tensor) -> Request:
    if request.dampings is None:
        return request
    return request._replace(dampings=request.dampings.to(members.device).flatten()[members])


def _with_dampings(A: Tensor, request: Request) -> Tensor:
    """These members passed a check or a test of their condition, so the sum may be rounded."""
    if request.dampings is None:
        return A
    return with_added(A, request.dampings.reshape(-1, 1).to(A.real))


def _solved(
    A: Tensor,
    result: Tensor,
    saved: Saved,
    G: Tensor,
    request: Request,
    index: int,
    condition: float,
    *,
    adjoint: bool,
) -> Tensor:
    """NaN for the members that need a decomposition, as do all that the band may have answered.

    `condition` is 0 unless a stable schedule answered.
    """
    function = request.function
    if function.schedulable and not band.serves(A, request):
        A = _with_dampings(A, request)
        with surviving_exhaustion():
            if condition:
                return by_signs(A, result, saved, G, request, index, condition, adjoint=adjoint)
            if function.family == "polar" and index:
                return positive_factor_by_iteration(A, result, G, request, adjoint=adjoint)
            return by_iteration(A, result, saved.basis, G, request, index)
    return _like_derivative(A, index, adjoint=adjoint).fill_(torch.nan)


def _like_derivative(A: Tensor, index: int, *, adjoint: bool) -> Tensor:
    """Uninitialised. A second result is square, even if A is not."""
    return A.new_empty(len(A), A.shape[2 if index and not adjoint else 1], A.shape[2])
