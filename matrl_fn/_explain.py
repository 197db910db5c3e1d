"""Says which method would answer a call, and why."""

import contextlib
import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

import torch
from torch import Tensor

from matrl_fn import _call, _config, _engine, _functions, _general
from matrl_fn._answer import Answer
from matrl_fn._cache import report
from matrl_fn._cache.banding import kind_here
from matrl_fn._cache.decision import Decision, decide, untuned_entry
from matrl_fn._frechet import distance
from matrl_fn._inputs import arguments, arrays
from matrl_fn._inputs.autocast import without_autocast
from matrl_fn._inputs.dtypes import TRAITS
from matrl_fn._inputs.prepared import Prepared
from matrl_fn._inputs.request import Request, named_request
from matrl_fn._methods.chain import Link, chain, offers
from matrl_fn._methods.protocol import Attempt, Kind, Refusal
from matrl_fn._spectral import calls
from matrl_fn._torch.dtensor import is_dtensor
from matrl_schedules.backends import native
from matrl_schedules.functions import GeneralName, Name


@dataclass(frozen=True, repr=False)
class Explanation:
    """From `explain`. `method` is the name of the one that answers the most members.

    Printed, it also shows the chain of methods, the steps, the kernels and the times.
    """

    route: Literal["schedule", "direct"]
    reason: str
    _text: str = field(compare=False)
    method: str = field(default="", compare=False)

    def __repr__(self) -> str:
        return self._text


def explain(
    fn: Name | GeneralName | Literal["apply", "frechet_distance"] | Callable[..., Any],
    A: Any,
    *args: Any,
    **options: Any,
) -> Explanation:
    """The route and the method that `fn(A, *args, **options)` would take now, and the reason.

    It reads the cache, but neither tunes, stores nor counts. It tries the methods that may decline
    a matrix for its values, and so can take as long as the call.

    Args:
        fn: one of the matrix functions, those of `linalg` too, or `frechet_distance`, or its name.

    Raises:
        TypeError, ValueError: where the call itself would for its arguments or for asymmetry, and
            for a tensor that holds no values.

    >>> import matrl_fn
    >>> found = explain(matrl_fn.log, torch.eye(3), damping=0.1)
    >>> found.route, found.method, found.reason
    ('direct', 'eigh', 'this function has no schedules')
    """
    if fn in ("frechet_distance", distance.frechet_distance):
        return _of_distance(_arguments(distance.frechet_distance, A, args, options))
    for name, general in _general.FUNCTIONS.items():
        if fn in (name, f"linalg.{name}", general):
            return _of_general(
                name, **_arguments(general, arrays.as_matrices(name, A), args, options)
            )
    name = "apply" if fn in ("apply", _functions.apply) else _functions.name_of(fn)
    A = arrays.as_matrices(name, A)
    given = _arguments(getattr(_functions, name), A, args, options)
    _, *names = given
    options = {each: arrays.as_tensor(given[each]) for each in names if each not in ("UPLO", "f")}
    request = named_request(name, A, calls.without_tensors(options))
    _require_values(A)
    # As in a call, each rank of a DTensor must choose alike.
    alike = _config.overriding(reproducible=True) if is_dtensor(A) else contextlib.nullcontext()
    with alike:
        A = A.to_local() if is_dtensor(A) else A
        if (uplo := given.get("UPLO")) is not None:
            A = arguments.from_triangle(A, uplo)
        is_in_torch = name == "apply" or calls.is_needed(options)
        return _explained(
            A.detach(), request, calls.tensors_of(options, A) if is_in_torch else None
        )


def _arguments(fn: Callable[..., Any], A: Any, args: Any, options: Any) -> dict[str, Any]:
    try:
        return inspect.signature(fn).bind(A, *args, **options).arguments
    except TypeError as error:
        raise TypeError(f"{fn.__name__}: {error}; give explain the arguments of the call") from None


def _require_values(A: Tensor) -> None:
    if A.is_meta or not A.numel():
        raise ValueError(
            "A holds no values, so no route is taken; pass matrices like the real ones"
        )


