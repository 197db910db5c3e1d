"""Runs a schedule on the native executor, which tests, scales and checks each member itself."""

import weakref
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from matrl_schedules.backends import native
from matrl_schedules.backends.constants import Stream, gaussian_rows
from matrl_schedules.checks.bounds import EXACT_UP_TO, PROBE_MARGIN, PROBES
from matrl_schedules.checks.spectral_norm import FACTORED_BELOW
from matrl_schedules.runners.on_torch import Outcome
from matrl_schedules.runners.orthogonalize import GRAM, RUNGS, SQUARE
from matrl_schedules.schedule import Schedule, record
from matrl_schedules.steps.program import Instruction, Program

# Compiled programs cannot be pickled, so they are kept here and not on their schedules. They are
# found by identity, since hashing a schedule walks all its steps.
_compiled: dict[tuple[int, ...], Any] = {}


def _remember(key: tuple[int, ...], compiled: Any, schedules: Sequence[Schedule]) -> Any:
    _compiled[key] = compiled
    for schedule in schedules:
        weakref.finalize(schedule, _compiled.pop, key, None).atexit = False
    return compiled


def _compile(schedule: Schedule, wanted: int) -> Any:
    """A root's inverse is left out unless it is wanted, since the native check can do without."""
    if (key := (id(schedule), wanted)) in _compiled:
        return _compiled[key]
    function, powers = schedule.function, schedule.powers[:wanted]
    program = record(function, schedule.steps, powers)
    compiled = native.compile_schedule(
        native.compile_program(program, rectangular=function.family == "polar"),
        function.family,
        function.p,
        powers,
        len(function.powers),
        schedule.keeps_sign,
        schedule.precision == "double",
    )
    return _remember(key, compiled, [schedule])


def _compile_ladder(ladder: Sequence[Schedule]) -> Any:
    if (key := tuple(map(id, ladder))) in _compiled:
        return _compiled[key]
    programs = [
        native.compile_program(_with_every_input(each.program), rectangular=True) for each in ladder
    ]
    return _remember(key, native.compile_ladder(programs, RUNGS, FACTORED_BELOW), ladder)


def _with_every_input(program: Program) -> Program:
    """In the executor's form: it is given both squares, and scales only its output."""
    steps = [step for step in program.instructions if step.kind != "given"]
    ((scale, register),) = program.outputs
    if steps and steps[-1].kind == "apply":
        scale, steps[-1] = scale * steps[-1].scale, replace(steps[-1], scale=1.0)
    given = (Instruction(square, "given") for square in (GRAM, SQUARE))
    return Program((*given, *steps), ((scale, register),))


def run_ladder(ladder: Sequence[Schedule], G: Tensor) -> Tensor | None:
    """`orthogonalize` in the input's own precision, and checked. See `native.orthogonalize`."""
    return native.orthogonalize(_compile_ladder(ladder), G)


def run_native(
    schedule: Schedule,
    A: Tensor,
    damping: float | Tensor,
    tol: float | None,
    skew: native.SkewLimits,
    wanted: int,
) -> Outcome:
    """The first `wanted` results for a square or tall stack, as the caller gave it.

    A member that is not finite, or whose skew part is beyond the limits, gets an infinite
    bound and no result. With no `tol`, every bound is sharpened as far as it goes.
    """
    count, _, n = A.shape
    results = [A.new_empty((count, n, n) if index else A.shape) for index in range(wanted)]
    errors, passed = native.run(
        _compile(schedule, wanted),
        A,
        results,
        damping=damping,
        tol=-1.0 if tol is None else tol,
        skew=skew,
        probes=None if n <= EXACT_UP_TO else gaussian_rows(PROBES, A[:1], Stream.CHECK),
        probe_margin=PROBE_MARGIN,
    )
    return Outcome(results, errors, passed)
