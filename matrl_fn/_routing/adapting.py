"""How an entry changes with use. It happens after a call has its answer, and within the budget."""

import contextlib
import logging
import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from matrl_fn import _config
from matrl_fn._answer import Saved
from matrl_fn._inputs.memory import surviving_exhaustion
from matrl_fn._inputs.prepared import Prepared
from matrl_fn._inputs.request import Request
from matrl_fn._routing import budget, misses, searching
from matrl_fn._routing.methods import METHODS, untuned_entry
from matrl_fn._routing.neighbours import work
from matrl_fn._routing.report import title
from matrl_fn._routing.route import Route
from matrl_fn._routing.trial import CALLS_EACH, Trial
from matrl_schedules.storage.entry import ANY_SPECTRUM, FULL_SEARCH_SECONDS, Entry
from matrl_schedules.storage.store import Slot
from matrl_tuner.job import Effort

MAX_WIDENINGS = 3
# An entry is looked at again whenever its calls have grown by this factor.
_LOOK_GROWTH = 1.1
# Each search waits until the entry's own calls have earned this many times all the earlier ones.
_SEARCH_GROWTH = 3
# Predicted times are put to a trial from this call on, and measured ones from the second. Each
# trial then waits for this many times as many calls.
FIRST_TRIAL, FIRST_RETRIAL, _TRIAL_GROWTH = 4, 200, 10
# No timing is off by more than this factor, so a route that is further behind gets no trial.
_IN_DOUBT = 3
# A route that is expected to win may still lose by this share, which its trial must afford.
_LEAST_LOSS = 0.1

log = logging.getLogger("matrl_fn")
# The slots that are on trial, by the calls that they served, for the backward passes to find.
_on_trial: dict[tuple[Request, torch.Size], Slot] = {}


def after_call(
    route: Route, seconds: float, failed: Sequence[int], prepared: Prepared, request: Request
) -> None:
    """`failed` lists the members that the schedule, if one ran, did not get past its check."""
    slot, shape = route.slot, prepared.stack.shape
    assert slot is not None
    entry, usage, was_direct = slot.entry, slot.usage, not route.schedules
    growth = 1.0 if shape == entry.shape else work(shape) / work(entry.shape)
    saved = 0.0 if was_direct or entry.key.grad else growth * entry.direct_seconds - seconds
    budget.balance.earn(seconds, max(saved, 0.0))
    usage.calls += 1
    usage.seconds += seconds
    if not was_direct:
        usage.note_check(len(failed) / shape[0], passed_on_sample=entry.error > 0)
    if was_direct == entry.direct and len(failed) < shape[0]:
        usage.least = min(usage.least, seconds / growth)
    if usage.trial is not None:
        _on_trial[_kind_of_call(request, shape)] = slot
        if len(failed) < shape[0]:
            usage.trial.note(seconds / growth, direct=was_direct)
        if was_direct != entry.direct:
            budget.balance.upkeep -= max(seconds - growth * usage.least, 0.0)
    elif not (failed or usage.calls >= usage.next_look):
        return
    usage.next_look = math.ceil(_LOOK_GROWTH * usage.calls)
    # Muon never waits for an accelerator, so its calls' times say nothing, and a search would wait.
    if slot.is_built_in or (request.function.approximate and not prepared.stack.is_cpu):
        return
    # The caller has its answer, and must get it.
    with surviving_exhaustion(), contextlib.suppress(torch.linalg.LinAlgError):
        if _config.mode() == "tune":
            _look_again(slot, failed, prepared, request)
        elif slot.is_borrowed and usage.is_wasteful:
            misses.record(_config.store(), untuned_entry(prepared, request), prepared, request)


def after_backward(seconds: float, A: Tensor, saved: Saved, request: Request) -> None:
    """A is the stack that was differentiated."""
    budget.balance.earn(seconds)
    slot = _on_trial.get(_kind_of_call(request, A.shape)) if _on_trial else None
    # An inverse has the same backward pass on either route.
    if slot and slot.usage.trial is not None and request.function.family != "inverse":
        direct = saved.spectral if isinstance(saved.spectral, bool) else bool(saved.spectral.all())
        seconds *= work(slot.entry.shape) / work(A.shape)
        slot.usage.trial.note(seconds, direct=direct, backward=True)


def _kind_of_call(request: Request, shape: torch.Size) -> tuple[Request, torch.Size]:
    return request._replace(damping=0.0, dampings=None), shape


def _look_again(slot: Slot, failed: Sequence[int], prepared: Prepared, request: Request) -> None:
    entry, usage = slot.entry, slot.usage
    races = METHODS[request.function.method].races_direct
    if usage.replaced is not None and failed and not usage.has_passed:
        log.info("a deeper search's schedule failed, so the last one returns: %s", title(entry))
        _change(slot, replace(usage.replaced, search_seconds=FULL_SEARCH_SECONDS))
    elif usage.trial is not None:
        if usage.trial.is_over:
            _end_trial(slot)
    elif races and usage.is_failing and not entry.direct:
        _widen(slot, failed, prepared, request)
    elif not (races and _begin_trial(slot)):
        _deepen(slot, prepared, request)


