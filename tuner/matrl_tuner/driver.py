"""Tunes for one call: read its spectrum, search, try the finalists, and choose the route."""

import functools
import logging
import math
import operator
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from matrl_schedules.backends.kernels import Kernels
from matrl_schedules.precision import double_of, widest
from matrl_schedules.schedule import Schedule
from matrl_schedules.stable import StableSchedule
from matrl_schedules.storage.entry import ANY_SPECTRUM, RADIUS, AnySchedule, Entry
from matrl_tuner import problems
from matrl_tuner.costs.cost_model import CostModel
from matrl_tuner.job import Effort, Job
from matrl_tuner.search import mcts, quintics, reach, spectrum
from matrl_tuner.search.environment import Environment, Position

# A schedule must pass its check with this share of the tolerance, so that the next draw passes too.
PASS_MARK = 0.8
# A schedule must take at most this share of the direct route's time, which never fails a check.
_LEAD = 0.9
# No prediction is off by more than this factor, so a schedule that is further behind is not run.
_MISPREDICTION = 2
# A stack of up to this many multiplications takes milliseconds, so even a quick search reads all
# of its eigenvalues and runs its finalists on it.
_TRIED_UP_TO = 1 << 29
# A smaller matrix takes as long as one of this size.
_PADDED_SIZE = 16
# A tree has all but stopped improving after this many iterations, or after this long.
_ITERATIONS, _TREE_SECONDS = 700, 1.5
# Before a race, the tree takes this share of the time left, so that its finalists can still run.
_TREE_SHARE = 0.45
# A race ends after this long, once every contender has run.
_RACE_SECONDS = 0.4
# This many finalists are run, if they are predicted within this factor of the best.
_FINALISTS, _CLOSE = 3, 1.4
# While no finalist passes, the search is made up to this often in each precision.
_ROUNDS = 3
# Each failure that the spectrum does not explain raises the estimate of rounding by this factor.
_MORE_CAUTION = 2.5
# A quick search uses double precision only where it costs at most this many times as much.
_FAST_DOUBLE = 2.5
# The tree for a stable schedule has few moves, and has all but stopped improving after so many.
_STABLE_ITERATIONS = 40
# A quick search runs a stable finalist if it is predicted to take no longer than this.
_TRIED_SECONDS = 0.1
# Coupled steps alone err by eps * sqrt(condition). They serve up to this many epsilons.
_COUPLED_ROUNDINGS = 32
# After a failure, steps are fitted to a lower ratio, but never to one below this.
_GENTLEST_RATIO = 10.0
# An entry that raises the spectrum serves nearly any. Fingerprints may drift this far from its own.
_RADIUS_WHEN_RAISED = 2.0

log = logging.getLogger("matrl_fn")


class _Finalist(NamedTuple):
    """`seconds` includes a backward pass if the call has one. `error` is 0 if it was not run."""

    schedule: AnySchedule
    seconds: float
    error: float = 0.0


def tune(job: Job, effort: Effort) -> Entry:
    """An accelerator gets a stable schedule, unless a plan asks for the best that meets `tol`."""
    is_stable = not (job.sample.is_cpu or effort.needs_schedule)
    if is_stable and StableSchedule.serves(job.before.key.row):
        return _StableTuning(job, effort).entry()
    return _Tuning(job, effort).entry()


