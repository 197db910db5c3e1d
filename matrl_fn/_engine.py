"""One call, start to finish: prepare, choose a route, run, verify and fall back."""

import logging
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from matrl_fn import _config
from matrl_fn._answer import Answer, Saved
from matrl_fn._derivatives.polar import with_exact_ties
from matrl_fn._derivatives.route import derivative
from matrl_fn._derivatives.second import second_derivative
from matrl_fn._direct import short
from matrl_fn._direct.route import direct
from matrl_fn._inputs.autocast import without_autocast
from matrl_fn._inputs.dtypes import TRAITS
from matrl_fn._inputs.memory import surviving_exhaustion
from matrl_fn._inputs.prepared import Prepared
from matrl_fn._inputs.request import Request
from matrl_fn._inputs.stacks import as_stack, shaped
from matrl_fn._routing import revision
from matrl_fn._routing.banding import direct_source
from matrl_fn._scheduled import to_quality, to_tolerance
from matrl_fn._stats import count
from matrl_schedules.storage.entry import AnySchedule

log = logging.getLogger("matrl_fn")


def evaluate(A: Tensor, request: Request) -> Answer:
    """The results in the caller's shape and dtype. What is saved for a derivative stays a stack."""
    if A.is_meta or not A.numel():
        return zero_answer(A, request)
    if revision.is_plainly_direct(A, request):
        return _direct(A, request)
    with without_autocast(A):
        prepared = Prepared(A, request)
        decision, answer, now = None, None, _config.clock().now
        failed: Sequence[int] = ()
        # A schedule, or a search for one, takes more memory than the direct route.
        with surviving_exhaustion():
            decision = revision.before_call(prepared, request)
            began = now()
            if decision.schedules:
                failed = range(len(prepared.stack))  # which stands if memory runs out
                answer, failed = _scheduled(decision.schedules, prepared, request)
        answer = _finished(answer, prepared, A) if answer else _direct(A, request, prepared)
        if decision and decision.owner and not (prepared.is_tested and prepared.broken is not None):
            revision.after_call(decision, now() - began, failed, prepared, request)
    return answer


def _direct(A: Tensor, request: Request, prepared: Prepared | None = None) -> Answer:
    found = short.attempt(A, request)
    if isinstance(found, Answer):
        count("direct")
        return found
    with without_autocast(A):
        prepared = prepared or Prepared(A, request, is_routed=False)
        source = direct_source(prepared, request)
        count("direct")
        return _finished(direct(source, request, eigen=found), prepared, A)


def _finished(answer: Answer, prepared: Prepared, A: Tensor) -> Answer:
    if prepared.is_tested and prepared.broken is not None:
        answer = answer.spoiled(prepared.broken)
    results = [shaped(X if X.dtype == A.dtype else X.to(A.dtype), A) for X in answer.results]
    return Answer(results, answer.saved)


def _scheduled(
    schedules: Sequence[AnySchedule], prepared: Prepared, request: Request
) -> tuple[Answer | None, Sequence[int]]:
    """The answer, in which the members that failed the check are recomputed, and those members.

    There is no answer if all failed.
    """
    method = to_quality if request.function.approximate else to_tolerance
    total = len(prepared.stack)
    answer, failed, retried = method.attempt(schedules, prepared, request)
    # The native executor fails a member that is broken or not symmetric. The tests then say which.
    if (failed or prepared.is_tested) and prepared.broken is not None:
        failed = sorted(set(failed).difference(prepared.broken.nonzero()[:, 0].tolist()))
    if failures := retried or len(failed):
        count("fallbacks")
        log.info("fallback: %d of %d failed the check of %s", failures, total, request.name)
    if answer is None or len(failed) == total:
        return None, failed
    if failed:
        answer = answer.overwritten(
            failed, direct(direct_source(prepared, request).of(failed), request)
        )
    count("scheduled")
    return answer, failed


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
        saved = with_exact_ties(saved, A.dtype) if request.proper else saved
        stacks = as_stack(A), as_stack(result), saved, as_stack(direction)
        out = derivative(*stacks, request, index, adjoint=adjoint)
    return shaped(out.to(A.dtype).resolve_conj().contiguous(), A)


def differentiate_twice(
    A: Tensor,
    first: Tensor,
    second: Tensor,
    request: Request,
    index: int,
    *,
    adjoint: bool,
    of_damping: tuple[bool, bool],
) -> Tensor:
    """`second_derivative`, for tensors in the caller's shape and dtype."""
    with without_autocast(A):
        prepared = Prepared(A, request, warn=False)
        stacks = prepared.source(), as_stack(first), as_stack(second)
        out = second_derivative(*stacks, request, index, adjoint=adjoint, of_damping=of_damping)
    out = out.to(A).resolve_conj().contiguous()
    if prepared.broken is not None:
        out[prepared.broken] = torch.nan
    return shaped(out, A)
