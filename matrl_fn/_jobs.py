"""Describes a call to the tuner, which knows neither the direct route nor the derivatives."""

import torch
from torch import Tensor

from matrl_fn import _config, _degenerate
from matrl_fn._derivatives import derivative
from matrl_fn._direct import direct
from matrl_fn._inputs import Prepared
from matrl_fn._request import PRECISIONS, Answer, Request
from matrl_fn._scheduled import allowed_error, scheduled
from matrl_schedules.entry import Entry
from matrl_schedules.probes import gaussian_rows
from matrl_schedules.schedule import Schedule
from matrl_tuner.tuning import Job


def max_condition(dtype: torch.dtype, request: Request) -> float:
    """Beyond this, the direct route may call a matrix singular, and no schedule should differ."""
    return 1 / _degenerate.doubtful(dtype if request.function.inverts else PRECISIONS[dtype].work)


def job_for(prepared: Prepared, request: Request, blank: Entry) -> Job:
    A, batch = prepared.matrices, prepared.batch(request.damping)
    tol = allowed_error(request, prepared.dtype)
    request = request._replace(keep=request.grad)

    def backward(answer: Answer) -> None:
        if request.grad and answer.saved is not None:
            direction = _direction(A)
            derivative(A, answer.results[0], answer.saved, direction, request, 0, adjoint=True)

    def run_direct() -> None:
        # The input tests count, since the native executor's time includes its own.
        tested = Prepared(A, request).matrices if prepared.is_native else A
        backward(direct(tested, request, prepared.dtype, prepared.name))

    def run_schedule(schedule: Schedule) -> Tensor:
        answer, outcome = scheduled(schedule, prepared, request, 0.9 * tol)
        if request.grad and (outcome.passed or (outcome.errors <= tol).float().mean() > 0.5):
            backward(answer)
        return outcome.errors

    limit = max_condition(prepared.dtype, request)
    return Job(
        blank, request.function, batch, tol, limit, run_direct, run_schedule, _config.budget()
    )


def _direction(A: Tensor) -> Tensor:
    """A generic gradient, without the cost of drawing one entry by entry."""
    return gaussian_rows(8, A.mT, seed=4).mT @ gaussian_rows(8, A, seed=5)
