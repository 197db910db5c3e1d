"""Borrowing the entry of a like call. Its schedule is checked on every call, so trying is safe."""

import math
from dataclasses import replace

from matrl_fn._routing.fingerprint import relative_damping
from matrl_fn._routing.key import without_native_kernels
from matrl_schedules.storage.entry import RADIUS, Entry, Key
from matrl_schedules.storage.store import Store
from matrl_tuner import untimed

# In classes, so a factor of 2 for the size and of 1.4 for the aspect. A deflation's rank does not
# shrink with the matrix, so it serves less far down.
_SIZE_REACH, _DEFLATED_REACH_DOWN, _ASPECT_REACH = 4, 2, 1
# Under the same key the spectrum has probably drifted, so an entry serves twice as far out.
_DRIFT_RADIUS = 2 * RADIUS
# Damping below this share of an envelope's low end is not what holds that end up.
_IDLE_DAMPING = 0.3
# A schedule's backward pass is far dearer than the direct route's, so it needs this lead forward.
_LEAD_FOR_BACKWARD = 3


def nearest(store: Store, untuned: Entry, *, needs_schedule: bool) -> Entry | None:
    """The likest entry of another batch, size, thread count, damping, gradient or torch release."""
    lenders = [
        slot.entry
        for key in store.keys(untuned.key.function)
        if _is_related(key, untuned.key)
        for slot in store.slots(key)
        if not slot.usage.is_failing
        and _may_serve(slot.entry, untuned, needs_schedule=needs_schedule)
    ]
    return min(lenders, key=lambda entry: _remoteness(entry, untuned), default=None)


def other_batches(store: Store, key: Key) -> list[Key]:
    """The keys for the same matrices in another batch, thread count or torch, the likest first."""
    keys = [
        each
        for each in store.keys(key.function)
        if each._replace(batch_class=key.batch_class, threads=key.threads, torch=key.torch) == key
    ]
    return sorted(keys, key=lambda each: abs(each.batch_class - key.batch_class))


def _is_related(theirs: Key, ours: Key) -> bool:
    same = all(getattr(theirs, name) == getattr(ours, name) for name in ("row", "dtype", "tol"))
    return (
        same
        and theirs.reduced_matmul == ours.reduced_matmul
        and theirs.device in (ours.device, without_native_kernels(ours).device)
        and abs(theirs.size_class - ours.size_class) <= _SIZE_REACH
        and abs(theirs.aspect_class - ours.aspect_class) <= _ASPECT_REACH
    )


def _may_serve(entry: Entry, untuned: Entry, *, needs_schedule: bool) -> bool:
    schedule, same_key = entry.schedule, entry.key == untuned.key
    if len(entry.fingerprint) != len(untuned.fingerprint):
        return False
    if abs(entry.fingerprint[0] - untuned.fingerprint[0]) > max(
        entry.radius, _DRIFT_RADIUS * same_key
    ):
        return False
    if schedule is None:
        # That one call has no schedule says little about another, which can search for its own.
        informative = same_key and entry.distance(untuned.fingerprint) <= _DRIFT_RADIUS
        return informative or not needs_schedule or untimed.lanes_win(untuned)
    if schedule.deflation and untuned.key.size_class < entry.key.size_class - _DEFLATED_REACH_DOWN:
        return False
    if entry.distance(untuned.fingerprint) <= max(entry.radius, _DRIFT_RADIUS * same_key):
        return True
    theirs, ours = relative_damping(entry.fingerprint), relative_damping(untuned.fingerprint)
    return ours >= theirs or (
        entry.envelope is not None and theirs < _IDLE_DAMPING * entry.envelope.low
    )


def _remoteness(entry: Entry, untuned: Entry) -> tuple[float, ...]:
    theirs, ours = entry.key, untuned.key
    return (
        abs(theirs.size_class - ours.size_class) / _SIZE_REACH
        + entry.distance(untuned.fingerprint),
        theirs.grad != ours.grad,
        abs(theirs.batch_class - ours.batch_class),
        theirs != ours._replace(batch_class=theirs.batch_class),
    )


def is_for_same_matrices(entry: Entry, untuned: Entry) -> bool:
    """Whether only the batch or the setting differs, so that a new search would find the same."""
    same_size = entry.key.size_class == untuned.key.size_class
    return same_size and entry.distance(untuned.fingerprint) <= RADIUS


def adapted(entry: Entry, untuned: Entry) -> Entry:
    """The lender's schedule under the borrower's key, with the route likely to win there."""
    theirs, ours, growth = entry.key, untuned.key, work(untuned.shape) / work(entry.shape)
    direct = entry.direct
    if ours.grad and not theirs.grad:
        direct |= (entry.speedup or 0.0) < _LEAD_FOR_BACKWARD
    borrowed = replace(
        untuned,
        direct=direct,
        schedule=entry.schedule,
        envelope=entry.envelope,
        schedule_seconds=growth * entry.schedule_seconds,
        direct_seconds=growth * entry.direct_seconds,
    )
    if theirs.device != ours.device:
        return untimed.for_native_kernels(borrowed)
    return borrowed


def work(shape: tuple[int, ...]) -> int:
    """The multiplications in one product, by which times carry over between like shapes."""
    return math.prod(shape) * min(shape[1:])
