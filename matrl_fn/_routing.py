"""Which route a call takes: look up, tune on a miss, and learn from failed checks."""

import functools
import logging
import time
from collections.abc import Callable
from dataclasses import replace

import torch

from matrl_fn import _config, _misses
from matrl_fn._fingerprint import fingerprint_of, key_of, without_native_kernels
from matrl_fn._inputs import Prepared
from matrl_fn._jobs import job_for
from matrl_fn._report import title
from matrl_fn._request import Request
from matrl_fn._stats import count
from matrl_schedules import builtin
from matrl_schedules.entry import ANY_SPECTRUM, Entry, Fingerprint, Key
from matrl_schedules.store import Slot, Store, nearest
from matrl_tuner import tuning, untimed

# Two failed calls within about 70 reach the limit.
_STRIKE_LIMIT, _STRIKE_DECAY = 1.5, 0.99
_MAX_WIDENINGS = 3
# Once widening is over, a schedule still pays while it fails for fewer members than this.
_TOLERABLE_SHARE = 0.25
REVIEWS = (200, 2_000, 20_000)
_MAX_ENTRIES = 12
_UNSTORED = -1

log = logging.getLogger("matrl_fn")


def choose(prepared: Prepared, request: Request) -> Slot | None:
    """The slot whose entry names the route. None means direct."""
    try:
        return _choose(prepared, request)
    except torch.linalg.LinAlgError:
        # Nothing is learnt from such an input. The direct route says what is wrong with it.
        return None


def _choose(prepared: Prepared, request: Request) -> Slot | None:
    mode = _config.mode()
    if mode == "direct" or not request.function.schedulable:
        return None
    if request.plan is not None:
        return Slot(request.plan, _UNSTORED)
    key = key_of(prepared, request)
    if _config.is_reproducible():
        found = nearest(built_in(key, prepared.stack.device), fingerprint_of(prepared, request))
        return found and Slot(found.entry, _UNSTORED)

    store = _config.store()
    slots = store.slots(key)

    def may_tune() -> bool:
        # Asked late, since it tests the input, which a warm native call leaves to its kernel.
        return mode == "tune" and prepared.broken is None

    if len(slots) == 1 and slots[0].entry.radius == ANY_SPECTRUM:
        slot: Slot | None = slots[0]
    else:
        fingerprint = fingerprint_of(prepared, request)
        slot = nearest(slots, fingerprint) or _inherited(store, key, fingerprint, may_tune())
        if slot is None:
            count("misses")
            blank = Entry(key, tuple(prepared.stack.shape), fingerprint)
            return _on_miss(store, blank, prepared, request, may_tune())
    assert slot is not None
    count("hits")
    slot.calls += 1
    if slot.strikes >= _STRIKE_LIMIT:
        return _widen(store, slot, prepared, request) if may_tune() else _rest(slot)
    if slot.calls in REVIEWS and may_tune():
        return _review(store, slot, prepared, request)
    return slot


def _inherited(store: Store, key: Key, fingerprint: Fingerprint, may_tune: bool) -> Slot | None:
    """An entry that was timed without the native kernels, with the route that suits them."""
    plain = without_native_kernels(key)
    slot = nearest(store.slots(plain), fingerprint) if plain != key else None
    if slot is None:
        return None
    entry = untimed.for_native_kernels(replace(slot.entry, key=key))
    # That torch's kernels had no schedule says nothing about the native ones.
    if may_tune and entry.schedule is None and not untimed.lanes_win(entry):
        return None
    return store.keep(entry)


def note_check(slot: Slot, failed_share: float) -> None:
    tolerable = slot.entry.widenings >= _MAX_WIDENINGS and failed_share < _TOLERABLE_SHARE
    if failed_share and not tolerable:
        slot.strikes += failed_share if slot.number == _UNSTORED else 1.0
    else:
        slot.strikes *= _STRIKE_DECAY


@functools.lru_cache(maxsize=256)
def built_in(key: Key, device: torch.device) -> list[Slot]:
    if without_native_kernels(key) == key:
        return [Slot(entry, _UNSTORED) for entry in builtin.candidates(key, device)]
    entries = (replace(entry, key=key) for entry in builtin.candidates(key, device))
    return [Slot(untimed.for_native_kernels(entry), _UNSTORED) for entry in entries]


