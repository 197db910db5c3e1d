"""One call, start to finish: prepare, choose a route, run, verify and fall back."""

import logging
import math

import torch
from torch import Tensor

from matrl_fn._answer import Answer, Saved
from matrl_fn._derivatives.route import derivative
from matrl_fn._direct.route import direct
from matrl_fn._inputs.devices import without_autocast
from matrl_fn._inputs.dtypes import TRAITS
from matrl_fn._inputs.memory import surviving_exhaustion
from matrl_fn._inputs.prepared import Prepared
from matrl_fn._inputs.request import Request
from matrl_fn._inputs.stacks import as_stack, shaped
from matrl_fn._routing import adapting, lookup
from matrl_fn._routing.methods import METHODS
from matrl_fn._stats import count
from matrl_schedules.storage.store import Slot

log = logging.getLogger("matrl_fn")


def evaluate(A: Tensor, request: Request) -> Answer:
    """The results in the caller's shape and dtype. What is saved for a derivative stays a stack."""
    if A.is_meta or not A.numel():
        return zero_answer(A, request)
    with without_autocast(A):
        prepared = Prepared(A, request)
        answer = None
        # A schedule, or timing one, takes more memory than the direct route.
        with surviving_exhaustion():
            answer = _scheduled(lookup.choose(prepared, request), prepared, request)
        answer = answer or _direct(prepared, request)
    if prepared.is_tested and prepared.broken is not None:
        answer = answer.spoiled(prepared.broken)
    results = [shaped(X if X.dtype == A.dtype else X.to(A.dtype), A) for X in answer.results]
    return Answer(results, answer.saved)


def _direct(prepared: Prepared, request: Request) -> Answer:
    source = prepared.source()
    count("direct")
    return direct(source, request)


def _scheduled(slots: list[Slot], prepared: Prepared, request: Request) -> Answer | None:
    """Members that fail the check are recomputed. None if there is no schedule, or all fail."""
    schedules = [slot.entry.route for slot in slots if slot.entry.route]
    if not schedules:
        return None
    method, total = METHODS[request.function.method], prepared.stack.shape[0]
    answer, failed, retried = method.attempt(schedules, prepared, request)
    # The native executor fails a member that is broken or not symmetric. The tests then say which.
    broken = prepared.broken if failed or prepared.is_tested else None
    if broken is None:
        adapting.note_check(slots[0], len(failed) / total)
    else:
        failed = sorted(set(failed).difference(broken.nonzero()[:, 0].tolist()))
    if failures := retried or len(failed):
        count("fallbacks")
        log.info("fallback: %d of %d failed the check of %s", failures, total, request.name)
    if answer is None or len(failed) == total:
        return None
    if failed:
        answer = answer.overwritten(failed, direct(prepared.source().of(failed), request))
    count("scheduled")
    return answer


def zero_answer(A: Tensor, request: Request) -> Answer:
    """Zeros in the shapes of the answer."""
    *batch, rows, columns = A.shape
    sizes = [(rows, columns), (columns, columns)][: request.function.result_count]
    results = [A.new_zeros(*batch, *size) for size in sizes]
    if not request.keep:
        return Answer(results)
    n, work = torch.sym_min(rows, columns), TRAITS[A.dtype].work
    basis = A.new_zeros(math.prod(batch), n, n, dtype=work)
    return Answer(results, Saved.of_iteration(basis))


def differentiate(
    A: Tensor,
    result: Tensor,
    saved: Saved,
    direction: Tensor,
    request: Request,
    index: int,
    *,
    adjoint: bool,
) -> Tensor:
    """`derivative`, for tensors in the caller's shape and dtype."""
    with without_autocast(A):
        stacks = as_stack(A), as_stack(result), saved, as_stack(direction)
        out = derivative(*stacks, request, index, adjoint=adjoint)
    return shaped(out.to(A.dtype).resolve_conj().contiguous(), A)
