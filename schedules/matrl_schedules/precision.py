"""Promotion to double precision."""

import torch
from torch import Tensor


def double_of(dtype: torch.dtype) -> torch.dtype:
    """float64, or complex128 for a complex dtype."""
    return torch.promote_types(dtype, torch.float64)


def doubled(A: Tensor) -> Tensor:
    """In double precision, on the CPU if the device has none."""
    return (A.cpu() if A.is_mps else A).to(double_of(A.dtype))


def widest(A: Tensor) -> torch.dtype:
    """The most precise dtype of A's kind that its device has. MPS has no double precision."""
    return torch.promote_types(A.dtype, torch.float32 if A.is_mps else torch.float64)