def _widen(slot: Slot, failed: Sequence[int], prepared: Prepared, request: Request) -> None:
    """Tune again for the old envelope and this input together, or else retire the schedule."""
    entry, usage = slot.entry, slot.usage
    if entry.widenings >= MAX_WIDENINGS:
        # A schedule still pays while it fails for a few members only.
        if usage.is_wasteful:
            log.info("retiring a schedule that keeps failing: %s", title(entry))
            retired = replace(entry, direct=True, schedule=None, widenings=entry.widenings + 1)
            _change(slot, replace(retired, search_seconds=FULL_SEARCH_SECONDS))
    elif slot.is_borrowed and not usage.has_passed:
        # This is the search that its miss put off.
        untuned = replace(entry, envelope=None)
        searching.first_search(_config.store(), untuned, prepared, request, replacing=slot)
    elif failed or usage.is_wasteful:
        wider = replace(entry, widenings=entry.widenings + 1, search_seconds=0.0)
        effort = Effort(quick_seconds=budget.usual_search(prepared), failed=tuple(failed) or (0,))
        _search(slot, wider, effort, prepared, request)


def _deepen(slot: Slot, prepared: Prepared, request: Request) -> None:
    entry, usage = slot.entry, slot.usage
    seconds = max(_SEARCH_GROWTH * entry.search_seconds, budget.usual_search(prepared))
    if (
        entry.search_seconds < FULL_SEARCH_SECONDS
        and budget.UPKEEP_SHARE * usage.seconds >= seconds
    ):
        effort = Effort(quick_seconds=min(seconds, budget.LONGEST_SEARCH), paused=usage.paused)
        _search(slot, entry, effort, prepared, request)


def _search(slot: Slot, start: Entry, effort: Effort, prepared: Prepared, request: Request) -> None:
    assert effort.quick_seconds is not None
    if budget.balance.upkeep < budget.with_overheads(effort.quick_seconds, prepared):
        return
    store, began, before = _config.store(), budget.clock(), slot.entry
    with store.lock(start.key) as granted:
        if not granted:
            return
        if effort.failed and _config.budget() is not None:
            effort = Effort()
        if start.schedule is None or not start.search_seconds:
            # Its times will be for this call's shape, and an entry for any spectrum for this one.
            own = untuned_entry(prepared, request)
            fingerprint = own.fingerprint if start.radius == ANY_SPECTRUM else start.fingerprint
            start = replace(start, shape=own.shape, fingerprint=fingerprint)
        tuned = searching.searched(start, prepared, request, effort)
        if tuned is None:
            # It broke down, and would again.
            slot.entry = replace(
                before, search_seconds=FULL_SEARCH_SECONDS, widenings=MAX_WIDENINGS
            )
        elif len(tuned.entries) > 1:
            searching.store_all(store, tuned.entries)
        else:
            _put(slot, tuned.entries[0])
            if not effort.failed and before.route and slot.entry.schedule != before.schedule:
                slot.usage.replaced = before
            searching.hold(slot, tuned.paused)
    if effort.quick_seconds is not None:
        budget.balance.upkeep -= budget.clock() - began


def _begin_trial(slot: Slot) -> bool:
    entry, usage = slot.entry, slot.usage
    first = FIRST_RETRIAL if entry.timed else FIRST_TRIAL
    if entry.schedule is None or usage.calls < max(first, usage.next_trial) or usage.is_failing:
        return False
    listed = entry.direct_seconds, entry.schedule_seconds
    own, other = listed if entry.direct else listed[::-1]
    # Ordinary calls do not time their backward passes.
    own = max(own, usage.least) if entry.key.grad else usage.least
    loss = CALLS_EACH * max((other or 2 * own) - own, _LEAST_LOSS * own)
    if other > _IN_DOUBT * own or budget.balance.upkeep < loss:
        return False
    usage.trial = Trial()
    return True


def _end_trial(slot: Slot) -> None:
    entry, usage = slot.entry, slot.usage
    judged, usage.trial = usage.trial.judged(entry), None
    usage.next_trial = max(_TRIAL_GROWTH * usage.calls, FIRST_RETRIAL)
    for call in [call for call, other in list(_on_trial.items()) if other is slot]:
        _on_trial.pop(call, None)
    if judged is not None and (judged.direct != entry.direct or not entry.timed):
        times = judged.schedule_seconds, judged.direct_seconds
        log.info("timed %s: schedule %.3g s, direct %.3g s", title(entry), *times)
        _change(slot, judged)


def _change(slot: Slot, entry: Entry) -> None:
    with _config.store().lock(entry.key) as granted:
        if granted:
            _put(slot, entry)


def _put(slot: Slot, entry: Entry) -> None:
    """The slot keeps its count of calls and time, and forgets what was true of the old route."""
    before, usage = slot.entry, slot.usage
    if entry.schedule != before.schedule:
        usage.strikes, usage.waste, usage.has_passed, usage.replaced = 0.0, 0.0, False, None
        usage.next_trial, usage.paused = usage.calls + FIRST_TRIAL, None
    if entry.route != before.route:
        usage.least = math.inf
    _config.store().revise(slot, entry)