class _Tuning:
    def __init__(self, job: Job, effort: Effort) -> None:
        self.job, self.effort, self.clock = job, effort, job.prices.clock
        self.function, self.device = job.before.key.row, job.sample.device
        count, rows, columns = job.batch.matrices.shape
        self.is_cheap = (
            count * max(rows, _PADDED_SIZE) * max(columns, _PADDED_SIZE) ** 2 <= _TRIED_UP_TO
        )
        self.runs_finalists = self.is_cheap or effort.races

    def entry(self) -> Entry:
        job, effort = self.job, self.effort
        before = replace(job.before, races=job.before.races + effort.races)
        if not self._read_spectrum():
            return before.direct_because("unservable")
        effort.progress("measuring prices")
        floor = self._read_prices()
        direct = self._direct_seconds()
        if floor > _LEAD * direct and not effort.needs_schedule:
            return replace(before.direct_because("needless"), radius=ANY_SPECTRUM)

        self.deadline = self.clock.now() + effort.seconds
        limit = math.inf if effort.needs_schedule else _MISPREDICTION * direct
        finalists, least_predicted = self._finalists(limit)
        envelope = self.envelope
        if effort.races and (incumbent := self._incumbent()):
            finalists.append(incumbent)
        if not finalists:
            if not limit < least_predicted < math.inf:
                return before.direct_because("unservable")
            entry = before.direct_because("predicted")
            return replace(entry, schedule_seconds=least_predicted, direct_seconds=direct)
        if effort.races:
            finalists, direct = self._race(finalists, direct)
        best = min(finalists, key=lambda finalist: finalist.seconds)
        if best.schedule is before.schedule:
            envelope = before.envelope or envelope
        return replace(
            before.direct_because("timed" if effort.races else "predicted"),
            direct=best.seconds > _LEAD * direct and not effort.needs_schedule,
            radius=self._radius(best.schedule),
            schedule=best.schedule,
            envelope=envelope,
            error=best.error,
            schedule_seconds=best.seconds,
            direct_seconds=direct,
        )

    def _read_prices(self) -> float:
        """Returns the least that any schedule could cost."""
        self.model, self.kernels = self.job.prices.schedules(self.job.sample)
        return self.model.floor() + self._backward(1.0)

    def _radius(self, schedule: AnySchedule) -> float:
        return RADIUS

    def _direct_seconds(self) -> float:
        job = self.job
        if not self.effort.races:
            return job.prices.direct(job.sample, self.model, job.direct_on, by_band=job.by_band)
        self.effort.progress("timing the direct route")
        work = {"direct": functools.partial(job.direct_on, job.sample)}
        return self.clock.least(work, self.device, rounds=1 + self.is_cheap)["direct"]

    def _backward(self, condition: float) -> float:
        has_one = self.job.before.key.grad
        return self.model.backward(self.function, condition, self.job.tol) if has_one else 0.0

    def _read_spectrum(self) -> bool:
        """Whether a schedule could serve enough of the members."""
        job, before = self.job, self.job.before
        if self.runs_finalists:
            values = spectrum.eigenvalues(self.function, job.batch)
        else:
            values = spectrum.estimated(self.function, job.batch, job.failed)
        self.members = spectrum.servable(self.function, values, job.max_condition)
        if self.members.mean() < spectrum.LEAST_SERVABLE_SHARE:
            return False
        values = values[self.members]
        # A failure on eigenvalues that the schedule was made for can only be due to rounding.
        is_rounding = job.failed and before.envelope and spectrum.covers(before.envelope, values)
        self.caution = _MORE_CAUTION**before.widenings if is_rounding else 1.0
        if job.others is not None:
            if not spectrum.servable(self.function, job.others, job.max_condition).all():
                return False
            values = np.concatenate([values, job.others])
        floor = 1 / job.max_condition
        self.spectrum = spectrum.widen(values, before.widenings, before.envelope, floor)
        self.envelope = self.spectrum.envelope
        return True

    def _finalists(self, limit: float) -> tuple[list[_Finalist], float]:
        """Those that pass, and the least time predicted for any, if that is above the limit."""
        A, envelope = self.job.batch.matrices, self.spectrum.envelope
        backward, precisions = self._backward(envelope.high / envelope.low), ["native"]
        if A.dtype != widest(A):
            # Double precision can take an accelerator 64 times as long.
            factor = self.job.prices.double_cost(A)
            precisions += ["double"] * (factor <= _FAST_DOUBLE or self.effort.races)
        for precision in precisions:
            dtype, model = A.dtype, self.model
            if precision == "double":
                dtype, model = double_of(dtype), model.in_double(factor)
            for attempt in range(_ROUNDS):
                caution = self.caution * _MORE_CAUTION**attempt
                env = problems.for_runs(
                    self.function, self.spectrum, self.job.tol, model, dtype, caution
                )
                if env.is_out_of_reach() or (found := self._search(env, attempt)).best is None:
                    break
                if found.cost + backward > limit:
                    return [], found.cost + backward
                passed: list[_Finalist] = []
                for schedule, seconds in _distinct(env, found, precision, self.kernels):
                    passed += filter(None, [self._tried(schedule, seconds + backward)])
                    if (passed and not self.effort.races) or self._is_out_of_time():
                        break
                if passed or self._is_out_of_time():
                    return passed, math.inf
        return [], math.inf

    def _is_out_of_time(self) -> bool:
        """For another run on the sample. A cheap sample, or a plan's demand, gets it anyway."""
        is_exempt = self.is_cheap or self.effort.needs_schedule
        return not is_exempt and self.clock.now() > self.deadline

    def _search(self, env: Environment, attempt: int) -> mcts.Found[Position]:
        self.effort.progress("searching")
        began, known = self.clock.now(), self.job.before.schedule
        share = _TREE_SHARE if self.effort.races else 1.0
        seconds = min(share * (self.deadline - began), _TREE_SECONDS)
        tree = mcts.Search(env, self.effort.seed + attempt, problems.moves_like(env, known))

        def is_late() -> bool:
            # If half of the time finds nothing at all, the rest is left to the next precision.
            return self.clock.now() > began + (seconds if tree.found.best else seconds / 2)

        return tree.run(_ITERATIONS, is_late)

    def _incumbent(self) -> _Finalist | None:
        schedule = self.job.before.schedule
        return None if schedule is None or self.job.failed else self._tried(schedule, 0.0)

    def _tried(self, schedule: AnySchedule, predicted: float) -> _Finalist | None:
        """None if it fails on the sample. Before a race, its time is that of this run."""
        if not self.runs_finalists:
            return _Finalist(schedule, predicted)
        self.effort.progress("running the finalists")
        bounds: list[torch.Tensor] = []
        run = self.job.scheduled
        seconds = self.clock.time(schedule, lambda: bounds.append(run(schedule)), self.device)
        errors = bounds[0].cpu().nan_to_num(math.inf, math.inf)
        error = float(errors[torch.from_numpy(self.members)].max())
        log.debug("finalist %s: error %.1e, %.3g s", schedule.lines(), error, seconds)
        if error > PASS_MARK * self.job.tol:
            return None
        return _Finalist(schedule, seconds if self.effort.races else predicted, error)

    def _race(self, finalists: list[_Finalist], direct: float) -> tuple[list[_Finalist], float]:
        """With the least times, after more runs by turns."""
        self.effort.progress("timing the finalists")
        job = self.job
        work: dict[Hashable, Callable[[], object]] = {
            finalist.schedule: functools.partial(job.scheduled, finalist.schedule)
            for finalist in finalists
        }
        work["direct"] = functools.partial(job.direct_on, job.sample)
        one_round = direct + sum(finalist.seconds for finalist in finalists)
        seconds = min(self.deadline - self.clock.now() - one_round, _RACE_SECONDS)
        again = self.clock.least(work, self.device, seconds, rounds=2 * self.is_cheap)
        timed = [
            each._replace(seconds=min(each.seconds, again[each.schedule])) for each in finalists
        ]
        return timed, min(direct, again["direct"])


