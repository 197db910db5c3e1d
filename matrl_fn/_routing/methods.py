"""The two ways in which a function can be scheduled. The table of functions names one."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from matrl_fn import _config
from matrl_fn._inputs.prepared import Prepared
from matrl_fn._inputs.request import Request
from matrl_fn._routing.fingerprint import fingerprint_of
from matrl_fn._routing.jobs import job_for
from matrl_fn._routing.key import key_of
from matrl_fn._scheduled import to_quality, to_tolerance
from matrl_fn._scheduled.attempt import Attempt
from matrl_schedules.runners.orthogonalize import RUNGS
from matrl_schedules.schedule import Schedule
from matrl_schedules.storage.entry import Entry, Fingerprint
from matrl_schedules.storage.store import Slot, nearest
from matrl_tuner import muon, quick, tuning
from matrl_tuner.job import Effort, Tuned


class Method(NamedTuple):
    """`find` picks, from a key's slots, those that serve a fingerprint. None means a miss.

    Where `races_direct` is set, a schedule must beat the direct route, and its entry adapts to
    failed checks and later timings. Otherwise any schedule is better than none, a built-in one too.
    """

    fingerprint: Callable[[Prepared, Request], Fingerprint]
    find: Callable[[Sequence[Slot], Fingerprint], list[Slot]]
    search: Callable[[Prepared, Request, Entry, Effort], Tuned]
    attempt: Callable[[Sequence[Schedule], Prepared, Request], Attempt]
    races_direct: bool


def _find_nearest(slots: Sequence[Slot], fingerprint: Fingerprint) -> list[Slot]:
    slot = nearest(slots, fingerprint)
    return [slot] if slot else []


def _search_spectrum(prepared: Prepared, request: Request, untuned: Entry, effort: Effort) -> Tuned:
    job = replace(job_for(prepared, request, untuned), effort=effort)
    return (
        tuning.tune(job) if effort.quick_seconds is None else quick.tune(job, effort.quick_seconds)
    )


def _find_ladder(slots: Sequence[Slot], _: Fingerprint) -> list[Slot]:
    """A slot for each rung, up to the first that has no schedule. All of those must be there."""
    ladder, by_fingerprint = [], {slot.entry.fingerprint: slot for slot in reversed(slots)}
    for rung in range(len(RUNGS)):
        if (slot := by_fingerprint.get((float(rung),))) is None:
            return []
        ladder.append(slot)
        if slot.entry.direct:
            break
    return ladder


def _search_ladder(prepared: Prepared, _: Request, untuned: Entry, effort: Effort) -> Tuned:
    return muon.tune(untuned, prepared.matrices, effort)


METHODS = {
    # One schedule for each kind of spectrum, whose error is held to `tol`.
    "to_tolerance": Method(
        fingerprint_of, _find_nearest, _search_spectrum, to_tolerance.attempt, races_direct=True
    ),
    # A ladder of schedules that serves every spectrum, at a `quality`.
    "to_quality": Method(
        lambda *_: (0.0,), _find_ladder, _search_ladder, to_quality.attempt, races_direct=False
    ),
}


def untuned_entry(prepared: Prepared, request: Request) -> Entry:
    """The call's key, shape and fingerprint, with the direct route."""
    fingerprint = METHODS[request.function.method].fingerprint(prepared, request)
    return Entry(key_of(prepared, request), tuple(prepared.stack.shape), fingerprint)


def search(
    prepared: Prepared, request: Request, untuned: Entry, effort: Effort | None = None
) -> Tuned:
    """The one way into the tuner, for calls, plans and the tune command."""
    effort = replace(effort or Effort(), budget=_config.budget())
    return METHODS[request.function.method].search(prepared, request, untuned, effort)
