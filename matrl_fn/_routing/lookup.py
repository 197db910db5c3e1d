"""Which route a call takes."""

import functools
from dataclasses import replace

import torch

from matrl_fn import _config
from matrl_fn._inputs.prepared import Prepared
from matrl_fn._inputs.request import Request
from matrl_fn._routing import adapting, misses, searching
from matrl_fn._routing.key import key_of, without_native_kernels
from matrl_fn._routing.methods import METHODS, Method
from matrl_fn._stats import count
from matrl_schedules.storage import builtin
from matrl_schedules.storage.entry import ANY_SPECTRUM, Entry, Fingerprint, Key
from matrl_schedules.storage.store import Slot, Store, nearest
from matrl_tuner import untimed


def choose(prepared: Prepared, request: Request) -> list[Slot]:
    """The slots whose entries name the route: one, or a ladder of them. With none it is direct."""
    function = request.function
    if _config.mode() == "direct" or not function.schedulable:
        return []
    if request.plan:
        return [Slot(request.planned_entry)]
    method, key = METHODS[function.method], key_of(prepared, request)
    if not _config.is_reproducible():
        try:
            slots = _from_cache(method, key, prepared, request)
        except torch.linalg.LinAlgError:
            # Nothing is learnt from such an input. The direct route says what is wrong with it.
            return []
        if method.races_direct or (slots and not slots[0].entry.direct):
            return slots
    # Fresh slots, so that earlier calls have no say.
    found = method.find(built_in(key, prepared.stack.device), method.fingerprint(prepared, request))
    return [Slot(slot.entry) for slot in found]


def _from_cache(method: Method, key: Key, prepared: Prepared, request: Request) -> list[Slot]:
    store = _config.store()
    found = store.slots(key)
    if len(found) != 1 or found[0].entry.radius != ANY_SPECTRUM:
        fingerprint = method.fingerprint(prepared, request)
        found = method.find(found, fingerprint) or _inherited(store, key, fingerprint, prepared)
        if not found:
            count("misses")
            untuned = Entry(key, tuple(prepared.stack.shape), fingerprint)
            return _on_miss(method, untuned, prepared, request)
    count("hits")
    slot = found[0]
    slot.calls += 1
    if not (method.races_direct and adapting.is_due(slot)):
        return found
    if _may_tune(prepared):
        return adapting.revised(store, slot, prepared, request)
    return adapting.unless_paused(slot)


def _may_tune(prepared: Prepared) -> bool:
    """Ask this late: it tests the input, which a warm native call leaves to its kernel."""
    return _config.mode() == "tune" and prepared.broken is None


def _on_miss(method: Method, untuned: Entry, prepared: Prepared, request: Request) -> list[Slot]:
    if _may_tune(prepared):
        return searching.on_miss(_config.store(), untuned, prepared, request)
    if prepared.broken is None:
        misses.record(_config.store(), untuned, prepared, request)
    found = method.find(built_in(untuned.key, prepared.stack.device), untuned.fingerprint)
    return adapting.unless_paused(found[0]) if found and method.races_direct else found


def _inherited(store: Store, key: Key, fingerprint: Fingerprint, prepared: Prepared) -> list[Slot]:
    """An entry that was timed without the native kernels, with the route that suits them."""
    plain = without_native_kernels(key)
    slot = nearest(store.slots(plain), fingerprint) if plain != key else None
    if slot is None:
        return []
    entry = untimed.for_native_kernels(replace(slot.entry, key=key))
    # That torch's kernels had no schedule says nothing about the native ones.
    if entry.schedule is None and not untimed.lanes_win(entry) and _may_tune(prepared):
        return []
    return [store.keep(entry)]


@functools.lru_cache(maxsize=256)
def built_in(key: Key, device: torch.device) -> list[Slot]:
    entries = builtin.candidates(key, device)
    if without_native_kernels(key) != key:
        entries = [untimed.for_native_kernels(replace(entry, key=key)) for entry in entries]
    return [Slot(entry) for entry in entries]
