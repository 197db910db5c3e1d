"""Runs a chain of methods, forwards and backwards. Only here is a declined member redone."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from matrl_fn._answer import DECOMPOSED, Answer
from matrl_fn._inputs.prepared import Prepared
from matrl_fn._inputs.source import Hints
from matrl_fn._inputs.stacks import Members, to_host
from matrl_fn._methods.chain import Link, chain, owner
from matrl_fn._methods.protocol import Attempt, Kind, Point
from matrl_schedules.backends.hermitian import hermitian_part

# It is told each link that ran, what that was given, and what came of it.
Watcher = Callable[[Link, Prepared, Attempt], None]


def run(links: Sequence[Link], given: Prepared, watch: Watcher | None = None) -> Answer:
    """Each link answers the members that are still open.

    The results are stacks, or have the caller's shape. They may be in double precision.
    """
    answer, places, step = None, None, 0
    while True:
        found, declined, hints, again = attempt = links[step].run(given)
        if watch is not None:
            watch(links[step], given, attempt)
        if found is not None and not (declined and len(declined) == given.count):
            if given.is_tested and given.broken is not None:
                found = found.spoiled(given.broken)
            answer = (
                found if answer is None or places is None else answer.overwritten(places, found)
            )
            if not declined:
                return answer
            places = np.asarray(declined) if places is None else places[declined]
            given = given.of(declined)
        del found, attempt  # which frees a declined result before the next is made
        given, step = given.with_hints(hints), step + (not again)


def decomposed(given: Prepared, hints: Hints | None = None) -> Answer:
    """With an eigensystem or an SVD as what is saved. The request must ask to `keep` it."""
    return run(chain(Kind.of(given)._replace(needs_vectors=True)), given.with_hints(hints))


def derivative(point: Point, G: Tensor) -> Tensor:
    """Along G. Each member goes to the method that answered it."""
    codes = point.saved.owner
    if not isinstance(codes, Tensor):
        return _by_owner(codes, point, G)
    # One host synchronisation, which also serves the methods that read their first value.
    values = point.saved.values
    firsts, seen = to_host(torch.stack([values[:, 0], codes.to(values)]))
    point, (first, *others) = point._replace(firsts=firsts), np.unique(seen)
    if not others:
        return _by_owner(int(first), point, G)
    out = _like_derivative(point)
    for code in (first, *others):
        members = np.flatnonzero(seen == code)
        places = torch.as_tensor(members, device=G.device)
        out[places] = _by_owner(int(code), _part(point, members), G[places])
    return out


def _by_owner(code: int, point: Point, G: Tensor) -> Tensor:
    function = point.request.function
    found, declined, *_ = owner(code, function).derivative(point, G)
    if found is not None and not declined:
        return found.results[0]
    if found is None:
        return _by_decomposing(point, G)
    out, places = found.results[0], torch.as_tensor(declined, device=G.device)
    out[places] = _by_decomposing(_part(point, declined), G[places])
    return out


def _by_decomposing(point: Point, G: Tensor) -> Tensor:
    A, request = point.A, point.request._replace(keep=True)
    A = A if request.function.family == "polar" else hermitian_part(A)
    given = Prepared(A, request, warn=False, is_routed=False)
    (result, *_), saved = decomposed(given).to(A)
    assert saved is not None
    return _by_owner(DECOMPOSED, point._replace(result=result, saved=saved), G)


def _part(point: Point, members: Members) -> Point:
    A, result, saved, request, *_, firsts = point
    places = torch.as_tensor(members, device=A.device)
    if request.dampings is not None:
        request = request._replace(dampings=request.dampings.to(A.device).flatten()[places])
    return point._replace(
        A=A[places],
        result=result[places],
        saved=saved.of(places),
        request=request,
        firsts=None if firsts is None else firsts[members],
    )


def _like_derivative(point: Point) -> Tensor:
    """Uninitialised. A second result is square, even if A is not."""
    A = point.A
    return A.new_empty(len(A), A.shape[2 if point.which and not point.adjoint else 1], A.shape[2])
