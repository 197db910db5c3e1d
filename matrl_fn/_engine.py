"""One call, start to finish: prepare, choose a route, run, verify and fall back."""

import logging

import numpy as np
import torch
from torch import Tensor

from matrl_fn import _orthogonalize, _routing, _shortcut
from matrl_fn._direct import direct
from matrl_fn._inputs import Prepared, prepare, to_host
from matrl_fn._request import PRECISIONS, Answer, Request, Saved
from matrl_fn._scheduled import allowed_error, scheduled
from matrl_fn._stats import count
from matrl_schedules.schedule import Schedule
from matrl_schedules.store import Slot

log = logging.getLogger("matrl_fn")


def evaluate(A: Tensor, request: Request) -> Answer:
    """The answer in the caller's shape and dtype. Gradients are not this layer's concern."""
    if A.is_meta or not A.numel():
        return blank_answer(A, request)
    if torch._C._is_any_autocast_enabled():
        with torch._C._DisableAutocast():
            return evaluate(A, request)
    if quick := _shortcut.answer(A, request):
        return Answer(quick)
    prepared = prepare(A, request)
    if request.function.name == "orthogonalize":
        answer = _orthogonalize.answer(prepared, request)
    else:
        if slot := _routing.choose(prepared, request):
            _shortcut.remember(A, request, slot)
        answer = _answer(slot, prepared, request)
    if prepared.broken is not None:
        for X in (*answer.results, *(answer.saved or ())):
            X[prepared.broken] = True if X.dtype == torch.bool else torch.nan
    results = [_shaped(X if X.dtype == A.dtype else X.to(A.dtype), A) for X in answer.results]
    return Answer(results, answer.saved and Saved(*(_shaped(X, A) for X in answer.saved)))


def _shaped(X: Tensor, A: Tensor) -> Tensor:
    if A.ndim == 2:
        return X.squeeze(0)
    return X if A.ndim == 3 else X.reshape(A.shape[:-2] + X.shape[1:])


def blank_answer(A: Tensor, request: Request) -> Answer:
    """Zeros in the shapes of the answer."""
    *batch, rows, columns = A.shape
    sizes = [(rows, columns), (columns, columns)][: request.function.result_count]
    results = [A.new_zeros(*batch, *size) for size in sizes]
    if not request.keep:
        return Answer(results)
    n, work = torch.sym_min(rows, columns), PRECISIONS[A.dtype].work
    basis, spectral = A.new_zeros(*batch, n, n, dtype=work), A.new_ones(batch, dtype=torch.bool)
    return Answer(results, Saved(basis, basis.real.new_zeros(*batch, n), spectral))


def _answer(slot: Slot | None, prepared: Prepared, request: Request) -> Answer:
    schedule = slot and slot.entry.route
    if slot and schedule and (answer := _try_schedule(slot, schedule, prepared, request)):
        count("scheduled")
        return answer
    count("direct")
    return direct(prepared.matrices, request, prepared.dtype, prepared.name)


def _try_schedule(
    slot: Slot, schedule: Schedule, prepared: Prepared, request: Request
) -> Answer | None:
    """Members that fail the check are recomputed. None if all of them fail."""
    A, tol = prepared.matrices, allowed_error(request, prepared.dtype)
    batch, wide = prepared.batch(request.damping), A.shape[-2] < A.shape[-1]
    answer: Answer | None = None
    try:
        answer, errors = scheduled(schedule, batch, prepared.unit, wide, request, tol)
        # A host synchronisation. NaN fails.
        failed = np.flatnonzero(~(to_host(errors) <= tol))
    except torch.linalg.LinAlgError:
        failed = np.arange(len(A))
    if prepared.broken is None:
        _routing.note_check(slot, len(failed) / len(A))
    else:
        failed = np.setdiff1d(failed, np.flatnonzero(to_host(prepared.broken)))
    if not len(failed):
        return answer
    count("fallbacks")
    log.info(
        "fallback: %d of %d failed the check of %s", len(failed), len(A), request.function.name
    )
    if answer is None or len(failed) == len(A):
        return None
    members = torch.from_numpy(failed).to(A.device)
    exact = direct(A[members], request, prepared.dtype, lambda i: prepared.name(int(failed[i])))
    answer.overwrite(members, exact)
    return answer
