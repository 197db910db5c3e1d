"""A call's eigensystem, after its input tests and the rules for zero and negative eigenvalues."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from matrl_fn._answer import Answer, Saved
from matrl_fn._direct import short
from matrl_fn._direct.route import direct
from matrl_fn._inputs import arguments
from matrl_fn._inputs.autocast import without_autocast
from matrl_fn._inputs.dtypes import TRAITS
from matrl_fn._inputs.prepared import Prepared
from matrl_fn._inputs.request import Request
from matrl_fn._inputs.stacks import to_host
from matrl_fn._stats import count
from matrl_fn._torch import operators
from matrl_schedules.torch_internals import lazy_conjugation

# Where exponents differ, this many entries are answered at a time, which bounds the copies.
_ENTRIES_AT_ONCE = 1 << 22


class Spectrum(NamedTuple):
    """The fields of `Saved`, in the working dtype and the batch's shape. They have no gradient."""

    rows: Tensor
    values: Tensor
    moved: Tensor | None
    lowest: Tensor | None
    dropped: Tensor | None


def spectrum_of(
    A: Tensor, request: Request, exponents: Tensor | None, rtols: Tensor | None, *, plain: bool
) -> Spectrum:
    """The tensors replace the request's own options. Unless `plain`, it takes the operator."""
    given: list[Any] = [
        X.detach() if isinstance(X, Tensor) else X for X in (A, exponents, rtols, *request)
    ]
    if plain and A.numel():
        return _find(*given)
    rows, joined = torch.ops.matrl_fn.spectrum(*given)
    return Spectrum(rows, *joined.unbind(-2))


def _find(A: Tensor, exponents: Tensor | None, rtols: Tensor | None, *fields: Any) -> Spectrum:
    request = Request(*fields)._replace(keep=True)
    is_alike = exponents is None and rtols is None
    found = short.attempt(A, request) if is_alike else None
    if not isinstance(found, Answer):
        with without_autocast(A):
            found = _by_general_path(A, exponents, rtols, request)
    count("direct")
    assert found.saved is not None
    rows, values, _, *others = found.saved
    del found  # which frees its results

    def shaped(X: Tensor) -> Tensor:
        return X.to(rows.real.dtype).reshape(A.shape[:-1])

    optional = (None if X is None else shaped(X) for X in others)
    return Spectrum(rows.resolve_conj().reshape(A.shape), shaped(values), *optional)


def _by_general_path(
    A: Tensor, exponents: Tensor | None, rtols: Tensor | None, request: Request
) -> Answer:
    """Only what is saved counts. The results may be missing."""
    if rtols is not None:
        rtols = rtols.cpu().double().reshape(-1, 1)
        request = request._replace(rtol=max(map(arguments.rtol, map(float, rtols.aminmax()))))
    groups = {} if exponents is None else _alike(exponents)
    if groups:
        # The steepest power is the least tolerant of a skew part.
        request = request._replace(exponent=max(groups, key=abs))
    prepared = Prepared(A, request)
    source, stack = prepared.source()._replace(rtols=rtols), prepared.stack
    if len(groups) <= 1:
        answer = direct(source, request, spectral=True)
    else:
        values = stack.real.new_empty(stack.shape[:-1])
        answer = Answer([], Saved(torch.empty_like(stack), values, spectral=True))
        for exponent, marks in groups.items():
            members = np.flatnonzero(marks)
            pieces = math.ceil(len(members) * stack[0].numel() / _ENTRIES_AT_ONCE)
            for piece in np.array_split(members, min(pieces, len(members))):
                own = direct(source.of(piece), request._replace(exponent=exponent), spectral=True)
                answer = answer.overwritten(piece, own._replace(results=[]))
    return answer if prepared.broken is None else answer.spoiled(prepared.broken)


def _alike(exponents: Tensor) -> dict[float, NDArray[np.bool_]]:
    """Marks the members to which the same rules apply, under their steepest exponent.

    Power 0 still needs eigenvalues for its gradient, and one that is not finite must not raise.
    Both take the rules of power 1.
    """
    x = to_host(exponents.flatten().cpu().double())
    x = np.where(np.isfinite(x) & (x != 0), x, 1.0)
    kinds = np.packbits([x < 0, x % 1 == 0, abs(x) < 0.5], 0)[0]
    groups = (kinds == kind for kind in np.flatnonzero(np.bincount(kinds)))
    return {float(max(x[own].min(), x[own].max(), key=abs)): own for own in groups}


def _kernel(A: Tensor, *arguments: Any) -> list[Tensor]:
    if not A.numel():
        return _shapes(A)
    with torch.no_grad(), lazy_conjugation():
        rows, values, *others = _find(A, *arguments)
        parts = [values, *(torch.zeros_like(values) if X is None else X for X in others)]
        return operators.as_outputs([rows, torch.stack(parts, -2)])


def _shapes(A: Tensor, *_: Any) -> list[Tensor]:
    rows = A.new_zeros(A.shape, dtype=TRAITS[A.dtype].work)
    return [rows, rows.real.new_zeros(*A.shape[:-2], len(Spectrum._fields) - 1, A.shape[-1])]


operators.define(
    "spectrum(Tensor A, Tensor? exponents, Tensor? rtols, "
    f"{operators.schema_of_request()}) -> Tensor[]",
    _kernel,
    _shapes,
)
