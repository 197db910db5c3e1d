"""The native kernels for batches of small general matrices, which take one in each vector lane.

Every tensor must be one for which `native_direct.serves` holds, with no conjugation pending.
"""

from typing import Any, Literal

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from matrl_schedules.backends import native

Solve = Literal["cholesky", "cholesky solve", "triangular", "lu"]


def run_in_lanes(program: Any, inputs: Tensor, most_doubt: float) -> tuple[Tensor, list[int]]:
    """The results, and the members whose doubt is beyond the limit. `inputs` is contiguous."""
    n = inputs.shape[-1]
    out = inputs.new_empty(*inputs.shape[:-2], n, n)
    tensors = to_dlpack(inputs), to_dlpack(out)
    return out, native.module.run_in_lanes(program, *tensors, most_doubt, torch.get_num_threads())


def solve(
    kind: Solve,
    A: Tensor,
    B: Tensor | None,
    X: Tensor | None,
    *,
    upper: bool = False,
    unit_diagonal: bool = False,
    factors: tuple[Tensor, Tensor] | tuple[None, None] = (None, None),
) -> bool:
    """Fills X, and returns whether LAPACK need not run. See Solve in native/general.h.

    All are stacks, whose members each lie by rows or by columns. `factors` get LU and its pivots.
    """
    others: Any = (None if T is None else to_dlpack(T) for T in (B, X, *factors))
    given: Any = kind, upper, unit_diagonal, to_dlpack(A), *others, torch.get_num_threads()
    return native.module.solve(*given)
