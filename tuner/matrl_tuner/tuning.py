"""Tuning for one sample: search on its spectrum, then let real runs decide."""

import logging
import math
import time
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from matrl_schedules.checks import EXACT_UP_TO, PROBE_MARGIN
from matrl_schedules.entry import ANY_SPECTRUM, Entry
from matrl_schedules.functions import Function
from matrl_schedules.kernels import Kernels
from matrl_schedules.run import Batch
from matrl_schedules.schedule import Schedule
from matrl_tuner import mcts, prices, problems, timing
from matrl_tuner.environment import Environment, Position
from matrl_tuner.minimax import Array
from matrl_tuner.spectrum import Spectrum, widen

ITERATIONS = 700
_FINALISTS = 3
_ROUNDS = 3
_RACE_ROUNDS = 5
# A schedule must win by this much, and pass its check with this share of the tolerance.
_LEAD = 0.95
_SPARE = 0.9
# Predictions within this factor of each other are too close to call without a real run.
_CLOSE = 1.4
# Threads that have slept may share one core for some tens of milliseconds, so repeat short runs.
_WARM_UP_SECONDS = 0.08

log = logging.getLogger("matrl_fn")


@dataclass(frozen=True)
class Job:
    """`blank` holds the key, shape and fingerprint. Where it has an envelope, cover that too.

    `direct` and `scheduled` run what a call would, backward pass included. `scheduled` returns
    each member's error bound. Members with a condition beyond `max_condition` are not served.
    With `insist`, the best schedule is chosen even where the direct route is faster.
    """

    blank: Entry
    function: Function
    batch: Batch
    tol: float
    max_condition: float
    direct: Callable[[], object]
    scheduled: Callable[[Schedule], Tensor]
    budget: float | None = None
    seed: int = 0
    insist: bool = False
    progress: Callable[[str], None] = log.debug


@dataclass(frozen=True)
class Finalist:
    schedule: Schedule
    error: float
    predicted_seconds: float
    seconds: float


@dataclass
class Tuned:
    """`history` is the predicted time of the best schedule after each iteration."""

    entry: Entry
    finalists: list[Finalist] = field(default_factory=list)
    history: list[float] = field(default_factory=list)


def eigenvalues(function: Function, batch: Batch) -> Array:
    """Sorted and scaled to rms 1; singular values for polar."""
    A = batch.normalised().nan_to_num_(0.0, 0.0, 0.0)
    polar = function.family == "polar"
    values = torch.linalg.svdvals(A).flip(-1) if polar else torch.linalg.eigvalsh(A)
    return values.cpu().double().numpy()


def served(function: Function, values: Array, max_condition: float) -> NDArray[np.bool_]:
    """Which members a schedule could answer as the direct route does."""
    lowest = values.min(1) if function.family == "root" else np.abs(values).min(1)
    return lowest * max_condition > np.abs(values).max(1)


def search_target(function: Function, tol: float, n: int) -> float:
    """The error to aim for, so that the check passes with room to spare."""
    margin = 1.0 if n <= EXACT_UP_TO else PROBE_MARGIN
    # The check also wants a small residual in norm, which grows with the size.
    return min(tol / (1.5 * margin), 0.04 / (function.p * math.sqrt(n)))


def tune(job: Job) -> Tuned:
    began, A = time.monotonic(), job.batch.matrices
    job.progress("timing the direct route")
    direct = timing.least({0: job.direct}, A.device, _WARM_UP_SECONDS, min_rounds=1)[0]
    # By default this leaves room for the answer itself within 4 s plus 10 direct calls.
    deadline = began + (2.3 + 6.5 * direct if job.budget is None else job.budget)
    tuned = Tuned(replace(job.blank, schedule_seconds=0.0, direct_seconds=direct))

    values = eigenvalues(job.function, job.batch)
    members = served(job.function, values, job.max_condition)
    if members.mean() < 0.75:
        return tuned
    spectrum = widen(
        values[members], job.blank.widenings, job.blank.envelope, 1 / job.max_condition
    )
    contest = _Contest(job, spectrum, torch.from_numpy(members).to(A.device), deadline, tuned)
    for precision in _precisions(job):
        if contest.hold(precision):
            break

    passed = contest.passed()
    if not passed:
        return tuned
    job.progress("timing the finalists")
    best, direct = _fastest(job, passed, direct, deadline)
    tuned.entry = replace(
        tuned.entry,
        direct=not job.insist and best.seconds > _LEAD * direct,
        schedule=best.schedule,
        envelope=spectrum.envelope,
        error=best.error,
        schedule_seconds=best.seconds,
        direct_seconds=direct,
    )
    return tuned


def retime(job: Job, entry: Entry) -> Entry:
    """Race the two routes again. Only a clear reversal changes the choice."""
    assert entry.schedule is not None
    work: dict[str, Callable[[], object]] = {"direct": job.direct}
    work["schedule"] = partial(job.scheduled, entry.schedule)
    seconds = timing.least(work, job.batch.matrices.device, 0.0)
    kept, other = ("direct", "schedule") if entry.direct else ("schedule", "direct")
    if seconds[other] > 0.8 * seconds[kept]:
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
    if A.real.dtype == torch.float64 or A.is_mps:
        return ["native"]
    return ["double"] if job.blank.key.reduced_matmul else ["native", "double"]