class _StableTuning(_Tuning):
    """A stable schedule passes at any condition, so only the ends of the spectrum are read."""

    def _read_spectrum(self) -> bool:
        job = self.job
        problem = job.problem(is_deep=True)
        self.ends = ends = reach.ends(self.function, problem, job.max_condition)
        self.members, self.epsilon = ends.members, problem.epsilon
        self.floors = len(job.problem(is_deep=False).floors), len(problem.floors)
        if self.members.mean() < spectrum.LEAST_SERVABLE_SHARE:
            return False
        if len(self.members) < len(job.sample):
            self.members = np.ones(len(job.sample), dtype=bool)
        self.low, self.high = ends.interval
        if job.others is not None:
            # Those at the level of rounding are only noise, and call for the raise in any case.
            sizes = np.abs(job.others).clip(min=self.epsilon)
            self.low, self.high = min(self.low, sizes.min()), max(self.high, sizes.max())
        return True

    def _read_prices(self) -> float:
        self.model = self.job.prices.stable(self.job.sample)
        shortest = quintics.ladder((0.5, 1.0), 2, self.job.tol)
        if self.function.odd:
            return self._price(self.model, StableSchedule(self.function, polar=shortest))
        return self._price(self.model, StableSchedule(self.function, coupled=shortest))

    def _price(self, model: CostModel, schedule: StableSchedule) -> float:
        floors = self.floors[schedule.is_factored]
        return model.of_stable(schedule, floors, grad=self.job.before.key.grad)

    def _radius(self, schedule: AnySchedule) -> float:
        if isinstance(schedule, StableSchedule) and schedule.opening == "raised":
            return _RADIUS_WHEN_RAISED
        # max(w) / rms(w) moves about as the fingerprint's scatter does.
        return max(RADIUS, math.log(self.envelope.high / self.high))

    def _finalists(self, limit: float) -> tuple[list[_Finalist], float]:
        job, before, n = self.job, self.job.before, self.model.size
        for widenings in range(before.widenings, before.widenings + _ROUNDS):
            self.envelope = reach.envelope(
                self.function,
                (float(self.low), float(self.high)),
                n,
                self.epsilon,
                job.max_condition,
                widenings,
                before.envelope,
            )
            found = sorted(self._searched(widenings), key=operator.itemgetter(0))
            if not found or found[0][0] > limit:
                return [], found[0][0] if found else math.inf
            self.runs_finalists = self.effort.races or found[0][0] <= _TRIED_SECONDS
            passed: list[_Finalist] = []
            for seconds, schedule in found:
                if seconds <= limit and (self.effort.races or not passed):
                    passed += filter(None, [self._tried(schedule, seconds)])
            if passed or self._is_out_of_time():
                return passed, math.inf
        return [], math.inf

    def _searched(self, widenings: int) -> Iterator[tuple[float, StableSchedule]]:
        """The cheapest schedule with and without a factor, in each precision that is fast."""
        self.effort.progress("searching")
        job, A = self.job, self.job.sample
        models = {"native": (self.model, self.epsilon)}
        if job.prices.double_cost(A) <= _FAST_DOUBLE:
            wide = A.new_empty(1, dtype=widest(A)).expand(A.shape)
            models["double"] = job.prices.stable(wide), torch.finfo(wide.dtype).eps
        for precision, (model, epsilon) in models.items():
            # A failure may also be due to rounding, which coupled steps magnify most.
            loss = epsilon * math.sqrt(self.ends.condition) * _MORE_CAUTION**widenings
            may_couple = loss <= _COUPLED_ROUNDINGS * self.epsilon
            may_couple &= self.envelope.high / self.envelope.low <= job.max_condition
            price = functools.partial(self._price, model)
            arguments = self.function, self.envelope, job.tol, model, self.epsilon, price
            game = problems.stable_game(*arguments, may_couple=may_couple, highest=self.high)
            ratio = max(game.ratio / _MORE_CAUTION**widenings, _GENTLEST_RATIO)
            tree = mcts.Search(replace(game, precision=precision, ratio=ratio), self.effort.seed)
            found = tree.run(_STABLE_ITERATIONS, lambda: self.clock.now() > self.deadline)
            ordered = sorted(found.finished, key=operator.itemgetter(0), reverse=True)
            cheapest = {end.schedule.is_factored: (cost, end.schedule) for cost, end in ordered}
            yield from cheapest.values()


def _distinct(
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
