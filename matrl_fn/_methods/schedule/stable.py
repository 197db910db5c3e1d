"""Runs a stable schedule on a call's input, under the rules for eigenvalues."""

import math

import torch
from torch import Tensor

from matrl_fn._answer import Answer, Reach
from matrl_fn._inputs.damping import Damping
from matrl_fn._inputs.dtypes import TRAITS
from matrl_fn._inputs.prepared import Prepared
from matrl_fn._inputs.request import Request
from matrl_fn._inputs.stacks import rescale_
from matrl_fn._methods.schedule import limits
from matrl_schedules.backends.hermitian import hermitian_part
from matrl_schedules.precision import times
from matrl_schedules.runners.opening import Problem
from matrl_schedules.runners.stable import run
from matrl_schedules.stable import StableSchedule


def given(prepared: Prepared) -> tuple[Tensor, Tensor | None, torch.dtype, Damping]:
    """The arguments that `problem_of` and `answer` take of a call's input."""
    return prepared.tested.scaled(), prepared.tested.unit, prepared.dtype, prepared.damping


def problem_of(
    scaled: Tensor,
    unit: Tensor | None,
    dtype: torch.dtype,
    damping: Damping,
    request: Request,
    *,
    is_deep: bool,
) -> Problem:
    """`scaled` is `unit` times the input, whose own dtype is `dtype`."""
    added, n = damping.beside(scaled), scaled.shape[-1]
    if unit is not None and damping.most:
        added = added * unit[:, None]
    if scaled.shape[-2] < n:
        scaled = scaled.mH.resolve_conj()
    is_root = not request.function.odd
    floors = limits.floors(request, dtype, damping, n, is_deep=is_deep) if is_root else []
    return Problem(scaled, added, TRAITS[scaled.dtype].epsilon, floors)


def answer(
    schedule: StableSchedule,
    scaled: Tensor,
    unit: Tensor | None,
    dtype: torch.dtype,
    damping: Damping,
    request: Request,
    tol: float,
    *,
    may_wait: bool,
) -> tuple[Answer, Tensor]:
    """The answer, and for each member a number that is at most `tol` if it passes its check."""
    function = request.function
    is_deep = schedule.is_factored or limits.reaches_zero(schedule, dtype)
    problem = problem_of(scaled, unit, dtype, damping, request, is_deep=is_deep)
    results, evidence, size, raised = run(schedule, problem, with_partner=request.keep)
    errors = evidence.errors(tol, on_host=may_wait)
    if is_deep and function.family == "sign":
        # It would give 1 or -1 for an eigenvalue that counts as zero.
        errors = torch.full_like(errors, math.inf)
    if scaled.shape[-2] < scaled.shape[-1]:
        U = results[0]
        H = hermitian_part(times(U, problem.matrices.to(U.dtype).mH))
        results = [U.mH.resolve_conj().contiguous(), H]
    if unit is not None:
        first = function.powers[0]
        rescale_(results, (first, 1.0 if function.odd else -first), unit)
    results = [X.to(scaled.dtype) for X in results]
    found = Answer(results[: function.result_count])
    if not request.keep:
        return found, errors

    ends = [size * schedule.reach[1], torch.zeros_like(size) if raised is None else raised]
    ends = ends if unit is None else [end / unit[:, None] for end in ends]
    reach, n = Reach(torch.full_like(size, schedule.condition), *ends), min(scaled.shape[-2:])
    if function.odd:
        partner = scaled.new_zeros(len(scaled), n, n)
    else:
        partner = results[1].clone() if len(function.powers) > 1 else results[1]
    return found._replace(saved=reach.saved(partner)), errors