def _rest(slot: Slot) -> Slot | None:
    """Where it cannot be widened, a failing schedule sits out some calls, then tries again."""
    if slot.strikes < 2 * _STRIKE_LIMIT:
        return slot
    slot.strikes *= _STRIKE_DECAY
    return None


def _on_miss(
    store: Store, blank: Entry, prepared: Prepared, request: Request, may_tune: bool
) -> Slot | None:
    if not may_tune:
        if prepared.broken is None:
            _misses.record(store, blank, prepared, request)
        slot = nearest(built_in(blank.key, prepared.matrices.device), blank.fingerprint)
        return slot and _rest(slot)
    log.info("miss: %s", title(blank))
    with store.lock(blank.key) as granted:
        if not granted:
            return None
        slots = store.reload(blank.key)
        if slot := nearest(slots, blank.fingerprint):
            return slot
        if len(slots) >= _MAX_ENTRIES:
            slot = min(slots, key=lambda other: other.entry.distance(blank.fingerprint))
            return store.put(_covering(slot.entry, blank.fingerprint), slot)
        # Where a neighbour has had to widen, the spectrum is drifting, so start out wide.
        blank = replace(blank, widenings=int(any(other.entry.widenings for other in slots)))
        entry = _tuned(blank, prepared, request)
        # A failed search is not stored: the next process may do better.
        return store.keep(entry) if entry is blank else store.put(entry)


def _covering(entry: Entry, fingerprint: Fingerprint) -> Entry:
    return replace(entry, radius=min(1.1 * entry.distance(fingerprint), ANY_SPECTRUM))


def _widen(store: Store, slot: Slot, prepared: Prepared, request: Request) -> Slot | None:
    """Tune again for the old envelope and this input together, or else retire the schedule."""
    blank = replace(slot.entry, widenings=slot.entry.widenings + 1, direct=True, schedule=None)
    with store.lock(blank.key) as granted:
        if not granted:
            return None
        if blank.widenings > _MAX_WIDENINGS:
            log.info("retiring a schedule that keeps failing: %s", title(blank))
            return store.put(blank, slot)
        return store.put(_tuned(blank, prepared, request), slot)


def _review(store: Store, slot: Slot, prepared: Prepared, request: Request) -> Slot:
    """Time the choice again, so that one noisy moment or one odd sample does not settle it."""
    entry = slot.entry
    if entry.schedule is not None:
        revised = tuning.retime(job_for(prepared, request, entry), entry)
    elif slot.calls == REVIEWS[1] and not entry.retimings and not entry.widenings:
        revised = replace(entry, retimings=1)
    else:
        return slot
    if revised is entry:
        return slot
    with store.lock(entry.key) as granted:
        if not granted:
            return slot
        if revised.schedule is None:
            blank = Entry(entry.key, entry.shape, fingerprint_of(prepared, request), retimings=1)
            revised = _tuned(blank, prepared, request)
        return store.put(revised, slot)


def _tuned(blank: Entry, prepared: Prepared, request: Request) -> Entry:
    return guarded(blank, lambda: [tuning.tune(job_for(prepared, request, blank)).entry])[0]


def guarded(blank: Entry, search: Callable[[], list[Entry]]) -> list[Entry]:
    """Run a search. If it breaks, return the blank, whose route is direct."""
    _announce()
    began = time.monotonic()
    try:
        entries = search()
    except torch.linalg.LinAlgError:
        raise
    except Exception:
        log.warning("tuning failed, so the direct route serves %s", title(blank), exc_info=True)
        return [blank]
    count("tuned")
    route = entries[0].route
    chosen = "the direct route" if route is None else "; ".join(route.lines())
    log.info("tuned %s in %.1f s: %s", title(blank), time.monotonic() - began, chosen)
    return entries


@functools.cache
def _announce() -> None:
    log.warning(
        "matrl_fn is searching for a fast schedule. This takes a few seconds for each new kind of "
        "input, and the result is cached. To tune ahead, see `python -m matrl_fn.tune --help`; "
        "to never search, set MATRL_FN_MODE=lookup."
    )
