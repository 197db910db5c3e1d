"""Routing for `orthogonalize`, whose schedules depend on the shape and not on the spectrum."""

import logging

from matrl_fn import _config, _misses, _routing
from matrl_fn._direct import direct
from matrl_fn._fingerprint import key_of
from matrl_fn._inputs import Prepared
from matrl_fn._request import Answer, Request
from matrl_fn._stats import count
from matrl_schedules import orthogonalize
from matrl_schedules.entry import Entry
from matrl_schedules.schedule import Schedule
from matrl_schedules.store import Slot, Store, nearest
from matrl_tuner import muon

Ladder = list[Schedule]

log = logging.getLogger("matrl_fn")


def answer(prepared: Prepared, request: Request) -> Answer:
    A, ladder = prepared.matrices, _choose(prepared, request)
    if not ladder:
        count("direct")
        return direct(A, request, prepared.dtype, prepared.name)
    scaled = orthogonalize.scale(prepared.scaled(), prepared.norms, ladder[0])
    schedule = ladder[min(orthogonalize.rung(scaled.gain.item()), len(ladder) - 1)]
    X = orthogonalize.compute(schedule, scaled)
    failed = (~orthogonalize.is_bounded(X)).nonzero()[:, 0]  # a host synchronisation
    result = Answer([X])
    count("scheduled" if len(failed) < len(A) else "direct")
    if len(failed):
        count("fallbacks")
        log.info("fallback: %d of %d failed the check of orthogonalize", len(failed), len(A))
        result = Answer([X.to(A.dtype)])
        result.overwrite(failed, direct(A[failed], request, prepared.dtype, prepared.name))
    return result


def _ladder(slots: list[Slot]) -> Ladder | None:
    """None unless every rung has an entry. It ends at the first that has no schedule."""
    rungs = [nearest(slots, (float(number),)) for number in range(len(orthogonalize.RUNGS))]
    if None in rungs:
        return None
    ladder: Ladder = []
    for slot in rungs:
        if slot is None or slot.entry.route is None:
            break
        ladder.append(slot.entry.route)
    return ladder


def _choose(prepared: Prepared, request: Request) -> Ladder | None:
    mode = _config.mode()
    if mode == "direct":
        return None
    key = key_of(prepared, request)
    if not _config.is_reproducible():
        store = _config.store()
        ladder = _ladder(store.slots(key))
        count("misses" if ladder is None else "hits")
        if ladder is None:
            blank = Entry(key, tuple(prepared.matrices.shape), (0.0,))
            if mode == "tune" and prepared.broken is None:
                ladder = _tune(store, blank, prepared)
            elif mode == "lookup":
                _misses.record(store, blank, prepared, request)
        if ladder:
            return ladder
    return _ladder(_routing.built_in(key, prepared.matrices.device))


def _tune(store: Store, blank: Entry, prepared: Prepared) -> Ladder | None:
    with store.lock(blank.key) as granted:
        if not granted:
            return None
        if _ladder(store.reload(blank.key)) is None:
            sample = prepared.matrices
            entries = _routing.guarded(blank, lambda: muon.tune(blank, sample, _config.budget(), 0))
            keep = store.keep if entries == [blank] else store.put
            for entry in muon.blank_rungs(blank) if entries == [blank] else entries:
                keep(entry, nearest(store.slots(blank.key), entry.fingerprint))
        return _ladder(store.slots(blank.key))
