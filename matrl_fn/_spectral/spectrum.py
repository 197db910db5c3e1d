"""A call's eigensystem, after its input tests and the rules for zero and negative eigenvalues."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from matrl_fn._answer import Answer, Saved
from matrl_fn._direct import short
from matrl_fn._direct.route import direct
from matrl_fn._inputs import arguments
from matrl_fn._inputs.autocast import without_autocast
from matrl_fn._inputs.dtypes import TRAITS
from matrl_fn._inputs.prepared import Prepared
from matrl_fn._inputs.request import Request
from matrl_fn._stats import count
from matrl_fn._torch import operators
from matrl_schedules.torch_internals import lazy_conjugation


class Spectrum(NamedTuple):
    """The fields of `Saved`, in the working dtype and the batch's shape. They have no gradient."""

    rows: Tensor
    values: Tensor
    moved: Tensor
    lowest: Tensor
    dropped: Tensor


def spectrum_of(
    A: Tensor, request: Request, exponents: Tensor | None, rtols: Tensor | None, *, plain: bool
) -> Spectrum:
    """The tensors replace the request's own options. Unless `plain`, it takes the operator."""
    given: list[Any] = [
        X.detach() if isinstance(X, Tensor) else X for X in (A, exponents, rtols, *request)
    ]
    rows, joined = (_find if plain else torch.ops.matrl_fn.spectrum)(*given)
    return Spectrum(rows, *joined.unbind(-2))


def _find(A: Tensor, exponents: Tensor | None, rtols: Tensor | None, *fields: Any) -> list[Tensor]:
    if not A.numel():
        return _shapes(A)
    request = Request(*fields)._replace(keep=True)
    is_alike = exponents is None and rtols is None
    found = short.attempt(A, request) if is_alike else None
    if not isinstance(found, Answer):
        with without_autocast(A):
            found = _by_general_path(A, exponents, rtols, request)
    count("direct")
    assert found.saved is not None
    rows, joined, _ = found.saved.packed()
    return [rows.resolve_conj().reshape(A.shape), joined.view(*A.shape[:-2], -1, A.shape[-1])]


def _by_general_path(
    A: Tensor, exponents: Tensor | None, rtols: Tensor | None, request: Request
) -> Answer:
    if rtols is not None:
        rtols = rtols.cpu().double().reshape(-1, 1)
        request = request._replace(rtol=max(map(arguments.rtol, map(float, rtols.aminmax()))))
    groups = {} if exponents is None else _alike(exponents.flatten().tolist())
    if groups:
        # The steepest power is the least tolerant of a skew part.
        request = request._replace(exponent=max(groups, key=abs))
    prepared = Prepared(A, request)
    source = prepared.source()._replace(rtols=rtols)
    if len(groups) <= 1:
        answer = direct(source, request, spectral=True)
    else:
        n = A.shape[-1]
        values = prepared.stack.real.new_zeros(len(prepared.stack), n)
        blank = Saved(torch.empty_like(prepared.stack), values, spectral=True)
        answer = Answer([torch.empty_like(prepared.stack)], blank)
        for exponent, members in groups.items():
            own = direct(source.of(members), request._replace(exponent=exponent), spectral=True)
            answer = answer.overwritten(members, own)
    return answer if prepared.broken is None else answer.spoiled(prepared.broken)


def _alike(exponents: list[float]) -> dict[float, list[int]]:
    """The members to which the same rules apply, under the exponent of theirs that is steepest.

    Power 0 still needs eigenvalues for its gradient, and one that is not finite must not raise.
    Both take the rules of power 1.
    """
    exponents = [x if x and math.isfinite(x) else 1.0 for x in exponents]
    groups: dict[tuple[bool, ...], list[int]] = {}
    for member, x in enumerate(exponents):
        groups.setdefault((x < 0, x % 1 == 0, abs(x) < 0.5), []).append(member)
    return {max((exponents[i] for i in own), key=abs): own for own in groups.values()}


def _kernel(*arguments: Any) -> list[Tensor]:
    with torch.no_grad(), lazy_conjugation():
        return operators.as_outputs(_find(*arguments))


def _shapes(A: Tensor, *_: Any) -> list[Tensor]:
    rows = A.new_zeros(A.shape, dtype=TRAITS[A.dtype].work)
    return [rows, rows.real.new_zeros(*A.shape[:-2], len(Spectrum._fields) - 1, A.shape[-1])]


operators.define(
    "spectrum(Tensor A, Tensor? exponents, Tensor? rtols, "
    f"{operators.schema_of_request()}) -> Tensor[]",
    _kernel,
    _shapes,
)
