"""Tuning for one sample: search on its spectrum, then let real runs choose the route."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch

from matrl_schedules.precision import widest
from matrl_schedules.storage.entry import ANY_SPECTRUM, Entry
from matrl_tuner.contest import Contest
from matrl_tuner.costs import timing
from matrl_tuner.job import Finalist, Job, Tuned
from matrl_tuner.search.spectrum import eigenvalues, servable, widen

# With no budget, tuning may take this long plus this many direct calls. That leaves room for the
# answer itself within the documented 4 s plus 10 direct calls.
_BASE_SECONDS, _DIRECT_CALLS = 2.3, 6.5
# With fewer members than this that a schedule could serve, the fallbacks would eat the gain.
_LEAST_SERVABLE_SHARE = 0.75
# A schedule must take at most this share of the direct route's time, which never fails a check.
_LEAD = 0.95
# A later timing must favour the other route this clearly, so that noise does not flip the choice.
_REVERSAL = 0.8
# Contenders within this factor of the fastest are timed again, side by side, for up to this long.
_IN_THE_RACE, _RACE_SECONDS = 2.5, 0.4
# With this many rounds, the race is better evidence than the earlier timings.
_RACE_ROUNDS = 5
# A finalist whose error is above this share of the tolerance may fail on the next draw, so it must
# be this much faster than the others.
_NARROW_PASS, _NARROW_PASS_HANDICAP = 0.7, 1.4


def tune(job: Job) -> Tuned:
    began, A, effort = time.monotonic(), job.batch.matrices, job.effort
    effort.progress("timing the direct route")
    direct = timing.warm(job.direct, A.device)
    budget = _BASE_SECONDS + _DIRECT_CALLS * direct if effort.budget is None else effort.budget
    entry = replace(job.untuned, schedule_seconds=0.0, direct_seconds=direct)

    values = eigenvalues(job.function, job.batch)
    members = servable(job.function, values, job.max_condition)
    if members.mean() < _LEAST_SERVABLE_SHARE:
        return Tuned([entry])
    spectrum = widen(values[members], entry.widenings, entry.envelope, 1 / job.max_condition)
    contest = Contest(job, spectrum, torch.from_numpy(members).to(A.device), direct, began + budget)
    for precision in _precisions(job):
        if contest.hold(precision):
            break

    if contest.too_small:
        entry = replace(entry, radius=ANY_SPECTRUM)
    if passed := contest.passed():
        effort.progress("timing the finalists")
        best, direct = _race(job, passed, direct, contest.deadline)
        entry = replace(
            entry,
            direct=not effort.force_schedule and best.seconds > _LEAD * direct,
            schedule=best.schedule,
            envelope=spectrum.envelope,
            error=best.error,
            schedule_seconds=best.seconds,
            direct_seconds=direct,
        )
    return Tuned([entry], contest.finalists, contest.history)


def retime(job: Job, entry: Entry) -> Entry:
    """Race the two routes again. Returns `entry` itself unless the choice is clearly reversed."""
    assert entry.schedule is not None
    work: dict[str, Callable[[], object]] = {"direct": job.direct}
    work["schedule"] = partial(job.scheduled, entry.schedule)
    seconds = timing.least(work, job.batch.matrices.device, 0.0)
    kept, other = ("direct", "schedule") if entry.direct else ("schedule", "direct")
    if seconds[other] > _REVERSAL * seconds[kept]:
        return entry
    return replace(
        entry,
        direct=not entry.direct,
        schedule_seconds=seconds["schedule"],
        direct_seconds=seconds["direct"],
        retimings=entry.retimings + 1,
    )


def _precisions(job: Job) -> list[str]:
    A = job.batch.matrices
    if A.dtype == widest(A):
        return ["native"]
    return ["double"] if job.untuned.key.reduced_matmul else ["native", "double"]


def _race(
    job: Job, finalists: list[Finalist], direct: float, deadline: float
) -> tuple[Finalist, float]:
    """The best finalist and the direct route's time, timed again as far as the budget allows."""
    # By the finalist's place in the list. None stands for the direct route.
    seconds: dict[int | None, float] = {None: direct}
    work: dict[int | None, Callable[[], object]] = {None: job.direct}
    for index, finalist in enumerate(finalists):
        seconds[index], work[index] = finalist.seconds, partial(job.scheduled, finalist.schedule)
    close = {i: run for i, run in work.items() if seconds[i] < _IN_THE_RACE * min(seconds.values())}
    allowed = min(deadline - time.monotonic() - sum(seconds[i] for i in close), _RACE_SECONDS)
    if allowed > 0:
        again = timing.least(close, job.batch.matrices.device, allowed, min_rounds=1)
        overrules = allowed > _RACE_ROUNDS * sum(again.values())
        seconds |= {i: value if overrules else min(value, seconds[i]) for i, value in again.items()}

    def demerit(index: int) -> float:
        # One timing is as uncertain as the prediction, so both count.
        finalist = finalists[index]
        handicap = _NARROW_PASS_HANDICAP if finalist.error > _NARROW_PASS * job.tol else 1.0
        return seconds[index] * finalist.predicted_seconds * handicap

    winner = min(range(len(finalists)), key=demerit)
    return replace(finalists[winner], seconds=seconds[winner]), seconds[None]
