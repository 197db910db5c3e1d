"""Runs a schedule on the native executor, which tests, scales and checks each member itself."""

import weakref
from typing import Any

from torch import Tensor

from matrl_schedules.backends import native
from matrl_schedules.backends.constants import Stream, gaussian_rows
from matrl_schedules.checks.bounds import EXACT_UP_TO, PROBE_MARGIN, PROBES
from matrl_schedules.runners.on_torch import Outcome
from matrl_schedules.schedule import Schedule, record

# Compiled programs cannot be pickled, so they are kept here and not on their schedules. They are
# found by identity, since hashing a schedule walks all its steps.
_compiled: dict[tuple[int, int], Any] = {}


def _compile(schedule: Schedule, wanted: int) -> Any:
    """A root's inverse is left out unless it is wanted, since the native check can do without."""
    key = id(schedule), wanted
    if key not in _compiled:
        function, powers = schedule.function, schedule.powers[:wanted]
        program = record(function, schedule.steps, powers)
        _compiled[key] = native.compile_schedule(
            native.compile_program(program, rectangular=function.family == "polar"),
            function.family,
            function.p,
            powers,
            len(function.powers),
            schedule.keeps_sign,
            schedule.precision == "double",
        )
        weakref.finalize(schedule, _compiled.pop, key, None).atexit = False
    return _compiled[key]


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
