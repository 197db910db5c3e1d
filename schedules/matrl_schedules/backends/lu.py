"""The inverse by LU."""

import torch
from torch import Tensor

# After `torch.set_num_threads`, torch's batched LU on MKL fails or hangs from size 150 on.
_BATCHED_UP_TO = 128


def inverse(A: Tensor) -> tuple[Tensor, Tensor]:
    """As `torch.linalg.inv_ex`, for a stack: the inverses in column order, and which failed."""
    if len(A) == 1 or A.shape[-1] <= _BATCHED_UP_TO or not A.is_cpu:
        return torch.linalg.inv_ex(A)
    X, failed = A.new_empty(A.shape).mT, A.new_empty(len(A), dtype=torch.int32)
    for member in range(len(A)):
        X[member], failed[member] = torch.linalg.inv_ex(A[member])
    return X, failed
