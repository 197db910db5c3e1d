"""A call's eigensystem, after its input tests and the rules for zero and negative eigenvalues."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from matrl_fn import _call
from matrl_fn._inputs.dtypes import TRAITS
from matrl_fn._inputs.request import Request
from matrl_fn._torch import operators
from matrl_schedules.torch_internals import lazy_conjugation


class Eigensystem(NamedTuple):
    """The fields of `Saved`, in the working dtype and the batch's shape. They have no gradient."""

    rows: Tensor
    values: Tensor
    moved: Tensor | None
    lowest: Tensor | None
    dropped: Tensor | None


def eigensystem_of(
    A: Tensor, request: Request, exponents: Tensor | None, rtols: Tensor | None, *, plain: bool
) -> Eigensystem:
    """The tensors replace the request's own options. Unless `plain`, it takes the operator."""
    given: list[Any] = [
        X.detach() if isinstance(X, Tensor) else X for X in (A, exponents, rtols, *request)
    ]
    if plain and A.numel():
        return _find(*given)
    rows, joined = torch.ops.matrl_fn.spectrum(*given)
    return Eigensystem(rows, *joined.unbind(-2))


def _find(A: Tensor, exponents: Tensor | None, rtols: Tensor | None, *fields: Any) -> Eigensystem:
    rows, values, _, *others = _call.eigensystem(A, Request(*fields), exponents, rtols)

    def shaped(X: Tensor) -> Tensor:
        return X.to(rows.real.dtype).reshape(A.shape[:-1])

    optional = (None if X is None else shaped(X) for X in others)
    return Eigensystem(rows.resolve_conj().reshape(A.shape), shaped(values), *optional)


def _kernel(A: Tensor, *arguments: Any) -> list[Tensor]:
    if not A.numel():
        return _shapes(A)
    with torch.no_grad(), lazy_conjugation():
        rows, values, *others = _find(A, *arguments)
        parts = [values, *(torch.zeros_like(values) if X is None else X for X in others)]
        return operators.as_outputs([rows, torch.stack(parts, -2)])


def _shapes(A: Tensor, *_: Any) -> list[Tensor]:
    rows = A.new_zeros(A.shape, dtype=TRAITS[A.dtype].work)
    return [rows, rows.real.new_zeros(*A.shape[:-2], len(Eigensystem._fields) - 1, A.shape[-1])]


operators.define(
    "spectrum(Tensor A, Tensor? exponents, Tensor? rtols, "
    f"{operators.schema_of_request()}) -> Tensor[]",
    _kernel,
    _shapes,
)
