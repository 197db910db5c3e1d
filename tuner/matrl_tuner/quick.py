"""Tuning in the middle of a program: estimated eigenvalues, listed prices and a short search.

Nothing is raced, and nothing large is decomposed or run. The calls that follow check the schedule,
and their times correct the choice.
"""

import math
import time
from dataclasses import dataclass, replace

from matrl_schedules.precision import double_of
from matrl_schedules.schedule import Schedule
from matrl_schedules.storage.entry import ANY_SPECTRUM, RADIUS, Entry
from matrl_tuner import contest, problems
from matrl_tuner.costs import price_list
from matrl_tuner.costs.price_list import Quote
from matrl_tuner.job import PASS_MARK, Job, Tuned
from matrl_tuner.search import mcts, spectrum
from matrl_tuner.search.environment import Environment, Position

# A prediction must favour the schedule by this factor, since a failed check costs both routes.
_LEAD = 0.87
# A schedule that is predicted to take more than this many times as long is not worth a second look.
_HOPELESS = 1.5
# A later search replaces a schedule that has proved itself only for this share of its time or less.
_WORTH_CHANGING = 0.95
# An input of up to this many multiplications runs in milliseconds, so finalists are tried on it.
_TRIED_UP_TO, _MOST_TRIED = 1 << 28, 3
# Each failure that the spectrum does not explain raises the estimate of rounding by this factor.
_MORE_CAUTION = 2.5
# Double precision costs a CPU about this many times as much.
_DOUBLE_COST = 2


@dataclass
class Paused:
    """A search that can go on later. `cost` is that of the schedule that was taken from it."""

    tree: mcts.Search[Position]
    env: Environment
    quote: Quote
    precision: str
    cost: float = math.inf


def tune(job: Job, seconds: float) -> Tuned:
    """`job.untuned` may hold a schedule to start from, and the effort a search to go on with."""
    began, before = time.monotonic(), job.untuned
    paused = job.effort.paused if isinstance(job.effort.paused, Paused) else None
    if paused is not None:
        paused.tree.run(contest.ITERATIONS, began + seconds)
        entry = _with_best(job, before, paused)
    else:
        entry, paused = _afresh(job, seconds)
    entry = replace(entry, search_seconds=before.search_seconds + seconds)
    return Tuned([entry], paused=paused)


def _afresh(job: Job, seconds: float) -> tuple[Entry, Paused | None]:
    before, A = job.untuned, job.batch.matrices
    # Only a schedule that has been searched for and has not failed is worth keeping as it is.
    proven = before.schedule is not None and before.search_seconds > 0 and not job.effort.failed
    entry = before if proven else replace(before, direct=True, schedule=None, error=0.0)
    if entry.radius == ANY_SPECTRUM:
        entry = replace(entry, radius=RADIUS)
    values = spectrum.estimated(job.function, job.batch, job.effort.failed)
    members = spectrum.servable(job.function, values, job.max_condition)
    if members.mean() < spectrum.LEAST_SERVABLE_SHARE:
        return entry, None
    quote = price_list.quote(job.prices, before.key, A, job.direct_on, by_band=job.by_band)
    if not proven:
        entry = replace(
            entry, schedule_seconds=0.0, direct_seconds=quote.direct_seconds, timed=False
        )
        if quote.model.floor() + _backward(job, quote, 1.0) > _LEAD * quote.direct_seconds:
            return replace(entry, radius=ANY_SPECTRUM), None

    widened = spectrum.widen(
        values[members], before.widenings, before.envelope, 1 / job.max_condition
    )
    caution = 1.0
    if job.effort.failed and before.envelope and spectrum.covers(before.envelope, values[members]):
        caution = _MORE_CAUTION ** max(before.widenings, 1)
    deadline, paused = time.monotonic() + seconds, None
    # Double precision can take an accelerator 64 times as long, which only a timing would tell.
    for precision in contest.precisions(job)[: None if A.is_cpu else 1]:
        dtype, model = A.dtype, quote.model
        if precision == "double":
            dtype, model = double_of(dtype), model.in_double(_DOUBLE_COST)
        env = problems.for_runs(job.function, widened, job.tol, model, dtype, caution)
        hint = problems.moves_like(env, before.schedule) if before.schedule else ()
        paused = Paused(mcts.Search(env, job.effort.seed, hint=hint), env, quote, precision)
        # If half of the time finds nothing at all, the rest goes to the next precision.
        now = time.monotonic()
        if paused.tree.run(contest.ITERATIONS // 2, (now + deadline) / 2).best:
            paused.tree.run(contest.ITERATIONS // 2, deadline)
            break
    assert paused is not None
    if proven and before.schedule is not None:
        old = before.schedule
        paused.cost = paused.env.model.cost(job.function, old.steps, old.deflation, done=True)
    return _with_best(job, entry, paused), paused


def _with_best(job: Job, entry: Entry, paused: Paused) -> Entry:
    """The entry itself, unless the search has found something clearly better than its schedule."""
    env, quote, found = paused.env, paused.quote, paused.tree.found
    envelope = env.spectrum.envelope
    backward = _backward(job, quote, envelope.high / envelope.low)
    limit = min(_WORTH_CHANGING * paused.cost, _HOPELESS * quote.direct_seconds - backward)
    finalists = contest.finalists(env, found, paused.precision, quote.kernels)
    for tried, (schedule, cost) in enumerate(finalists):
        if cost > limit or tried == _MOST_TRIED:
            break
        if (error := _error_on_sample(job, schedule)) > PASS_MARK * job.tol:
            continue
        seconds, direct = cost + backward, quote.direct_seconds
        if entry.timed:
            seconds = entry.schedule_seconds * seconds / (paused.cost + backward)
            direct = entry.direct_seconds
        paused.cost = cost
        return replace(
            entry,
            direct=seconds > _LEAD * direct and (entry.direct or entry.schedule is None),
            schedule=schedule,
            envelope=envelope,
            error=error,
            schedule_seconds=seconds,
            direct_seconds=direct,
        )
    return entry


def _error_on_sample(job: Job, schedule: Schedule) -> float:
    """The bound on all but the worst few members. 0 for a sample that is too large to try."""
    count, rows, columns = job.batch.matrices.shape
    if count * rows * columns**2 > _TRIED_UP_TO:
        return 0.0
    errors = job.scheduled(schedule).nan_to_num(math.inf, math.inf).sort().values
    return float(errors[math.ceil(spectrum.LEAST_SERVABLE_SHARE * count) - 1])


def _backward(job: Job, quote: Quote, condition: float) -> float:
    if not job.untuned.key.grad:
        return 0.0
    return quote.model.backward(job.function, condition, job.tol)
