"""When a call searches, and for how long: on a miss, after a failed check, and after enough use.

The promise is 0.5 s plus 10% over torch's route. Half of that share is spent here, and the rest is
left for input tests and failed checks.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from matrl_fn import _config
from matrl_fn._cache import jobs, misses, report
from matrl_fn._cache.cache import STAND_INS, Cache
from matrl_fn._cache.decision import TOO_SMALL, Decision, decide, decide_at_once, untuned_entry
from matrl_fn._cache.nearest import work
from matrl_fn._inputs.memory import surviving_exhaustion
from matrl_fn._inputs.prepared import Prepared
from matrl_fn._inputs.request import Request
from matrl_fn._stats import count
from matrl_schedules.backends import lapack
from matrl_schedules.storage.entry import ANY_SPECTRUM, RADIUS, Entry
from matrl_tuner.job import Effort
from matrl_tuner.search.spectrum import LEAST_SERVABLE_SHARE

# Tuning earns this share of the time that calls take.
_SHARE_OF_USE = 0.05
# It also earns this share of the time that schedules save.
_SHARE_OF_SAVINGS = 0.5
# A call that searches brings this share of torch's time for it, so that a large one always can.
_SHARE_OF_CALL = 0.08
# Under 4 ms a search finds nothing.
_SHORTEST_SEARCH = 0.004
# No quick search may delay a call by over 250 ms.
_LONGEST_SEARCH = 0.25
# A quick search takes 40 ms plus a quarter of torch's time for the call.
_USUAL_SEARCH, _SEARCH_GROWTH = 0.04, 0.25
# It takes at most this many times torch's time, since a cheap call could not repay more.
_CALLS_A_SEARCH = 10
# An entry is raced after this many calls, and again whenever they have grown by this factor.
_CALLS_BEFORE_A_RACE = 32
# A race runs the routes about this often in all.
_RUNS_A_RACE = 8
# A schedule whose fallbacks eat its gain sits out this many calls, unless it is mended sooner.
_REST_CALLS = 25
# After so many widenings, a schedule that still fails is retired, or kept if few members do.
_MAX_WIDENINGS = 3
# A search that may take longer than this is announced.
_LONG_SECONDS = 1.0

log = logging.getLogger("matrl_fn")


def is_plainly_direct(A: Tensor, request: Request) -> bool:
    """Whether the call is direct, and `before_call` would neither count, record nor log it."""
    decision = decide_at_once(A, request)
    if decision is None or decision.schedules:
        return False
    return not (_config.recorder() or misses.FOR_RUN or log.isEnabledFor(logging.INFO))


def before_call(prepared: Prepared, request: Request) -> Decision:
    """The decision, after a search if the call is a miss and can afford one."""
    decision = decide(prepared, request)
    entry, owner = decision.entry, decision.owner
    if (recorder := _config.recorder() or misses.FOR_RUN) and (owner or decision is TOO_SMALL):
        recorder(prepared, request)
    if entry and owner:
        if decision.is_new:
            owner.add(entry)
        count("misses" if decision.is_miss else "hits")
        failed = (0,) if decision.status == "resting" else ()
        if decision.is_miss and _on_miss(owner, entry, prepared, request, failed):
            decision = decide(prepared, request)._replace(is_miss=True)
    if log.isEnabledFor(logging.INFO):
        report.log_decision(decision, prepared, request)
    return decision


def after_call(
    decision: Decision, seconds: float, failed: Sequence[int], prepared: Prepared, request: Request
) -> None:
    """`failed` lists the members that the schedule, if one ran, did not get past its check."""
    entry, owner, shape = decision.entry, decision.owner, prepared.stack.shape
    assert entry and owner
    earned, is_approximate = _SHARE_OF_USE * seconds, request.function.approximate
    if decision.schedules and not entry.key.grad:
        saved = entry.direct_seconds * work(shape) / work(entry.shape) - seconds
        earned += _SHARE_OF_SAVINGS * max(saved, 0.0)
    is_wasted = len(failed) > (1 - LEAST_SERVABLE_SHARE) * shape[0] and not is_approximate
    tally = owner.count_call(entry, earned, _REST_CALLS * is_wasted)
    # Muon's schedules serve every spectrum, so a call teaches nothing about them.
    if is_approximate or decision.status == "resting":
        return
    if failed and (is_wasted or entry.widenings < _MAX_WIDENINGS):
        if not decision.is_miss and _config.mode() == "lookup":
            count("misses", instead_of="hits")
        _on_miss(owner, entry, prepared, request, tuple(failed))
    elif tally.calls >= _calls_before_race(entry) and _config.mode() == "tune":
        effort = Effort(min(_SHARE_OF_USE * tally.calls * seconds, _LONGEST_SEARCH), races=True)
        cost = effort.seconds + _RUNS_A_RACE * max(seconds, entry.direct_seconds)
        if cost <= owner.balance and prepared.broken is None:
            _revise(owner, entry, prepared, request, effort)


def _calls_before_race(entry: Entry) -> int:
    """An entry skips the first race if no schedule came near the direct route's price."""
    is_clear = entry.schedule is None and entry.status != "unservable"
    return _CALLS_BEFORE_A_RACE ** (max(entry.races, is_clear) + 1)


