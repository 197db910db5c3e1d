"""Describes a call to the tuner, which knows neither the direct route nor the derivatives."""

import functools

from torch import Tensor

from matrl_fn import _config, _engine
from matrl_fn._answer import Answer
from matrl_fn._cache.banding import kind_here, price_list
from matrl_fn._inputs.prepared import Prepared
from matrl_fn._inputs.request import Request
from matrl_fn._inputs.stacks import as_stack
from matrl_fn._methods.band.method import is_too_graded
from matrl_fn._methods.chain import chain, takes_band
from matrl_fn._methods.protocol import Kind, Point
from matrl_fn._methods.schedule import stable
from matrl_fn._methods.schedule.limits import max_condition
from matrl_fn._methods.schedule.to_tolerance import allowed_error, scheduled
from matrl_fn._stats import count
from matrl_schedules.backends.constants import Stream, gaussian_rows
from matrl_schedules.storage.entry import AnySchedule, Entry
from matrl_tuner import driver, muon
from matrl_tuner.job import Effort, Job
from matrl_tuner.search.minimax import Array

_GRADIENT_RANK = 8
# With no budget, a full search may take this long, plus this many times torch's time for the call.
_FULL_SECONDS, _FULL_CALLS = 2.3, 5


def full_effort(prepared: Prepared) -> Effort:
    seconds = _config.budget()
    if seconds is None:
        seconds = _FULL_SECONDS + _FULL_CALLS * _config.clock().guess(prepared.stack)
    return Effort(seconds, races=True)


def search(
    before: Entry,
    prepared: Prepared,
    request: Request,
    effort: Effort,
    failed: tuple[int, ...] = (),
    others: Array | None = None,
) -> Entry:
    """The one way into the tuner, for calls, plans and the command. `Job` explains the rest."""
    if request.function.approximate:
        entry = muon.tune(before, prepared.matrices, price_list(before.key), effort)
    else:
        job = job_for(before, prepared, request)
        entry = driver.tune(job._replace(failed=failed, others=others), effort)
    count("tuned")
    return entry


def job_for(before: Entry, prepared: Prepared, request: Request) -> Job:
    A, batch = prepared.matrices, prepared.batch()
    request = request._replace(tol=before.key.tol, keep=request.grad)
    tol = allowed_error(request, prepared.dtype, A)
    by_band = _is_by_band(prepared, request)

    def backward(B: Tensor, answer: Answer, own: Request) -> None:
        if request.grad and answer.saved is not None:
            results, saved = answer.to(B)
            assert saved is not None
            _engine.derivative(
                Point(B, as_stack(results[0]), saved, own, 0, adjoint=True), _direction(B)
            )

    def run_direct(B: Tensor) -> None:
        """The chain that the call would run without a schedule, on A or on a stack like it."""
        own = request if B is A else request._replace(damping=prepared.damping.most, dampings=None)
        # The input tests count, since the native executor's time includes its own.
        if B is A and not prepared.is_native:
            given = prepared.asked_again(own)
        else:
            given = Prepared(prepared.tensor if B is A else B, own, warn=False)
        links = chain(Kind.of(given)._replace(band_is_slower=not by_band))
        backward(B, _engine.run(links, given), own)

    def run_schedule(schedule: AnySchedule) -> Tensor:
        answer, outcome = scheduled(schedule, prepared, request, driver.PASS_MARK * tol)
        # The backward pass of a failed run would only time the solver's failure.
        if request.grad and (outcome.passed or (outcome.errors <= tol).float().mean() > 0.5):
            backward(A, answer, request)
        return outcome.errors

    limit, prices = max_condition(request, prepared.dtype), price_list(before.key)
    problem = functools.partial(stable.problem_of, *stable.given(prepared), request)
    return Job(before, A, batch, problem, tol, limit, run_direct, by_band, run_schedule, prices)


def _is_by_band(prepared: Prepared, request: Request) -> bool:
    given = prepared.asked_again(request)
    first = chain(kind_here(given))[0]
    return takes_band(first) and not is_too_graded(given.source(), request)


def _direction(A: Tensor) -> Tensor:
    """A generic gradient, without the cost of drawing one entry by entry."""
    left = gaussian_rows(_GRADIENT_RANK, A.mT, Stream.GRADIENT_LEFT)
    return left.mT @ gaussian_rows(_GRADIENT_RANK, A, Stream.GRADIENT_RIGHT)
