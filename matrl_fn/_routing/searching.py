"""Searching in the middle of a caller's call, which must get its answer whatever happens."""

import functools
import logging
from collections.abc import Sequence
from dataclasses import replace

import torch

from matrl_fn import _config
from matrl_fn._inputs.prepared import Prepared
from matrl_fn._inputs.request import Request
from matrl_fn._routing import budget, methods
from matrl_fn._routing.report import title
from matrl_fn._stats import count
from matrl_schedules.storage.entry import ANY_SPECTRUM, FULL_SEARCH_SECONDS, Entry
from matrl_schedules.storage.store import Slot, Store, nearest
from matrl_tuner.job import Effort, Tuned

# Beyond this many spectra under one key, an entry is stretched instead of a new one being tuned.
MAX_ENTRIES = 12
# A stretched entry reaches this much further than it must, so that the next draw fits too.
_STRETCH = 1.1
# A search that may take longer than this is announced.
_LONG_SECONDS = 1.0
# A paused search holds a few megabytes, so only the latest few are kept.
_MOST_PAUSED = 4

log = logging.getLogger("matrl_fn")
_holding_searches: list[Slot] = []


def first_effort(prepared: Prepared) -> Effort | None:
    """A full search if the caller bought one, or else a quick one. None if that cannot pay."""
    if _config.is_thorough():
        return Effort()
    seconds = budget.balance.first_search(prepared)
    return Effort(quick_seconds=seconds) if seconds else None


def first_search(
    store: Store,
    untuned: Entry,
    prepared: Prepared,
    request: Request,
    replacing: Slot | None = None,
) -> list[Slot]:
    """Search and store. If another thread or process is searching for this key, do not wait.

    `untuned` may hold a neighbour's schedule to start from.
    """
    key, fingerprint, began = untuned.key, untuned.fingerprint, budget.clock()
    find, effort = methods.METHODS[request.function.method].find, first_effort(prepared)
    if replacing is not None and effort is None:
        return [replacing]
    with store.lock(key) as granted:
        if not granted:
            return []
        slots = [slot for slot in store.reload(key) if slot is not replacing]
        if replacing is None and (found := find(slots, fingerprint)):
            return found
        if replacing is None and len(slots) >= MAX_ENTRIES:
            closest = min(slots, key=lambda slot: slot.entry.distance(fingerprint))
            radius = min(_STRETCH * closest.entry.distance(fingerprint), ANY_SPECTRUM)
            store.revise(closest, replace(closest.entry, radius=radius))
            return [closest]
        direct = replace(untuned, direct=True, schedule=None)
        if effort is None:
            # Looked at again once it has been used enough. Until then no spectrum is a miss.
            return [store.put(direct if slots else replace(direct, radius=ANY_SPECTRUM))]
        # Where a neighbour has had to widen, the spectrum is drifting, so start out wide.
        untuned = replace(untuned, widenings=int(any(slot.entry.widenings for slot in slots)))
        if (tuned := searched(untuned, prepared, request, effort)) is None:
            # A failed search is not written to disk: the next process may do better.
            return [store.keep(replace(direct, search_seconds=FULL_SEARCH_SECONDS), replacing)]
        store_all(store, tuned.entries)
    found = find(store.slots(key), fingerprint)
    if effort.quick_seconds is not None:
        budget.balance.pay_first_search(budget.clock() - began, prepared)
        hold(found[0], tuned.paused)
    return found


def store_all(store: Store, entries: Sequence[Entry]) -> None:
    """Each replaces the entry that has its fingerprint. Call it while holding the key's lock."""
    for entry in entries:
        old = nearest(store.slots(entry.key), entry.fingerprint)
        store.put(entry, old if old and old.entry.fingerprint == entry.fingerprint else None)


def hold(slot: Slot, paused: object) -> None:
    """Keep a search, to go on with once the slot's calls have paid for more."""
    slot.usage.paused = paused
    _holding_searches[:] = [*(other for other in _holding_searches if other is not slot), slot]
    for other in _holding_searches[:-_MOST_PAUSED]:
        other.usage.paused = None
    del _holding_searches[:-_MOST_PAUSED]


def searched(start: Entry, prepared: Prepared, request: Request, effort: Effort) -> Tuned | None:
    """What a search finds, or None if it breaks down."""
    allowed = _config.budget()
    if effort.quick_seconds is None and (allowed is None or allowed > _LONG_SECONDS):
        _announce()
    began = budget.clock()
    try:
        tuned = methods.search(prepared, request, start, effort)
    except torch.linalg.LinAlgError:
        raise
    except Exception:
        log.warning("tuning failed, so the direct route serves %s", title(start), exc_info=True)
        return None
    count("tuned")
    route = tuned.entries[0].route
    chosen = "the direct route" if route is None else "; ".join(route.lines())
    log.info("tuned %s in %.3f s: %s", title(start), budget.clock() - began, chosen)
    return tuned


@functools.cache
def _announce() -> None:
    log.warning(
        "matrl_fn is making a full search for a fast schedule, as a budget or a plan asks for. "
        "That takes seconds for each new kind of input, and the result is cached. To tune ahead, "
        "see `python -m matrl_fn.tune --help`."
    )