def _on_miss(
    owner: Cache, entry: Entry, prepared: Prepared, request: Request, failed: tuple[int, ...]
) -> bool:
    """Searches, or in lookup mode records the miss. Returns whether the entry may have changed."""
    if _config.mode() == "lookup":
        with surviving_exhaustion():
            misses.record(owner, entry, prepared, request, failed)
        return False
    guess = _config.clock().guess(prepared.stack)
    if _config.is_thorough():
        effort = jobs.full_effort(prepared)
    else:
        usual = min(_USUAL_SEARCH + _SEARCH_GROWTH * guess, _CALLS_A_SEARCH * guess)
        # The other half is for measuring prices and reading the spectrum.
        affordable = (max(owner.balance, 0.0) + _SHARE_OF_CALL * guess) / 2
        if affordable < _SHORTEST_SEARCH or request.function.approximate:
            return False
        effort = Effort(min(max(usual, _SHORTEST_SEARCH), affordable, _LONGEST_SEARCH))
    # Asked this late because it tests the input, which a warm native call leaves to its kernel.
    return prepared.broken is None and _revise(owner, entry, prepared, request, effort, failed)


def _revise(
    owner: Cache,
    entry: Entry,
    prepared: Prepared,
    request: Request,
    effort: Effort,
    failed: tuple[int, ...] = (),
) -> bool:
    """The call must get its answer whatever happens, so this neither waits nor raises."""
    clock, is_bought = _config.clock(), _config.is_thorough()
    if not prepared.stack.is_cpu and owner.is_news(prepared.stack.device):
        lapack.start_up(prepared.stack)  # which is no part of tuning, and can take a second
    began = clock.now()
    with owner.store.lock(entry.key) as granted:
        if not granted:
            return False
        owner.reload(entry.key)
        if owner.holds(entry):
            if is_bought and effort.seconds > _LONG_SECONDS and owner.is_news("full search"):
                log.warning(
                    "matrl_fn is making a full search for a fast schedule, as a budget or a plan "
                    "asks for. That takes seconds for each new kind of input, and the result is "
                    "cached. To tune ahead, see `python -m matrl_fn.tune --help`."
                )
            if revised := _searched(entry, prepared, request, effort, failed):
                owner.replace(entry, revised)
                seconds = clock.now() - began
                log.info("tuned %s in %.3f s: %s", report.title(revised), seconds, revised.reason)
    if not is_bought:
        brought = 0.0 if effort.races else _SHARE_OF_CALL * clock.guess(prepared.stack)
        owner.pay(max(clock.now() - began - brought, 0.0))
    return True


def _searched(
    entry: Entry, prepared: Prepared, request: Request, effort: Effort, failed: tuple[int, ...]
) -> Entry | None:
    if failed and entry.widenings >= _MAX_WIDENINGS:
        return entry.direct_because("retired")
    before = replace(entry, shape=tuple(prepared.stack.shape))
    if entry.status in STAND_INS and (failed or not effort.races):
        # Another call's spectrum need not be covered, and its failure here is no sign of drift.
        before = replace(before, envelope=None)
    elif failed:
        before = replace(before, widenings=entry.widenings + 1)
    elif entry.radius == ANY_SPECTRUM:
        own = untuned_entry(prepared, request).fingerprint
        before = replace(before, fingerprint=own, radius=RADIUS)
    try:
        return jobs.search(before, prepared, request, effort, failed)
    except torch.linalg.LinAlgError:
        # Nothing is learnt from such an input. The direct route says what is wrong with it.
        return None
    except Exception:
        log.warning("tuning failed for %s", report.title(entry), exc_info=True)
        # Muon keeps its built-in schedules, since an SVD would be far slower.
        kept = entry if entry.key.quality else entry.direct_because("abandoned")
        return replace(kept, status="abandoned", races=entry.races + 1)
