"""One call, start to finish: choose its chain, run the engine, and count what happened."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from matrl_fn import _config, _engine
from matrl_fn._answer import DECOMPOSED, SCHEDULED, Answer, Saved
from matrl_fn._cache import revision
from matrl_fn._cache.banding import kind_here
from matrl_fn._eigenvalues.polar_derivative import with_exact_ties
from matrl_fn._inputs import arguments
from matrl_fn._inputs.autocast import without_autocast
from matrl_fn._inputs.dtypes import TRAITS
from matrl_fn._inputs.memory import surviving_exhaustion
from matrl_fn._inputs.prepared import Prepared
from matrl_fn._inputs.request import Request
from matrl_fn._inputs.stacks import as_stack, shaped, to_host
from matrl_fn._methods.chain import Link, chain
from matrl_fn._methods.protocol import Attempt, Kind, Point
from matrl_fn._second_derivative import second_derivative
from matrl_fn._stats import count

# Where exponents differ, this many entries are answered at a time, which bounds the copies.
_ENTRIES_AT_ONCE = 1 << 22


def evaluate(A: Tensor, request: Request, *, is_plain: bool = False) -> Answer:
    """The results in the caller's shape and dtype. What is saved for a derivative stays a stack.

    A caller that has found that A `is_plain` spares a small call the second look.
    """
    if A.is_meta or not A.numel():
        return zero_answer(A, request)
    if revision.is_plainly_direct(A, request):
        count("direct")
        given = Prepared(A, request, is_routed=False)
        given.is_plain = is_plain
        return _as_called(_engine.run(chain(kind_here(given)), given), given)
    with without_autocast(A):
        given = Prepared(A, request)
        return _as_called(_routed(given), given)


def general(inputs: Tensor, request: Request, *, warn: bool) -> Tensor:
    """A function of general matrices, or its derivative along the directions below them."""
    count("direct")
    given = Prepared(inputs, request, warn=warn, is_routed=False)
    return _as_called(_engine.run(chain(Kind.of(given)), given), given).results[0]


def _routed(given: Prepared) -> Answer:
    """Asks the cache for a schedule, and tells it afterwards how that fared."""
    request, decision, now = given.request, None, _config.clock().now
    # A search takes more memory than the direct route.
    with surviving_exhaustion():
        decision = revision.before_call(given, request)
        given.schedules = decision.schedules
    failed: list[Sequence[int]] = []

    def note(link: Link, _: Prepared, attempt: Attempt) -> None:
        if given.schedules and not failed:
            failed.append(attempt.declined if attempt.answer else range(given.count))

    links, began = chain(kind_here(given)), now()
    try:
        answer = _engine.run(links, given, note)
    finally:
        count("scheduled" if failed and len(failed[0]) < given.count else "direct")
    if decision and decision.owner and not (given.is_tested and given.broken is not None):
        revision.after_call(decision, now() - began, failed[0] if failed else (), given, request)
    return answer


def _as_called(answer: Answer, given: Prepared) -> Answer:
    A, X = given.tensor, answer.results[0]
    if not given.is_tested and X.ndim == A.ndim and X.dtype is A.dtype:
        return answer
    if answer.saved is not None or X.device != A.device:
        answer = answer.to(given.stack)
    results = (X if X.ndim == A.ndim else shaped(X, A) for X in answer.results)
    return Answer([X if X.dtype == A.dtype else X.to(A.dtype) for X in results], answer.saved)


def zero_answer(A: Tensor, request: Request) -> Answer:
    """Zeros in the shapes of the answer."""
    *batch, rows, columns = A.shape
    sizes = [(rows, columns), (columns, columns)][: request.function.result_count]
    results = [A.new_zeros(*batch, *size) for size in sizes]
    if not request.keep:
        return Answer(results)
    n, work = torch.sym_min(rows, columns), TRAITS[A.dtype].work
    basis = A.new_zeros(math.prod(batch), n, n, dtype=work)
    return Answer(results, Saved.without_values(basis, SCHEDULED))


def eigensystem(
    A: Tensor, request: Request, exponents: Tensor | None, rtols: Tensor | None
) -> Saved:
    """What a call would save, for a function that is then applied in torch.

    The tensors have the batch's shape, and replace the request's own options.
    """
    count("direct")
    given, groups = prepared_with(A, request, exponents, rtols)
    if len(groups) <= 1:
        return _saved(_engine.decomposed(given), given)
    stack = given.stack
    values = stack.real.new_empty(stack.shape[:-1])
    saved = Saved(torch.empty_like(stack), values, DECOMPOSED)
    with without_autocast(A):
        given.tested  # noqa: B018 (so that one warning names all the members with a NaN)
    for exponent, marks in groups.items():
        members = np.flatnonzero(marks)
        pieces = math.ceil(len(members) * stack[0].numel() / _ENTRIES_AT_ONCE)
        for piece in np.array_split(members, min(pieces, len(members))):
            part = given.of(piece)
            part.request = part.request._replace(exponent=exponent)
            places = torch.as_tensor(piece, device=stack.device)
            saved = saved.overwritten(places, _saved(_engine.decomposed(part), part))
    return saved


def prepared_with(
    A: Tensor, request: Request, exponents: Tensor | None, rtols: Tensor | None
) -> tuple[Prepared, dict[float, NDArray[np.bool_]]]:
    """The input of `eigensystem`, and the groups of its members from `_alike`."""
    request = request._replace(keep=True)
    if rtols is not None:
        rtols = rtols.detach().cpu().double().reshape(-1, 1)
        least, most = map(arguments.rtol, map(float, rtols.aminmax()))
        request, rtols = request._replace(rtol=most), None if least == most else rtols
    groups = {} if exponents is None else _alike(exponents)
    if groups:
        # The steepest power is the least tolerant of a skew part.
        request = request._replace(exponent=max(groups, key=abs))
    given = Prepared(A, request, is_routed=False)
    given.rtols = rtols
    return given, groups


def _saved(answer: Answer, given: Prepared) -> Saved:
    assert answer.saved is not None
    return answer.saved.to(given.stack) if given.is_tested else answer.saved


def _alike(exponents: Tensor) -> dict[float, NDArray[np.bool_]]:
    """Marks the members to which the same rules apply, under their steepest exponent.

    Power 0 still needs eigenvalues for its gradient, and one that is not finite must not raise.
    Both take the rules of power 1.
    """
    x = to_host(exponents.detach().flatten().cpu().double())
    x = np.where(np.isfinite(x) & (x != 0), x, 1.0)
    kinds = np.packbits([x < 0, x % 1 == 0, abs(x) < 0.5], 0)[0]
    groups = (kinds == kind for kind in np.flatnonzero(np.bincount(kinds)))
    return {float(max(x[own].min(), x[own].max(), key=abs)): own for own in groups}


def differentiate(
    A: Tensor,
    result: Tensor,
    saved: Saved,
    direction: Tensor,
    request: Request,
    index: int,
    *,
    adjoint: bool,
) -> Tensor:
    """The engine's `derivative`, for tensors in the caller's shape and dtype."""
    with without_autocast(A):
        saved = with_exact_ties(saved, A.dtype) if request.proper else saved
        point = Point(as_stack(A), as_stack(result), saved, request, index, adjoint)
        out = _engine.derivative(point, as_stack(direction))
    return shaped(out.to(A.dtype).resolve_conj().contiguous(), A)


def differentiate_twice(
    A: Tensor,
    first: Tensor,
    second: Tensor,
    request: Request,
    index: int,
    *,
    adjoint: bool,
    of_damping: tuple[bool, bool],
) -> Tensor:
    """`second_derivative`, for tensors in the caller's shape and dtype."""
    with without_autocast(A):
        given = Prepared(A, request._replace(keep=True), warn=False, is_routed=False)
        stacks = given, as_stack(first), as_stack(second)
        out = second_derivative(*stacks, index, adjoint=adjoint, of_damping=of_damping)
    out = out.to(A).resolve_conj().contiguous()
    if given.broken is not None:
        out[given.broken] = torch.nan
    return shaped(out, A)
