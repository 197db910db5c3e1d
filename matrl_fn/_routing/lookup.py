"""Which route a call takes."""

import functools
import logging
from dataclasses import replace

import torch

from matrl_fn import _config
from matrl_fn._inputs.prepared import Prepared
from matrl_fn._inputs.request import Request
from matrl_fn._routing import budget, misses, neighbours, recording, searching
from matrl_fn._routing.key import key_of, without_native_kernels
from matrl_fn._routing.methods import METHODS, Method, untuned_entry
from matrl_fn._routing.report import title
from matrl_fn._routing.route import DIRECT, Route
from matrl_fn._stats import count
from matrl_schedules.storage import builtin
from matrl_schedules.storage.entry import ANY_SPECTRUM, Entry, Key
from matrl_schedules.storage.store import Slot, nearest
from matrl_tuner import untimed

_SETTLED_FROM, _CALLS_A_LOOK = 32, 7

log = logging.getLogger("matrl_fn")


def choose(prepared: Prepared, request: Request) -> Route:
    function = request.function
    if _config.mode() == "direct":
        return DIRECT
    if request.plan:
        schedule = request.planned_entry.route
        return Route((schedule,)) if schedule else DIRECT
    if not function.schedulable:
        return DIRECT
    method, key = METHODS[function.method], key_of(prepared, request)
    if not _config.is_reproducible():
        if recording.recorder is not None:
            recording.recorder.note(untuned_entry(prepared, request), prepared, request)
        try:
            slots = _from_cache(method, key, prepared, request)
        except torch.linalg.LinAlgError:
            # Nothing is learnt from such an input. The direct route says what is wrong with it.
            return DIRECT
        if method.races_direct or (slots and not slots[0].entry.direct):
            return Route.of(slots)
    # Fresh slots, so that earlier calls have no say.
    found = method.find(built_in(key, prepared.stack.device), method.fingerprint(prepared, request))
    return Route.of([Slot(slot.entry, is_built_in=True) for slot in found])


def _from_cache(method: Method, key: Key, prepared: Prepared, request: Request) -> list[Slot]:
    found = _config.store().slots(key)
    if len(found) != 1 or _needs_fingerprint(found[0]) or _config.is_thorough():
        fingerprint = method.fingerprint(prepared, request)
        found = method.find(found, fingerprint)
        if not found or (
            _config.is_thorough() and _was_never_searched(found[0]) and _may_tune(prepared)
        ):
            untuned = Entry(key, tuple(prepared.stack.shape), fingerprint)
            if not found:
                return _on_miss(method, untuned, prepared, request)
            count("misses")
            return searching.first_search(_config.store(), untuned, prepared, request, found[0])
    count("hits")
    return found


def _needs_fingerprint(only: Slot) -> bool:
    """The direct route serves any spectrum, so a key that has settled on it seldom looks."""
    entry, calls = only.entry, only.usage.calls
    is_settled = entry.schedule is None and calls >= _SETTLED_FROM
    return entry.radius != ANY_SPECTRUM and not (is_settled and calls % _CALLS_A_LOOK)


def _was_never_searched(slot: Slot) -> bool:
    return slot.is_borrowed or slot.entry.search_seconds == 0


def _may_tune(prepared: Prepared) -> bool:
    """Ask this late: it tests the input, which a warm native call leaves to its kernel."""
    return _config.mode() == "tune" and prepared.broken is None


def _on_miss(method: Method, untuned: Entry, prepared: Prepared, request: Request) -> list[Slot]:
    if not (method.races_direct or (_config.is_thorough() and _may_tune(prepared))):
        return _lent_ladder(untuned, prepared, request)
    store, may_tune = _config.store(), _may_tune(prepared)
    lender = None
    if method.races_direct:
        lender = neighbours.nearest(store, untuned, needs_schedule=may_tune)
    if lender is not None:
        differs = not neighbours.is_for_same_matrices(lender, untuned)
        searches = _config.is_thorough() or (differs and budget.pays_for_itself(prepared))
        if not (may_tune and searches) and len(store.slots(untuned.key)) < searching.MAX_ENTRIES:
            count("hits")
            log.info("%s borrows from %s", title(untuned), title(lender))
            return [store.lend(neighbours.adapted(lender, untuned))]
    count("misses")
    if may_tune:
        log.info("miss: %s", title(untuned))
        start = replace(untuned, schedule=lender.schedule) if lender else untuned
        return searching.first_search(store, start, prepared, request)
    if prepared.broken is None:
        misses.record(store, untuned, prepared, request)
    return method.find(built_in(untuned.key, prepared.stack.device), untuned.fingerprint)


def _lent_ladder(untuned: Entry, prepared: Prepared, request: Request) -> list[Slot]:
    """That of another batch, or else a built-in one.

    Either comes from a far longer search than one call could pay for. Use pays for its own later.
    """
    store, key, find = _config.store(), untuned.key, METHODS[request.function.method].find
    ladders = (find(store.slots(other), ()) for other in neighbours.other_batches(store, key))
    lender = next((ladder for ladder in ladders if ladder and not ladder[0].is_borrowed), None)
    count("hits" if lender else "misses")
    if not lender and _config.mode() == "lookup":
        misses.record(store, untuned, prepared, request)
    for slot in lender or built_in(key, prepared.stack.device):
        if nearest(store.slots(key), slot.entry.fingerprint) is None:
            seconds = slot.entry.search_seconds if lender else budget.LONGEST_SEARCH
            store.lend(replace(slot.entry, key=key, shape=untuned.shape, search_seconds=seconds))
    return find(store.slots(key), untuned.fingerprint)


@functools.lru_cache(maxsize=256)
def built_in(key: Key, device: torch.device) -> list[Slot]:
    entries = builtin.candidates(key, device)
    if without_native_kernels(key) != key:
        entries = [untimed.for_native_kernels(replace(entry, key=key)) for entry in entries]
    return [Slot(entry, is_built_in=True) for entry in entries]
