"""A tuned schedule of products. Its result is checked, and members that fail are declined."""

import functools
import logging

import torch
from torch import Tensor

from matrl_fn._answer import SCHEDULED, Answer
from matrl_fn._inputs.damping import with_added
from matrl_fn._inputs.memory import surviving_exhaustion
from matrl_fn._inputs.prepared import Prepared
from matrl_fn._inputs.request import Request
from matrl_fn._inputs.stacks import marked, to_host
from matrl_fn._methods import products
from matrl_fn._methods.protocol import Attempt, Bound, Kind, Method, Point, Refusal
from matrl_fn._methods.schedule import iterative, to_quality, to_tolerance
from matrl_fn._methods.schedule.by_signs import by_signs
from matrl_fn._stats import count

log = logging.getLogger("matrl_fn")


def _bind(kind: Kind) -> Bound | Refusal:
    if kind.needs_vectors or not kind.has_schedule:
        return Refusal("the call has none")
    return Bound(functools.partial(_run, kind.request))


def _run(request: Request, given: Prepared) -> Attempt:
    # A schedule takes more memory than the methods after it.
    with surviving_exhaustion():
        runner = to_quality if request.function.approximate else to_tolerance
        answer, failed, retried = runner.attempt(given.schedules, given, request)
        # The native executor fails a member that is broken or not symmetric. The tests say which.
        if failed and given.broken is not None:
            failed = sorted(set(failed).difference(marked(given.broken)))
        if (failures := retried or len(failed)) and given.warns:
            count("fallbacks")
            log.info(
                "fallback: %d of %d failed the check of %s", failures, given.count, request.name
            )
        return Attempt(answer, failed)
    return Attempt()


def _derivative(point: Point, G: Tensor) -> Attempt:
    """It solves a Sylvester equation, and declines the members on which the solver falls short."""
    if point.request.function.is_whole:
        return products.derivative(point, G)
    with surviving_exhaustion():
        out = _solved(point, G)
        unsettled = out[:, 0, 0].isnan()
        if not unsettled.any():  # a host synchronisation
            return Attempt(Answer([out]))
        # A NaN in the incoming gradient is passed on as it is.
        return Attempt(Answer([out]), marked(unsettled & torch.isfinite(G).flatten(1).all(1)))
    return Attempt()


def _solved(point: Point, G: Tensor) -> Tensor:
    """NaN where the solver falls short."""
    A, result, saved, request, index, adjoint, firsts = point
    if request.dampings is not None:
        # These members passed their check, so the sum may be rounded.
        A = with_added(A, request.dampings.reshape(-1, 1).to(A.real))
    # Only a stable schedule saves a condition.
    if condition := float((to_host(saved.values[:, 0]) if firsts is None else firsts).max()):
        return by_signs(A, result, saved, G, request, index, condition, adjoint=adjoint)
    if request.function.family == "polar" and index:
        return iterative.positive_factor_by_iteration(A, result, G, request, adjoint=adjoint)
    return iterative.by_iteration(A, result, saved.basis, G, request, index)


METHOD = Method("schedule", SCHEDULED, _bind, _derivative)
