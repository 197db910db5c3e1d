"""The entry nearest to a call: its own, or else a similar call's, or else a built-in one.

Every scheduled result is checked, so a wrong guess here costs only time.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import torch

from matrl_fn._cache.cache import STAND_INS, Cache
from matrl_fn._cache.fingerprint import relative_damping
from matrl_fn._cache.key import tol_class, without_native_kernels
from matrl_schedules.backends import native
from matrl_schedules.schedule import Schedule
from matrl_schedules.storage import builtin
from matrl_schedules.storage.entry import Entry, Fingerprint, Key

# A key with this many entries gets no more, so the nearest of them serves any spectrum.
MAX_ENTRIES = 12
# A schedule is lent to sizes this many classes away, which is a factor of 2.
_SIZE_REACH = 4
# A deflation's rank does not shrink with the matrix, so it is lent only this many classes down.
_DEFLATED_REACH_DOWN = 2
# Damping below this share of an envelope's low end is not what holds that end up.
_IDLE_DAMPING = 0.3
# From this batch class, 5 to 16 matrices, the native eigh has its lanes well filled.
_FULL_LANES = 2
# Up to this size it then beats even a short schedule. With a backward pass it does at any size.
_LANES_WIN_UP_TO = 48


def own(entries: Sequence[Entry], fingerprint: Fingerprint) -> Entry | None:
    """Among the entries of the call's own key."""
    is_full, best, least = len(entries) >= MAX_ENTRIES, None, math.inf
    for entry in entries:
        distance = entry.distance(fingerprint)
        if distance < least and (is_full or distance <= entry.radius):
            best, least = entry, distance
    return best


def stand_in(wanted: Entry, device: torch.device, cache: Cache | None) -> Entry:
    """For a call with no entry of its own. `wanted` has its key, shape and fingerprint."""
    if lender := _closest(_lenders(wanted, cache) if cache else (), wanted):
        return replace(_lent(lender, wanted), status="borrowed")
    shipped = (e for e in builtin.candidates(wanted.key, device) if e.covers(wanted.fingerprint))
    if lender := _closest(shipped, wanted):
        return replace(_lent(lender, wanted), status="built-in")
    return wanted


def _closest(entries: Iterable[Entry], wanted: Entry) -> Entry | None:
    def remoteness(entry: Entry) -> tuple[float, ...]:
        theirs, ours = entry.key, wanted.key
        sizes = abs(theirs.size_class - ours.size_class) / _SIZE_REACH
        return (
            sizes + entry.distance(wanted.fingerprint),
            theirs.grad != ours.grad,
            abs(theirs.batch_class - ours.batch_class),
            theirs != ours._replace(batch_class=theirs.batch_class),
        )

    return min(entries, key=remoteness, default=None)


def _lenders(wanted: Entry, cache: Cache) -> Iterator[Entry]:
    for key in cache.keys(wanted.key.function):
        if _is_similar(key, wanted.key):
            entries = (entry for entry in cache.entries(key) if entry.status not in STAND_INS)
            yield from (entry for entry in entries if _may_serve(entry, wanted))


def _is_similar(theirs: Key, ours: Key) -> bool:
    """The batch, the gradient, the thread count and the torch release may differ freely."""
    # The precision of Muon's schedules is chosen for their shape.
    sizes, aspects = (0, 0) if ours.quality else (_SIZE_REACH, 1)
    return (
        (theirs.row, theirs.dtype, theirs.quality) == (ours.row, ours.dtype, ours.quality)
        and (tol_class(theirs.tol), theirs.reduced_matmul) == (ours.tol, ours.reduced_matmul)
        and theirs.device in (ours.device, without_native_kernels(ours).device)
        and abs(theirs.size_class - ours.size_class) <= sizes
        and abs(theirs.aspect_class - ours.aspect_class) <= aspects
    )


def _may_serve(entry: Entry, wanted: Entry) -> bool:
    shrinkage = entry.key.size_class - wanted.key.size_class
    is_deflated = isinstance(entry.schedule, Schedule) and entry.schedule.deflation
    if is_deflated and shrinkage > _DEFLATED_REACH_DOWN:
        return False
    if entry.covers(wanted.fingerprint):
        return True
    # Another damping will do, unless less of it would reach below the envelope.
    if not entry.envelope or not entry.covers(wanted.fingerprint[:1] + entry.fingerprint[1:]):
        return False
    theirs, ours = relative_damping(entry.fingerprint), relative_damping(wanted.fingerprint)
    return ours >= theirs or theirs < _IDLE_DAMPING * entry.envelope.low


def _lent(lender: Entry, wanted: Entry) -> Entry:
    """The lender's schedule under the borrower's key, with the route likely to win there."""
    theirs, ours, schedule = lender.key, wanted.key, lender.schedule
    # A schedule's backward pass is far dearer than the direct route's.
    direct = lender.direct or (ours.grad and not theirs.grad)
    if theirs.device != ours.device != without_native_kernels(ours).device:
        # The lender was priced without the native kernels, which change both routes.
        is_native = isinstance(schedule, Schedule) and schedule.prefers_native(*wanted.shape[1:])
        direct = _lanes_win(ours) or (direct and not is_native)
    return replace(
        wanted,
        direct=direct,
        schedule=schedule,
        rungs=lender.rungs,
        envelope=lender.envelope,
        direct_seconds=lender.direct_seconds * work(wanted.shape) / work(lender.shape),
    )


def _lanes_win(key: Key) -> bool:
    """Whether the native eigh can be expected to beat any schedule on the key's calls."""
    if key.row.decomposition != "eigh" or not native.fills_lanes(key.batches.start, key.size):
        return False
    return key.grad or (key.batch_class >= _FULL_LANES and key.size <= _LANES_WIN_UP_TO)


def work(shape: Sequence[int]) -> int:
    """The multiplications in one product, by which times carry over between similar shapes."""
    return math.prod(shape) * min(shape[1:])
