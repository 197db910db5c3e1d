"""The one function that decides a call's route. It changes nothing, and says why."""

from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from matrl_fn import _config
from matrl_fn._cache import cache, nearest
from matrl_fn._cache.fingerprint import fingerprint_of
from matrl_fn._cache.key import key_of
from matrl_fn._inputs.prepared import Prepared
from matrl_fn._inputs.request import Request
from matrl_schedules.storage.entry import ANY_SPECTRUM, REASONS, AnySchedule, Entry, Status

# Python's part of a scheduled call on a CPU takes longer than decomposing a stack that torch is
# guessed to take this long over. That is about 2,000 entries.
_SMALL_SECONDS = 3e-5


class Decision(NamedTuple):
    """With no `schedules`, the route is direct.

    `owner` is the cache that was asked, if any. It does not yet hold an entry that `is_new`.
    """

    status: Status
    schedules: tuple[AnySchedule, ...] = ()
    entry: Entry | None = None
    owner: cache.Cache | None = None
    is_new: bool = False
    is_miss: bool = False

    @property
    def reason(self) -> str:
        entry = self.entry
        return entry.reason if entry and entry.status == self.status else REASONS[self.status]

    def as_entry(self, untuned: Entry) -> Entry:
        """An entry that has this route and this reason, for the call that `untuned` stands for."""
        entry = self.entry or untuned
        return replace(entry, key=untuned.key, status=self.status, direct=not self.schedules)


TOO_SMALL = Decision("needless")
_DIRECT_MODE, _UNSCHEDULABLE = Decision("direct mode"), Decision("unschedulable")


def decide_at_once(A: Tensor, request: Request) -> Decision | None:
    """The first part of `decide`, which needs neither the cache nor the values of A."""
    if _config.mode() == "direct":
        return _DIRECT_MODE
    if request.plan:
        return _following(request.planned_entry)
    if not request.schedulable:
        return _UNSCHEDULABLE
    return TOO_SMALL if is_small(A, request) else None


def decide(prepared: Prepared, request: Request) -> Decision:
    if decision := decide_at_once(prepared.stack, request):
        return decision
    if _config.is_reproducible():
        entry = nearest.stand_in(untuned_entry(prepared, request), prepared.stack.device, None)
        return _following(entry) if entry.schedules else Decision("deterministic")

    owner, key = cache.current(), key_of(prepared, request)
    entries = owner.entries(key)
    if len(entries) == 1 and entries[0].radius == ANY_SPECTRUM:
        found: Entry | None = entries[0]  # which saves taking the fingerprint
    else:
        found = nearest.own(entries, fingerprint_of(prepared, request))
    is_new = found is None
    entry = found or nearest.stand_in(
        untuned_entry(prepared, request), prepared.stack.device, owner
    )
    if entry.schedules and owner.tally(entry).is_resting:
        return Decision("resting", (), entry, owner, is_miss=True)
    is_miss = entry.status in cache.STAND_INS and _is_miss(entry, is_new=is_new)
    return Decision(entry.status, entry.schedules, entry, owner, is_new, is_miss)


def _is_miss(stand_in: Entry, *, is_new: bool) -> bool:
    if stand_in.status == "borrowed":
        # That a similar call has no winning schedule says little about this one.
        return _config.mode() == "tune" and (stand_in.direct or _config.is_thorough())
    # Only a full search could improve on Muon's built-in schedules.
    return not stand_in.key.quality or is_new or _config.is_thorough()


def _following(entry: Entry) -> Decision:
    return Decision(entry.status, entry.schedules, entry)


def is_small(A: Tensor, request: Request) -> bool:
    """Whether no schedule could win. Muon's always beat an SVD."""
    return A.is_cpu and not request.quality and _config.clock().guess(A) < _SMALL_SECONDS


def untuned_entry(prepared: Prepared, request: Request) -> Entry:
    """The call's key, shape and fingerprint, with the direct route."""
    shape = tuple(prepared.stack.shape)
    return Entry(key_of(prepared, request), shape, fingerprint_of(prepared, request))