def _explained(
    A: Tensor, request: Request, tensors: tuple[Tensor | None, Tensor | None] | None = None
) -> Explanation:
    """`tensors` are the exponents and `rtol` of a function that is applied in torch."""
    with torch.no_grad(), without_autocast(A):
        given = _call.prepared_with(A, request, *tensors)[0] if tensors else Prepared(A, request)
        # So that trying a method neither raises nor warns.
        given = given.asked_again(given.request._replace(on_error="nan"))
        notes = ["with NaN or inf, whose results are NaN"] * (given.broken is not None)
        decision = Decision("unschedulable") if tensors else decide(given, request)
        entry, given.schedules = (
            decision.as_entry(untuned_entry(given, request)),
            decision.schedules,
        )
        kind = kind_here(given, may_measure=False)._replace(needs_vectors=tensors is not None)
        links, answered = chain(kind), _answered(chain(kind), given)
    most = max(links, key=lambda link: answered.get(link.method, 0))
    direct = max(links[kind.has_schedule :], key=lambda link: answered.get(link.method, 0))
    text = report.describe(entry, *report.options(request), *notes, direct=direct)
    text += _rows("chain", _chain_lines(kind, answered, decision.reason))
    if decision.is_miss and _config.mode() == "tune" and not request.function.approximate:
        text += _rows(
            "note", ["this is a miss, so the call itself may search and then choose anew"]
        )
    route: Literal["schedule", "direct"] = "schedule" if decision.schedules else "direct"
    return Explanation(route, decision.reason, text, most.method.name)


def _answered(links: tuple[Link, ...], given: Prepared) -> dict[object, int]:
    """How many members each method answers. The last takes all that reach it, and is not run."""
    counts: dict[object, int] = {}

    def note(link: Link, part: Prepared, attempt: Attempt) -> None:
        number = part.count - len(attempt.declined) if attempt.answer else 0
        counts[link.method] = counts.get(link.method, 0) + number

    def without_results(link: Link) -> Link:
        def run(part: Prepared) -> Attempt:
            attempt = Attempt(Answer([])) if link is links[-1] else link.run(part)
            return attempt._replace(answer=attempt.answer and Answer([]))

        return link._replace(run=run)

    _engine.run([without_results(link) for link in links], given, note)
    return counts


def _chain_lines(kind: Kind, answered: dict[object, int], reason: str) -> Iterator[str]:
    """A line for each method that computes this function."""
    total = kind.members
    for place, (method, offer) in enumerate(offers(kind)):
        if isinstance(offer, Refusal):
            if offer.reason:
                yield f"{method.title}: refuses, since {offer.reason if place else reason}"
        elif method not in answered:
            yield f"{method.title}: is not reached"
        elif answered[method] in (0, total):
            yield f"{method.title}: {'answers' if answered[method] else 'declines these values'}"
        else:
            yield f"{method.title}: answers {answered[method]} of {total} members"


def _rows(label: str, lines: Iterator[str] | list[str]) -> str:
    return "".join(f"\n  {label * (not place):9} {line}" for place, line in enumerate(lines))


def _of_general(name: str, A: Any, **options: Any) -> Explanation:
    request = _general.request_for(name, A, **options)._replace(on_error="nan")
    _require_values(A)
    heading = f"{name} on {'x'.join(map(str, A.shape))} {TRAITS[A.dtype].name}"
    if _general.is_whole_power(request):
        reason = "a whole power is torch's own"
        text = heading + _rows("route", ["direct (products)"]) + _rows("reason", [reason])
        return Explanation("direct", reason, text, "products")
    A = A.to_local() if is_dtensor(A) else A
    given, reason = Prepared(A.detach(), request, warn=False), Decision("unschedulable").reason
    links = chain(kind := Kind.of(given))
    answered = _answered(links, given)
    most = max(links, key=lambda link: answered.get(link.method, 0))
    text = heading + _rows("route", [f"direct ({most.method.name})"]) + _rows("reason", [reason])
    text += _rows("kernels", [most.kernels.format(native.instruction_set())])
    text += _rows("chain", _chain_lines(kind, answered, reason))
    return Explanation("direct", reason, text, most.method.name)


def _of_distance(given: dict[str, Any]) -> Explanation:
    pair = distance.gaussians(**given)
    for gaussian in pair:
        _require_values(gaussian.cov)
    heading = f"frechet_distance on covariances of size {pair[0].cov.shape[-1]}"
    with without_autocast(pair[0].cov):
        reason = distance.factored(*pair)
    if not isinstance(reason, str):
        reason = "these covariances need no eigenvectors"
        lines = ["Cholesky: answers, from a factor of each covariance", "roots: is not reached"]
        text = heading + _rows("route", ["direct (Cholesky)"]) + _rows("reason", [reason])
        return Explanation("direct", reason, text + _rows("chain", lines), "Cholesky")
    roots = []
    for gaussian in pair:
        A, request = distance.call_for_root(gaussian)
        wanted = A.requires_grad and torch.is_grad_enabled()
        roots.append(
            _explained(A.detach(), request.differentiable(grad=True) if wanted else request)
        )
    lines = [f"Cholesky: refuses, since {reason}", "roots: answers, from the two roots below"]
    text = heading + _rows("route", [f"{roots[0].route} (roots)"]) + _rows("chain", lines)
    return Explanation(roots[0].route, reason, "\n".join([text, *map(repr, roots)]), "roots")
