"""Rounds of search and real runs, until a schedule passes its check on the sample."""

import logging
import math
import time
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace

from torch import Tensor

from matrl_schedules.backends.kernels import Kernels
from matrl_schedules.precision import double_of, widest
from matrl_schedules.schedule import Schedule
from matrl_tuner import problems
from matrl_tuner.costs import native_prices, prices, timing
from matrl_tuner.job import PASS_MARK, Finalist, Job
from matrl_tuner.search import mcts
from matrl_tuner.search.environment import Environment, Position
from matrl_tuner.search.spectrum import Spectrum

# A search has this many iterations, and as many again for each few seconds of a budget.
ITERATIONS, _SECONDS_FOR_MORE, _MAX_ITERATIONS = 700, 4, 100_000
# It takes at most this share of the time left, so that its finalists can still be run.
_SEARCH_SHARE = 0.45
# With no budget, it also ends after this long, when it has all but stopped improving.
_SEARCH_SECONDS = 1.5
_ROUNDS, _FINALISTS = 3, 3
# Predictions within this factor of each other are too close to call without a real run.
_CLOSE = 1.4
# A run may take this many times its prediction. So may one that is predicted to lose, and win.
_MISPREDICTION = 1.5
# Double precision, or a more cautious search, costs about this many times as much.
_RETRY_COST = 2
# A finalist that misses the tolerance by this factor shows that all of them will.
_WIDE_MISS = 2
# After a failed round, the estimate of rounding is raised by the miss, within these limits.
_LEAST_RAISE, _MOST_RAISE = 3, 8

log = logging.getLogger("matrl_fn")


@dataclass
class Contest:
    """`members` marks those of the sample that a schedule must serve.

    `too_small` is set if even the shortest schedule would lose, whatever the spectrum.
    """

    job: Job
    spectrum: Spectrum
    members: Tensor
    direct_seconds: float
    deadline: float
    finalists: list[Finalist] = field(default_factory=list)
    iterations: int = 0
    too_small: bool = False

    def passed(self) -> list[Finalist]:
        return [f for f in self.finalists if f.error <= PASS_MARK * self.job.tol]

    def hold(self, precision: str) -> bool:
        """Whether the matter is settled, so that a higher precision need not be tried."""
        job, A, forced = self.job, self.job.batch.matrices, self.job.effort.force_schedule
        dtype = double_of(A.dtype) if precision == "double" else A.dtype
        job.effort.progress("measuring step costs")
        model, kernels = prices.measure(A, dtype)
        model = replace(model, native=native_prices.measure(A, dtype))
        affordable = math.inf if forced else _MISPREDICTION * self.direct_seconds
        if model.floor() > affordable:
            self.too_small = not self.iterations
            return True

        env = problems.for_runs(job.function, self.spectrum, job.tol, model, dtype)
        for attempt in range(_ROUNDS):
            found = self._search(env, attempt)
            if found.best is None or found.cost > affordable:
                return found.best is not None
            least_error = self._run_all(finalists(env, found, precision, kernels))
            if self.passed() or self._is_late(_RETRY_COST * found.cost):
                return True
            raised = min(max(least_error / env.target, _LEAST_RAISE), _MOST_RAISE)
            env = replace(env, caution=env.caution * raised)
        return _RETRY_COST * found.cost > affordable

    def _is_late(self, seconds: float) -> bool:
        return time.monotonic() + seconds > self.deadline and not self.job.effort.force_schedule

    def _search(self, env: Environment, attempt: int) -> mcts.Found[Position]:
        effort, now = self.job.effort, time.monotonic()
        effort.progress("searching")
        seconds = _SEARCH_SHARE * (self.deadline - now)
        if effort.budget is None:
            iterations, seconds = ITERATIONS, min(seconds, _SEARCH_SECONDS)
        else:
            wanted = ITERATIONS * (1 + effort.budget / _SECONDS_FOR_MORE)
            iterations = int(min(wanted, _MAX_ITERATIONS))
        known = self.job.untuned.schedule
        hint = problems.moves_like(env, known) if known else ()
        found = mcts.Search(env, effort.seed + attempt, hint=hint).run(iterations, now + seconds)
        self.iterations += len(found.history)
        return found

    def _run_all(self, candidates: Iterator[tuple[Schedule, float]]) -> float:
        """Returns the least of their errors."""
        self.job.effort.progress("running the finalists")
        errors = []
        for schedule, predicted in candidates:
            errors.append(self._run(schedule, predicted))
            if not self.passed() and errors[-1] > _WIDE_MISS * self.job.tol:
                break
        return min(errors)

    def _run(self, schedule: Schedule, predicted: float) -> float:
        if self.finalists and self._is_late(_MISPREDICTION * predicted):
            return math.inf
        bounds: list[Tensor] = []
        device = self.members.device
        seconds = timing.warm(lambda: bounds.append(self.job.scheduled(schedule)), device)
        error = float(bounds[0][self.members].nan_to_num(math.inf, math.inf).max())
        log.debug("finalist %s: error %.1e, %.3g s", schedule.lines(), error, seconds)
        self.finalists.append(Finalist(schedule, error, predicted, seconds))
        return error


def precisions(job: Job) -> list[str]:
    """Those to try, in order."""
    A = job.batch.matrices
    return ["native"] if A.dtype == widest(A) else ["native", "double"]


def finalists(
    env: Environment, found: mcts.Found[Position], precision: str, kernels: Kernels
) -> Iterator[tuple[Schedule, float]]:
    """The cheapest few that differ in how they begin, so that they do not fail together.

    Each comes with its predicted time, once for every executor on which it might be fastest.
    """
    seen: set[Hashable] = set()
    for cost, position in sorted(found.finished, key=lambda pair: pair[0]):
        if len(seen) == _FINALISTS or cost > _CLOSE * found.cost:
            return
        deflation = position.deflation
        coarse = any(getattr(step, "coarse", 0) for step in position.steps)
        begins = (deflation.rank, deflation.passes) if deflation else position.steps[0].structure()
        if (begins, coarse) in seen:
            continue
        seen.add((begins, coarse))
        schedule = replace(env.schedule(position), precision=precision)
        costs = env.model.by_executor(env.function, position.steps, deflation, done=True)
        for executor in sorted(costs, key=costs.__getitem__):
            if costs[executor] <= _CLOSE * min(costs.values()):
                chosen = replace(kernels, executor=executor)
                yield replace(schedule, kernels=chosen), costs[executor]
