"""How an entry changes with use: after failed checks, and when it is timed again."""

import logging
from dataclasses import replace

from matrl_fn._inputs.prepared import Prepared
from matrl_fn._inputs.request import Request
from matrl_fn._routing.jobs import job_for
from matrl_fn._routing.methods import untuned_entry
from matrl_fn._routing.report import title
from matrl_fn._routing.searching import searched
from matrl_schedules.storage.store import Slot, Store
from matrl_tuner import tuning

# A failed call is a strike, and each passed call lets the strikes decay. Two failures within about
# 70 calls reach the limit.
_STRIKE_LIMIT, _STRIKE_DECAY = 1.5, 0.99
MAX_WIDENINGS = 3
# Once widening is over, a schedule still pays while it fails for fewer members than this.
_TOLERABLE_SHARE = 0.25
# The calls on which an entry is timed again, and the one of them that may search again.
REVIEWS = (200, 2_000, 20_000)
SECOND_SEARCH = REVIEWS[1]

log = logging.getLogger("matrl_fn")


def note_check(slot: Slot, failed_share: float) -> None:
    tolerable = slot.entry.widenings >= MAX_WIDENINGS and failed_share < _TOLERABLE_SHARE
    if failed_share and not tolerable:
        # A built-in schedule cannot be widened, so it is judged by how much it still saves.
        slot.strikes += 1.0 if slot.is_stored else failed_share
    else:
        slot.strikes *= _STRIKE_DECAY


def is_due(slot: Slot) -> bool:
    """Whether the entry should be looked at again before this call uses it."""
    return slot.strikes >= _STRIKE_LIMIT or slot.calls in REVIEWS


def unless_paused(slot: Slot) -> list[Slot]:
    """Where it cannot be widened, a failing schedule sits out some calls, then tries again."""
    if slot.strikes < 2 * _STRIKE_LIMIT:
        return [slot]
    slot.strikes *= _STRIKE_DECAY
    return []


def revised(store: Store, slot: Slot, prepared: Prepared, request: Request) -> list[Slot]:
    """For a slot that is due."""
    if slot.strikes >= _STRIKE_LIMIT:
        return _widen(store, slot, prepared, request)
    return [_review(store, slot, prepared, request)]


def _widen(store: Store, slot: Slot, prepared: Prepared, request: Request) -> list[Slot]:
    """Tune again for the old envelope and this input together, or else retire the schedule."""
    entry = replace(slot.entry, widenings=slot.entry.widenings + 1, direct=True, schedule=None)
    with store.lock(entry.key) as granted:
        if not granted:
            return []
        if entry.widenings > MAX_WIDENINGS:
            log.info("retiring a schedule that keeps failing: %s", title(entry))
        else:
            (entry,) = searched(entry, prepared, request)
        return [store.put(entry, slot)]


def _review(store: Store, slot: Slot, prepared: Prepared, request: Request) -> Slot:
    """Choose again, so that one noisy moment or one odd sample does not settle the route."""
    entry = slot.entry
    if entry.schedule is not None:
        entry = tuning.retime(job_for(prepared, request, entry), entry)
        if entry is slot.entry:
            return slot
    elif slot.calls != SECOND_SEARCH or entry.retimings or entry.widenings:
        return slot
    with store.lock(entry.key) as granted:
        if not granted:
            return slot
        if entry.schedule is None:
            untuned = replace(untuned_entry(prepared, request), retimings=1)
            (entry,) = searched(untuned, prepared, request)
        return store.put(entry, slot)
