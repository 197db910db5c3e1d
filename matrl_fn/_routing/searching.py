"""Searching in the middle of a caller's call, which must get its answer whatever happens."""

import functools
import logging
import time
from dataclasses import replace

import torch

from matrl_fn._inputs.prepared import Prepared
from matrl_fn._inputs.request import Request
from matrl_fn._routing import methods
from matrl_fn._routing.report import title
from matrl_fn._stats import count
from matrl_schedules.storage.entry import ANY_SPECTRUM, Entry
from matrl_schedules.storage.store import Slot, Store, nearest

# Beyond this many spectra under one key, an entry is stretched instead of a new one being tuned.
MAX_ENTRIES = 12
# A stretched entry reaches this much further than it must, so that the next draw fits too.
_STRETCH = 1.1

log = logging.getLogger("matrl_fn")


def on_miss(store: Store, untuned: Entry, prepared: Prepared, request: Request) -> list[Slot]:
    """Search and store. If another thread or process is searching for this key, do not wait."""
    log.info("miss: %s", title(untuned))
    key, fingerprint = untuned.key, untuned.fingerprint
    find = methods.METHODS[request.function.method].find
    with store.lock(key) as granted:
        if not granted:
            return []
        slots = store.reload(key)
        if found := find(slots, fingerprint):
            return found
        if len(slots) >= MAX_ENTRIES:
            closest = min(slots, key=lambda slot: slot.entry.distance(fingerprint))
            radius = min(_STRETCH * closest.entry.distance(fingerprint), ANY_SPECTRUM)
            return [store.put(replace(closest.entry, radius=radius), closest)]
        # Where a neighbour has had to widen, the spectrum is drifting, so start out wide.
        untuned = replace(untuned, widenings=int(any(slot.entry.widenings for slot in slots)))
        entries = searched(untuned, prepared, request)
        # A failed search is not written to disk: the next process may do better.
        save = store.keep if entries[0] is untuned else store.put
        for entry in entries:
            save(entry, nearest(store.slots(key), entry.fingerprint))
        return find(store.slots(key), fingerprint)


def searched(untuned: Entry, prepared: Prepared, request: Request) -> list[Entry]:
    """What a search finds. If it breaks down, `untuned` itself, whose route is direct."""
    _announce()
    began = time.monotonic()
    try:
        entries = methods.search(prepared, request, untuned).entries
    except torch.linalg.LinAlgError:
        raise
    except Exception:
        log.warning("tuning failed, so the direct route serves %s", title(untuned), exc_info=True)
        return [untuned]
    count("tuned")
    route = entries[0].route
    chosen = "the direct route" if route is None else "; ".join(route.lines())
    log.info("tuned %s in %.1f s: %s", title(untuned), time.monotonic() - began, chosen)
    return entries


@functools.cache
def _announce() -> None:
    log.warning(
        "matrl_fn is searching for a fast schedule. This takes a few seconds for each new kind of "
        "input, and the result is cached. To tune ahead, see `python -m matrl_fn.tune --help`; "
        "to never search, set MATRL_FN_MODE=lookup."
    )
