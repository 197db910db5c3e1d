"""Full tuning for one sample: search on its spectrum, then let real runs choose the route."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch

from matrl_schedules.storage.entry import ANY_SPECTRUM, FULL_SEARCH_SECONDS
from matrl_tuner.contest import Contest, precisions
from matrl_tuner.costs import timing
from matrl_tuner.job import Finalist, Job, Tuned
from matrl_tuner.search.spectrum import LEAST_SERVABLE_SHARE, eigenvalues, servable, widen

# With no budget, tuning may take this long plus this many direct calls.
_BASE_SECONDS, _DIRECT_CALLS = 2.3, 6.5
# A schedule must take at most this share of the direct route's time, which never fails a check.
_LEAD = 0.95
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
    entry = replace(job.untuned, direct=True, schedule=None, schedule_seconds=0.0)
    entry = replace(entry, direct_seconds=direct, timed=True, search_seconds=FULL_SEARCH_SECONDS)

    if not job.function.schedulable:
        return Tuned([entry])
    values = eigenvalues(job.function, job.batch)
    members = servable(job.function, values, job.max_condition)
    if members.mean() < LEAST_SERVABLE_SHARE:
        return Tuned([entry])
    spectrum = widen(values[members], entry.widenings, entry.envelope, 1 / job.max_condition)
    contest = Contest(job, spectrum, torch.from_numpy(members).to(A.device), direct, began + budget)
    for precision in precisions(job):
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
    return Tuned([entry], contest.finalists)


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
