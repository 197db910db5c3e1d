"""Routing for `orthogonalize`, whose schedules depend on the shape and not on the spectrum."""

import logging
from dataclasses import replace

from torch import Tensor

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
    G, norms = prepared.tested.scaled(), prepared.norms
    X, failed = _run(ladder, G, norms)
    if len(failed):
        count("fallbacks")
        log.info("fallback: %d of %d failed the check of orthogonalize", len(failed), len(A))
        X = X.to(A.dtype)
    # Rounding is the likely cause, and a second run in full precision is far cheaper than an SVD.
    if len(failed) and ladder[0].precision == "bfloat16":
        finer = [replace(schedule, precision="native") for schedule in ladder]
        X[failed], again = _run(finer, G[failed], norms[failed])
        failed = failed[again]
    if len(failed):
        X[failed] = direct(A[failed], request, prepared.dtype, prepared.name).results[0]
    count("scheduled" if len(failed) < len(A) else "direct")
    return Answer([X])


def _run(ladder: Ladder, G: Tensor, norms: Tensor) -> tuple[Tensor, Tensor]:
    """The results, and the members that fail the check."""
    scaled = orthogonalize.scale(G, norms, ladder[0])
    rung = orthogonalize.rung(scaled.gain.item())  # a host synchronisation
    X = orthogonalize.compute(ladder[min(rung, len(ladder) - 1)], scaled)
    return X, orthogonalize.unbounded(X)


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
