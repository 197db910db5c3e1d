"""The table of torch's CPU kernels that `accelerate` replaces."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from matrl_fn import _call
from matrl_fn._inputs.dtypes import TRAITS
from matrl_fn._inputs.request import Request
from matrl_fn._torch import decompositions, solves
from matrl_schedules.backends import native, native_direct
from matrl_schedules.torch_internals import aten_operator

Group = Literal["eigh", "svd", "matrix_exp", "cholesky", "solve"]
_EXP = Request("matrix_exp")


class Replacement(NamedTuple):
    """`ours` takes the operator's arguments, and returns None where torch's own kernel should run.

    `call` is public code that must reach the operator. `otherwise` stands for torch's kernel in a
    release that gives no way back to it.
    """

    group: Group
    operator: Any
    ours: Callable[..., Any]
    call: Callable[[Tensor], object]
    otherwise: Callable[..., Any] | None = None


def _matrix_exp(A: Tensor) -> Tensor | None:
    """In any batch, since on one small matrix ours is as fast and torch's less accurate."""
    is_square = A.ndim >= 2 and A.numel() and A.shape[-1] == A.shape[-2]
    if not (is_square and native_direct.serves(A) and A.shape[-1] <= native.reach().general):
        return None
    return _call.general(A, _EXP, warn=False).detach()


def _any_matrix_exp(A: Tensor) -> Tensor:
    if A.ndim < 2 or A.shape[-1] != A.shape[-2] or A.dtype not in TRAITS:
        raise RuntimeError(
            "linalg.matrix_exp takes square matrices of a floating or complex dtype, but got "
            f"{A.dtype} of shape {tuple(A.shape)}"
        )
    return _call.general(A, _EXP, warn=False).detach() if A.numel() else A.clone()


def _triangular(A: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(A, A, upper=False)


_TABLE: list[tuple[Any, ...]] = [
    ("eigh", "_linalg_eigh", decompositions.eigh, lambda A: torch.linalg.eigh(A)),
    ("svd", "_linalg_svd", decompositions.svd, lambda A: torch.linalg.svd(A)),
    ("matrix_exp", "linalg_matrix_exp", _matrix_exp, torch.linalg.matrix_exp, _any_matrix_exp),
    ("cholesky", "linalg_cholesky_ex", solves.cholesky_ex, torch.linalg.cholesky),
    ("cholesky", "cholesky_solve", solves.cholesky_solve, lambda A: torch.cholesky_solve(A, A)),
    ("cholesky", "cholesky_inverse", solves.cholesky_inverse, torch.cholesky_inverse),
    ("solve", "linalg_solve_triangular", solves.solve_triangular, _triangular),
    ("solve", "linalg_inv_ex", solves.inv_ex, torch.linalg.inv),
    ("solve", "_linalg_solve_ex", solves.solve_ex, lambda A: torch.linalg.solve(A, A)),
]
# An operator is None if this torch lacks it. Its overload that writes to `out` is never replaced.
REPLACEMENTS = [Replacement(group, aten_operator(name), *rest) for group, name, *rest in _TABLE]
