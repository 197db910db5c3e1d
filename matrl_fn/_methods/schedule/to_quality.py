"""Runs `orthogonalize`, which has a quality in place of a tolerance."""

from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from matrl_fn._answer import Answer
from matrl_fn._inputs.prepared import Prepared
from matrl_fn._inputs.request import Request
from matrl_fn._methods.schedule.tried import Tried
from matrl_schedules.checks import spectral_norm
from matrl_schedules.runners import bounded, orthogonalize
from matrl_schedules.runners.on_native import run_ladder
from matrl_schedules.schedule import Schedule
from matrl_schedules.stable import StableSchedule
from matrl_schedules.storage.entry import AnySchedule


def attempt(schedules: Sequence[AnySchedule], prepared: Prepared, request: Request) -> Tried:
    """An accelerator has one stable schedule. A CPU has one for each of `orthogonalize.RUNGS`."""
    if isinstance(first := schedules[0], StableSchedule):
        return Tried(Answer([bounded.compute(first, prepared.stack)]))
    ladder = [each for each in schedules if isinstance(each, Schedule)]
    rows, columns = prepared.stack.shape[-2:]
    is_small = prepared.is_native and orthogonalize.fits_executor(
        rows * columns, min(rows, columns)
    )
    if is_small and (X := run_ladder(ladder, prepared.stack)) is not None:
        return Tried(Answer([X]))
    G, norms = prepared.tested.scaled(), prepared.norms
    X, failed = _run(ladder, G, norms)
    if not failed or ladder[0].precision == "native":
        return Tried(Answer([X]), failed)
    # Rounding is the likely cause, and a second run in full precision is far cheaper than an SVD.
    finer = [replace(schedule, precision="native") for schedule in ladder]
    X = X.to(G.dtype)
    X[failed], again = _run(finer, G[failed], norms[failed])
    return Tried(Answer([X]), [failed[member] for member in again], retried=len(failed))


def _run(ladder: Sequence[Schedule], G: Tensor, norms: Tensor) -> tuple[Tensor, list[int]]:
    """The results, and the members that fail the check."""
    scaled = orthogonalize.scale(G, norms, ladder[0])
    schedule = ladder[min(orthogonalize.rung(scaled.gain.item()), len(ladder) - 1)]
    X = orthogonalize.compute(schedule, scaled)
    return X, spectral_norm.unbounded(X, schedule.kernels)
