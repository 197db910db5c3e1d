"""Runs a schedule whose error is held to a tolerance, on whichever executor suits it."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from matrl_fn._answer import SCHEDULED, Answer, Saved
from matrl_fn._inputs import symmetry
from matrl_fn._inputs.damping import Damping
from matrl_fn._inputs.dtypes import TRAITS
from matrl_fn._inputs.prepared import Prepared
from matrl_fn._inputs.request import Request
from matrl_fn._inputs.stacks import rescale_, to_host
from matrl_fn._methods.schedule import limits, stable
from matrl_fn._methods.schedule.tried import Tried
from matrl_schedules.backends import native, routines
from matrl_schedules.backends.hermitian import hermitian_part
from matrl_schedules.runners.on_native import run_native
from matrl_schedules.runners.on_torch import Batch, Outcome, run
from matrl_schedules.schedule import Schedule
from matrl_schedules.stable import StableSchedule
from matrl_schedules.storage.entry import AnySchedule

# In rows: a matrix of size 3 is held to 6/7 of the tolerance, and one of size 50 to 99%.
_ROOM_FOR_THE_CHECK = 0.5


def allowed_error(request: Request, dtype: torch.dtype, stack: Tensor) -> float:
    """What is left of the tolerance once the result is rounded to the caller's dtype.

    The check rounds too. Over many entries that can only raise a bound, but over few it may lower
    one, so tiny matrices are held to a little less.
    """
    n = min(stack.shape[-2:])
    return (request.tol - TRAITS[dtype].epsilon / 2) * n / (n + _ROOM_FOR_THE_CHECK)


def attempt(schedules: Sequence[AnySchedule], prepared: Prepared, request: Request) -> Tried:
    (schedule,), tol = schedules, allowed_error(request, prepared.dtype, prepared.stack)
    try:
        answer, outcome = scheduled(schedule, prepared, request, tol)
    except torch.linalg.LinAlgError:
        return Tried(None, range(len(prepared.stack)))
    if outcome.passed:
        return Tried(answer)
    # A host synchronisation. NaN fails.
    return Tried(answer, np.flatnonzero(~(to_host(outcome.errors) <= tol)).tolist())


def scheduled(
    schedule: AnySchedule, prepared: Prepared, request: Request, tol: float
) -> tuple[Answer, Outcome]:
    """The answer, and the outcome of its check. A bound within `tol` is not sharpened."""
    if isinstance(schedule, StableSchedule):
        answer, errors = stable.answer(
            schedule, *stable.given(prepared), request, tol, may_wait=True
        )
        return answer, Outcome(answer.results, errors)
    if runs_natively(schedule, prepared.stack):
        A = prepared.matrices if prepared.is_tested else prepared.stack
        options = prepared.dtype, prepared.damping, request, tol
        answer, outcome = on_native(schedule, A, *options)
        # Its test of symmetry is quick and strict. The full one may accept what it refused.
        if not outcome.passed and prepared.matrices is not A:
            answer, outcome = on_native(schedule, prepared.matrices, *options)
    else:
        batch, (rows, columns) = prepared.batch(), prepared.stack.shape[-2:]
        unit = prepared.tested.unit
        answer, outcome = on_torch(schedule, batch, unit, request, tol, wide=rows < columns)
    if not limits.apply_to(request, prepared.damping):
        return answer, outcome
    spare = allowed_error(request, prepared.dtype, prepared.stack) - outcome.errors
    met = limits.are_met(
        prepared.matrices, answer.results, spare, request, prepared.dtype, prepared.damping
    )
    return answer, Outcome(outcome.results, outcome.errors.masked_fill(~met, torch.inf))


def runs_natively(schedule: Schedule, A: Tensor) -> bool:
    return native.serves(A) and schedule.prefers_native(*A.shape[-2:])


def on_native(
    schedule: Schedule,
    A: Tensor,
    dtype: torch.dtype,
    damping: Damping,
    request: Request,
    tol: float | None,
) -> tuple[Answer, Outcome]:
    """A is a stack that need not have been tested, and `dtype` is the caller's."""
    function, wide = request.function, A.shape[-2] < A.shape[-1]
    wanted = function.result_count
    if request.keep and function.family == "root":
        wanted = len(schedule.powers)
    tall = A.mT.contiguous() if wide else A
    skew = symmetry.limits(dtype, function)
    outcome = run_native(schedule, tall, damping.on_host, tol, skew, wanted)
    results = outcome.results
    if wide:
        results = _widened(results[0], tall, schedule)
    return _answer(schedule, results, A.dtype, request), outcome


def on_torch(
    schedule: Schedule,
    batch: Batch,
    unit: Tensor | None,
    request: Request,
    tol: float | None,
    *,
    wide: bool,
) -> tuple[Answer, Outcome]:
    """`batch` is `unit` times the input, transposed if that is `wide`. `run` explains `tol`."""
    A = batch.matrices
    # Sharpening every bound at once costs an accelerator less than waiting to see if it must.
    outcome = run(schedule, batch, tol if A.is_cpu else None)
    if outcome.errors.device != A.device:
        outcome = Outcome([X.to(A) for X in outcome.results], outcome.errors.to(A.real))
    results, dtype = outcome.results, A.dtype
    if wide:
        results = _widened(results[0], batch.matrices, schedule)
    if unit is not None:
        powers = (0.0, 1.0) if request.function.returns_positive_factor else schedule.powers
        rescale_(results, powers, unit)
    return _answer(schedule, results, dtype, request), outcome


def _widened(U: Tensor, tall: Tensor, schedule: Schedule) -> list[Tensor]:
    """A wide matrix's polar factors, from the first of its adjoint's."""
    dtype = torch.promote_types(U.dtype, tall.dtype)
    H = schedule.kernels.hermitian_product(U.to(dtype), tall.to(dtype))
    return [
        U.mH.resolve_conj().contiguous(),
        H if schedule.kernels.mirrors(H) else hermitian_part(H),
    ]


def _answer(
    schedule: Schedule, results: list[Tensor], dtype: torch.dtype, request: Request
) -> Answer:
    results = [X if X.dtype == dtype else X.to(dtype) for X in results]
    saved = Saved.without_values(_partner(schedule, results), SCHEDULED) if request.keep else None
    return Answer(results[: request.function.result_count], saved)


def _partner(schedule: Schedule, results: list[Tensor]) -> Tensor:
    function, X = schedule.function, results[0]
    if function.family != "root" or function.powers[0] < 0:
        n = min(X.shape[-2:])
        return X.new_zeros(len(X), n, n)
    if len(results) > 1:
        return results[1].clone() if function.inverts else results[1]
    return routines.spd_inverse(X)