def _fastest(
    job: Job, finalists: list[Finalist], direct: float, deadline: float
) -> tuple[Finalist, float]:
    """Race again whatever is close to the lead, as far as the budget allows."""
    seconds = {index: finalist.seconds for index, finalist in enumerate(finalists)} | {-1: direct}
    work: dict[int, Callable[[], object]] = {
        i: partial(job.scheduled, finalist.schedule) for i, finalist in enumerate(finalists)
    }
    close = {
        index: run
        for index, run in {**work, -1: job.direct}.items()
        if seconds[index] < 2.5 * min(seconds.values())
    }
    left = deadline - time.monotonic() - sum(seconds[index] for index in close)
    if left > 0:
        again = timing.least(close, job.batch.matrices.device, min(left, 0.4), min_rounds=1)
        # The machine's speed drifts, so a race of several rounds overrules the earlier timings.
        several = min(left, 0.4) > _RACE_ROUNDS * sum(again.values())
        seconds |= {i: value if several else min(value, seconds[i]) for i, value in again.items()}

    def demerit(index: int) -> float:
        # One timing is as uncertain as the prediction, and a narrow pass may fail the next draw.
        narrow = finalists[index].error > 0.7 * job.tol
        return seconds[index] * finalists[index].predicted_seconds * (1.4 if narrow else 1.0)

    winner = min(work, key=demerit)
    return replace(finalists[winner], seconds=seconds[winner]), seconds[-1]


@dataclass
class _Contest:
    """Rounds of search and real runs. Each failure makes the next search more cautious."""

    job: Job
    spectrum: Spectrum
    members: Tensor
    deadline: float
    tuned: Tuned

    def passed(self) -> list[Finalist]:
        return [f for f in self.tuned.finalists if f.error <= _SPARE * self.job.tol]

    def hold(self, precision: str) -> bool:
        """Whether the matter is settled, so that a higher precision need not be tried."""
        job, A = self.job, self.job.batch.matrices
        dtype = torch.promote_types(A.dtype, torch.float64) if precision == "double" else A.dtype
        job.progress("measuring step costs")
        model, kernels = prices.measure(A, dtype)
        model = replace(model, native=prices.measure_native(A, dtype))
        affordable = math.inf if job.insist else 1.5 * self.tuned.entry.direct_seconds
        if model.floor() > affordable:
            if not self.tuned.history:
                self.tuned.entry = replace(self.tuned.entry, radius=ANY_SPECTRUM)
            return True

        target = search_target(job.function, job.tol, A.shape[-1])
        epsilon = torch.finfo(dtype).eps / 2
        world = problems.full(job.function, self.spectrum, target, model, epsilon)
        if job.function.family == "sign":
            # Its rounding gathers at the smallest eigenvalues, where the check is least sharp.
            world = replace(world, caution=3.0)
        for attempt in range(_ROUNDS):
            job.progress("searching")
            found = self._search(world, attempt)
            self.tuned.history += found.history
            if found.best is None or found.cost > affordable:
                return found.best is not None
            job.progress("running the finalists")
            errors = []
            for finalist in _finalists(world, found, precision, kernels):
                errors.append(self._run(*finalist))
                # So wide a miss means that rounding is worse than estimated, for all of them.
                if not self.passed() and errors[-1] > 2 * job.tol:
                    break
            if self.passed():
                return True
            if time.monotonic() + 2 * found.cost > self.deadline and not job.insist:
                return True
            world = replace(world, caution=world.caution * min(max(min(errors) / target, 3), 8))
        return not job.insist and 2 * found.cost > affordable

    def _search(self, world: Environment, attempt: int) -> mcts.Found[Position]:
        budget, now = self.job.budget, time.monotonic()
        iterations = ITERATIONS if budget is None else int(min(ITERATIONS * (1 + budget / 4), 1e5))
        seconds = 0.45 * (self.deadline - now)
        end = now + (min(seconds, 1.5) if budget is None else seconds)
        return mcts.search(world, iterations, self.job.seed + attempt, deadline=end)

    def _run(self, schedule: Schedule, predicted: float) -> float:
        late = time.monotonic() + 1.5 * predicted > self.deadline
        if late and self.tuned.finalists and not self.job.insist:
            return math.inf
        outcome: list[Tensor] = []
        work = {0: lambda: outcome.append(self.job.scheduled(schedule))}
        seconds = timing.least(work, self.members.device, _WARM_UP_SECONDS, min_rounds=1)[0]
        error = float(outcome[0][self.members].nan_to_num(math.inf, math.inf).max())
        log.debug("finalist %s: error %.1e, %.3g s", schedule.lines(), error, seconds)
        self.tuned.finalists.append(Finalist(schedule, error, predicted, seconds))
        return error


def _finalists(
    world: Environment, found: mcts.Found[Position], precision: str, kernels: Kernels
) -> Iterator[tuple[Schedule, float]]:
    """The cheapest few that differ in how they begin, so that they do not fail together.

    Each comes once for every executor on which it might be fastest.
    """
    seen: set[Hashable] = set()
    for cost, position in sorted(found.finished, key=lambda pair: pair[0]):
        if len(seen) == _FINALISTS or cost > _CLOSE * found.cost:
            return
        deflation = position.deflation
        coarse = any(getattr(step, "coarse", 0) for step in position.steps)
        begins = (deflation.rank, deflation.passes) if deflation else position.steps[0].structure()
        opening = begins, coarse
        if opening not in seen:
            seen.add(opening)
            schedule = replace(world.schedule(position), precision=precision)
            costs = world.model.by_executor(world.function, position.steps, deflation, done=True)
            for executor in sorted(costs, key=costs.__getitem__):
                if costs[executor] <= _CLOSE * min(costs.values()):
                    yield (
                        replace(schedule, kernels=replace(kernels, executor=executor)),
                        costs[executor],
                    )
