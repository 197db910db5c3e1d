"""A tuned call's error against float64, and its error against time."""

import contextlib
import functools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from matrl_fn import _call, _config, _engine
from matrl_fn._cache.banding import kind_here
from matrl_fn._inputs.prepared import Prepared
from matrl_fn._inputs.request import Request
from matrl_fn._inputs.source import Hints
from matrl_fn._inputs.stacks import as_stack
from matrl_fn._methods import products
from matrl_fn._methods.chain import chain
from matrl_fn._methods.schedule import classic
from matrl_fn._methods.schedule.to_tolerance import scheduled
from matrl_schedules.backends import lapack
from matrl_schedules.backends.hermitian import frobenius
from matrl_schedules.hardware import has_eigh
from matrl_schedules.schedule import Schedule
from matrl_schedules.storage import format
from matrl_schedules.storage.entry import AnySchedule, Entry

_TIMING_SECONDS = 0.3

Work = Callable[[], Sequence[Tensor]]


class Point(NamedTuple):
    seconds: float
    error: float


def error(prepared: Prepared, request: Request, entry: Entry) -> float | None:
    """The worst over the members and the results. None where float64 is no finer a reference."""
    results = _as_called(prepared, request, entry)
    if prepared.stack.real.dtype == torch.float64 and entry.direct:
        return None
    return _worst(results, _exact(prepared, request))


def speedup_over_torch(prepared: Prepared, request: Request, entry: Entry) -> float | None:
    """Of the forward pass, as called."""
    if not has_eigh(prepared.stack):
        return None
    request, clock, name = (
        request._replace(keep=False),
        _config.clock(),
        _torchs_name(prepared, request),
    )
    work: dict[str, Work] = {
        "matrl_fn": lambda: _as_called(prepared, request, entry),
        "torch": lambda: _by_torch(name, prepared, request),
    }
    try:
        seconds = clock.least(work, prepared.stack.device, _TIMING_SECONDS, rounds=1)
    except torch.linalg.LinAlgError:
        return None
    return seconds["torch"] / seconds["matrl_fn"]


def curves(prepared: Prepared, request: Request, entry: Entry) -> dict[str, list[Point]]:
    """Of the forward pass. A schedule has a point for each step that it could stop after."""
    request, schedule = request._replace(keep=False), entry.schedule
    work: dict[tuple[str, int], Work] = {}
    if request.function.approximate:
        work["orthogonalize", 0] = lambda: _as_called(prepared, request, entry)
    else:
        work["direct route", 0] = lambda: _direct(prepared, request)
        for count, part in enumerate(_parts(schedule), 1):
            with contextlib.suppress(ValueError):  # these steps give no result yet
                _run(part, prepared, request)
                work["schedule, by step", count] = functools.partial(_run, part, prepared, request)
    if has_eigh(prepared.stack):
        theirs = _torchs_name(prepared, request)
        work[f"torch's {theirs}", 0] = lambda: _by_torch(theirs, prepared, request)
    seconds = _config.clock().least(work, prepared.stack.device, _TIMING_SECONDS)
    exact, found = _exact(prepared, request), defaultdict(list)
    for (name, count), run in work.items():
        found[name].append(Point(seconds[name, count], _worst(run(), exact)))
    return found


def _parts(schedule: AnySchedule | None) -> list[AnySchedule]:
    """The schedule, cut off after each step. A stable one is cut only in its last stage."""
    if schedule is None:
        return []
    if isinstance(schedule, Schedule):
        return [
            replace(schedule, steps=schedule.steps[: k + 1]) for k in range(len(schedule.steps))
        ]
    polar, coupled = schedule.polar, schedule.coupled
    if coupled:
        return [replace(schedule, coupled=coupled[: k + 1]) for k in range(len(coupled))]
    return [replace(schedule, polar=polar[: k + 1]) for k in range(len(polar))]


def _run(schedule: AnySchedule, prepared: Prepared, request: Request) -> list[Tensor]:
    """With an infinite tolerance, so that a part pays for no more checking than the whole does."""
    return scheduled(schedule, prepared, request, math.inf)[0].results


def _direct(prepared: Prepared, request: Request, hints: Hints | None = None) -> list[Tensor]:
    given = prepared.asked_again(request)
    links = chain(kind_here(given, may_measure=False))
    return [as_stack(X) for X in _engine.run(links, given.with_hints(hints)).results]


def _as_called(prepared: Prepared, request: Request, entry: Entry) -> list[Tensor]:
    # The band is timed here if it has not been, so that lookup mode finds the outcome.
    with _config.overriding(mode="tune"):
        kind_here(prepared.asked_again(request))
        sample = prepared.stack.to(prepared.dtype)
        return _call.evaluate(sample, request._replace(plan=_planned(entry))).results


_planned = functools.lru_cache(maxsize=1)(format.dump_entry)


def _exact(prepared: Prepared, request: Request) -> list[Tensor]:
    return _direct(prepared, request, Hints(in_double=True))


def _torchs_name(prepared: Prepared, request: Request) -> str:
    function = request.function
    if function.approximate:
        return "Muon"
    needs_eigenvalues = request.leaves_out or request.semidefinite
    name = "eigh" if needs_eigenvalues and not function.odd else function.decomposition
    if name == "Cholesky" and not lapack.is_definite(products.damped(prepared.source())).all():
        return "LU"
    return name


def _by_torch(name: str, prepared: Prepared, request: Request) -> list[Tensor]:
    """What a user of torch.linalg would write."""
    A, function = prepared.matrices, request.function
    if function.approximate:
        return [classic.newton_schulz(A)]
    if function.family == "polar":
        left, _, right = torch.linalg.svd(A, full_matrices=False)
        return [left @ right]
    if name != "eigh":
        A = products.damped(prepared.source())
        if name == "Cholesky":
            return [torch.cholesky_inverse(torch.linalg.cholesky(A.cpu() if A.is_mps else A))]
        exponent = int(function.powers[0])
        return [lapack.inverse(A) if name == "LU" else torch.linalg.matrix_power(A, exponent)]
    values, V = torch.linalg.eigh(A)
    if request.lift:
        values = values - values[:, :1].clamp(max=0)
    values = (values.clamp(min=0) if function.semidefinite else values) + prepared.damping.beside(A)
    if request.leaves_out and not function.odd:
        # pinv's own default
        rtol = request.rtol if request.has_rtol else A.shape[-1] * torch.finfo(A.dtype).eps
        values = values * (values.abs() > rtol * values.abs().amax(-1, keepdim=True))
    return [(V * f.value(values)[:, None]) @ V.mH for f in function.scalars]


def _worst(results: Sequence[Tensor], exact: Sequence[Tensor]) -> float:
    pairs = zip(results, exact, strict=False)
    differences = [(frobenius(X.to(Y.device).to(Y.dtype) - Y), frobenius(Y)) for X, Y in pairs]
    ratios = torch.cat([torch.where(off == 0, 0.0, off / size) for off, size in differences])
    return float(ratios.nan_to_num(math.inf).max())
