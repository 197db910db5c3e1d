"""Replacements for the CPU kernels of the two operators behind torch.linalg's eigh and SVD.

Each returns what torch's own kernel would, strides included, or None where that one should run:
where it is faster, and for every input on which it might raise. Autograd, vmap and the compiler sit
above these operators, so torch's own rules for them still apply.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from matrl_fn._torch.autograd import is_transformed
from matrl_fn._torch.operators import library
from matrl_schedules.backends import native_direct
from matrl_schedules.torch_internals import aten_operator, intercepted, is_plain, signature_of

Results = tuple[Tensor, ...]
RETURN_TYPES = {name: getattr(torch.return_types, f"linalg_{name}") for name in ("eigh", "svd")}
# torch takes about as long over each matrix as over this many more entries.
_ENTRIES_A_MATRIX = 12
# Below so many entries, counted that way, torch has finished before Python could call a kernel.
_LEAST_ENTRIES = 500
# The way through autograd is longer, so it takes more to repay it.
_LEAST_ENTRIES_WITH_GRADIENT = 1500
# The SVD and the complex eigh have only lanes, and beat LAPACK from a batch of this many.
_LEAST_IN_LANES = 8


def is_small(A: Tensor, *, is_svd: bool) -> bool:
    """The quickest of the tests, since a small call would feel each of the others."""
    if A.ndim < 2 or A.is_nested or not (entries := A.numel()):
        return True
    least = _LEAST_ENTRIES_WITH_GRADIENT if A.requires_grad else _LEAST_ENTRIES
    count = A.shape[:-2].numel()
    if entries + _ENTRIES_A_MATRIX * count < least:
        return True
    return count < _LEAST_IN_LANES and (is_svd or A.is_complex())


def _wins(A: Tensor, *, is_svd: bool, full: bool = False) -> bool:
    if is_small(A, is_svd=is_svd) or A.layout != torch.strided or not native_direct.serves(A):
        return False
    count, (rows, columns) = A.shape[:-2].numel(), A.shape[-2:]
    if is_svd:
        return native_direct.svd_wins(count, rows, columns, full=full)
    return rows == columns and native_direct.eigh_wins(count, rows, A.dtype)


def eigh(A: Tensor, UPLO: str = "L", compute_v: bool = True) -> Results | None:  # noqa: FBT001, FBT002
    if UPLO not in ("L", "U", "l", "u") or not _wins(A, is_svd=False):
        return None
    values, rows, ratio = native_direct.eigh(
        native_direct.plain_layout(A), from_lower=UPLO in "Ll", vectors=compute_v
    )
    if math.isnan(ratio):
        return None
    # Detached, since torch's results are no views, and `detach_` refuses a view.
    return values.to(A.dtype.to_real()), rows.mT.detach() if compute_v else A.new_empty(0)


def svd(
    A: Tensor,
    full_matrices: bool = False,  # noqa: FBT001, FBT002
    compute_uv: bool = True,  # noqa: FBT001, FBT002
    *,
    driver: str | None = None,
) -> Results | None:
    is_usual = driver is None and type(full_matrices) is bool
    if not (is_usual and _wins(A, is_svd=True, full=full_matrices and compute_uv)):
        return None
    found = native_direct.svd(native_direct.plain_layout(A), full=full_matrices, vectors=compute_uv)
    if found is None:
        return None
    return tuple(found) if compute_uv else (A.new_empty(0), found[0], A.new_empty(0))


_OURS: dict[Any, Callable[..., Results | None]] = {
    operator: ours
    for ours in (eigh, svd)
    if (operator := aten_operator(f"_linalg_{ours.__name__}"))
}


def _either(operator: Any, *arguments: Any, **named: Any) -> Results:
    return _OURS[operator](*arguments, **named) or operator(*arguments, **named)


def _twin(operator: Any, name: str) -> Any:
    """A graph cannot hold a Python kernel, so it holds this twin of torch's operator."""
    library.define(name + signature_of(operator))
    library.impl(name, functools.partial(_either, operator), "CompositeExplicitAutograd")
    torch.library.register_fake(f"matrl_fn::{name}", operator, lib=library)
    return getattr(torch.ops.matrl_fn, name)


_TWINS = {operator: _twin(operator, ours.__name__) for operator, ours in _OURS.items()}


def _redirect(operator: Any, arguments: tuple[Any, ...], named: dict[str, Any]) -> Any:
    """Runs any operator that torch dispatches, but the two decompositions on our kernels."""
    if operator not in _OURS:
        return operator(*arguments, **named)
    if is_plain(arguments[0]):
        return _either(operator, *arguments, **named)
    return _TWINS[operator](*arguments, **named)


def redirected(name: str, A: Tensor, **options: Any) -> Any:
    """Calls the function of that name in torch.linalg, on our kernels and in this thread alone."""
    by_torch = functools.partial(getattr(torch.linalg, name), A, **options)
    if not is_plain(A) or is_transformed(A):
        return intercepted(_redirect, by_torch)
    if A.requires_grad and torch.is_grad_enabled():
        wins = _wins(A, is_svd=name.startswith("svd"))
        return intercepted(_redirect, by_torch) if wins else by_torch()
    # With nothing above the kernel, it is called at once. That also spares the vectors, which torch
    # computes under interception in case a gradient needs them.
    A = A.detach() if A.requires_grad else A
    if name == "eigvalsh":
        return found[0] if (found := eigh(A, compute_v=False, **options)) else by_torch()
    if name == "svdvals":
        return found[1] if (found := svd(A, compute_uv=False, **options)) else by_torch()
    found = (eigh if name == "eigh" else svd)(A, **options)
    return RETURN_TYPES[name](found) if found else by_torch()
