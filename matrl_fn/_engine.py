"""One call, start to finish: prepare, choose a route, run, verify and fall back."""

import logging
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from matrl_fn import _orthogonalize, _routing
from matrl_fn._derivatives import derivative
from matrl_fn._direct import direct
from matrl_fn._inputs import Prepared, as_stack, to_host
from matrl_fn._request import PRECISIONS, Answer, Request, Saved
from matrl_fn._scheduled import allowed_error, scheduled
from matrl_fn._stats import count
from matrl_schedules.schedule import Schedule
from matrl_schedules.store import Slot

log = logging.getLogger("matrl_fn")


def evaluate(A: Tensor, request: Request) -> Answer:
    """The results in the caller's shape and dtype. What is saved for a derivative stays a stack."""
    if A.is_meta or not A.numel():
        return blank_answer(A, request)
    if torch._C._is_any_autocast_enabled():
        with torch._C._DisableAutocast():
            return evaluate(A, request)
    prepared = Prepared(A, request)
    if request.function.name == "orthogonalize":
        answer = _orthogonalize.answer(prepared, request)
    else:
        answer = _answer(_routing.choose(prepared, request), prepared, request)
    if prepared.is_tested and prepared.broken is not None:
        answer = answer.spoiled(prepared.broken)
    results = [shaped(X if X.dtype == A.dtype else X.to(A.dtype), A) for X in answer.results]
    return Answer(results, answer.saved)


def differentiate(
    A: Tensor,
    result: Tensor,
    saved: Saved,
    direction: Tensor,
    request: Request,
    index: int,
    adjoint: bool,
) -> Tensor:
    """`derivative`, for tensors in the caller's shape and dtype."""
    with torch._C._DisableAutocast():
        stacks = as_stack(A), as_stack(result), saved, as_stack(direction)
        out = derivative(*stacks, request, index, adjoint)
    return shaped(out.to(A.dtype).resolve_conj().contiguous(), A)


def shaped(X: Tensor, A: Tensor) -> Tensor:
    """A stack, with the batch dimensions of A."""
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
    basis = A.new_zeros(math.prod(batch), n, n, dtype=work)
    return Answer(results, Saved.of_spectrum(basis, basis.real.new_zeros(basis.shape[:-1])))


def _answer(slot: Slot | None, prepared: Prepared, request: Request) -> Answer:
    schedule = slot and slot.entry.route
    if slot and schedule and (answer := _try_schedule(slot, schedule, prepared, request)):
        count("scheduled")
        return answer
    A = prepared.matrices
    count("direct")
    return direct(A, request, prepared.dtype, prepared.name)


def _try_schedule(
    slot: Slot, schedule: Schedule, prepared: Prepared, request: Request
) -> Answer | None:
    """Members that fail the check are recomputed. None if all of them fail."""
    total, tol = prepared.stack.shape[0], allowed_error(request, prepared.dtype)
    answer: Answer | None = None
    failed: Any
    try:
        answer, outcome = scheduled(schedule, prepared, request, tol)
        # A host synchronisation. NaN fails.
        failed = () if outcome.passed else np.flatnonzero(~(to_host(outcome.errors) <= tol))
    except torch.linalg.LinAlgError:
        failed = np.arange(total)
    # The native executor fails a member that is broken or not symmetric. The tests then say which.
    broken = prepared.broken if len(failed) or prepared.is_tested else None
    if broken is None:
        _routing.note_check(slot, len(failed) / total)
    else:
        failed = np.setdiff1d(failed, np.flatnonzero(to_host(broken)))
    if not len(failed):
        return answer
    count("fallbacks")
    log.info("fallback: %d of %d failed the check of %s", len(failed), total, request.function.name)
    if answer is None or len(failed) == total:
        return None
    A = prepared.matrices
    members = torch.from_numpy(failed).to(A.device)
    exact = direct(A[members], request, prepared.dtype, lambda i: prepared.name(int(failed[i])))
    return answer.overwritten(members, exact)
