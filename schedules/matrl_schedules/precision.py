"""Double precision, and products that keep single precision whatever torch's switches say."""

import functools
from typing import Any

import torch
from torch import Tensor

from matrl_schedules.hardware import has_matrix_units, xpu_has_double

# TF32 lacks the last 13 bits of a float32. Adding half of their range first rounds to nearest.
_HALF_OF_LOST_BITS, _KEPT_BITS = 1 << 12, -(1 << 13)
# Tensor cores truncate as they accumulate, so a sum of n terms errs by n roundings, not sqrt(n)
# (Ootomo and Yokota, arXiv 2203.03341). At this length that is about 2e-6 at worst.
_LONGEST_TF32_SUM = 512


def double_of(dtype: torch.dtype) -> torch.dtype:
    """float64, or complex128 for a complex dtype."""
    return torch.promote_types(dtype, torch.float64)


def has_double(A: Tensor) -> bool:
    """Whether its device has float64. MPS has none, and neither have many of Intel's GPUs."""
    return A.is_cpu or not (A.is_mps or (A.is_xpu and not xpu_has_double(A.device)))


def doubled(A: Tensor) -> Tensor:
    """In double precision, on the CPU if the device has none."""
    return (A if has_double(A) else A.cpu()).to(double_of(A.dtype))


def widest(A: Tensor) -> torch.dtype:
    """The most precise dtype of A's kind that its device has."""
    return torch.promote_types(A.dtype, torch.float64 if has_double(A) else torch.float32)


def has_reduced_matmul(A: Tensor) -> bool:
    """Whether torch would multiply this tensor in TF32 or bfloat16."""
    if A.dtype not in (torch.float32, torch.complex64):
        return False
    if A.is_cuda:
        return _switch(torch.backends.cuda) == "tf32"
    if A.is_xpu:
        onednn = torch.backends.mkldnn
        return bool(getattr(onednn, "allow_tf32", False)) or _switch(onednn, "ieee") == "tf32"
    if not A.is_cpu:
        return False
    setting = _switch(torch.backends.mkldnn)
    # Most CPUs have no TF32, and ignore a request for it.
    return setting == "bf16" or (setting == "tf32" and has_matrix_units())


def _switch(backend: Any, otherwise: str | None = None) -> str:
    """A backend's own switch reflects the old one too, whose getter raises once both are used."""
    try:
        return backend.matmul.fp32_precision
    except (AttributeError, AssertionError):  # before torch 2.9
        old = torch.get_float32_matmul_precision()
    if otherwise or old == "highest":
        return otherwise or "ieee"
    return "bf16" if old == "medium" and backend is torch.backends.mkldnn else "tf32"


def times(*factors: Tensor) -> Tensor:
    """Their product, from the left, as accurate as with the switches off."""
    return functools.reduce(_product, factors)


def _product(left: Tensor, right: Tensor) -> Tensor:
    if not has_reduced_matmul(left):
        return left @ right
    if left.is_cpu:
        # Two bfloat16 parts would hold only 16 bits, and float64 takes just twice as long here.
        return (doubled(left) @ doubled(right)).to(left.dtype)
    # Float64 takes up to 64 times as long on a GPU, and the three largest products of two TF32
    # parts hold 21 bits. Only the largest needs short sums to keep them.
    left_high, right_high = _in_tf32(left), _in_tf32(right)
    total = (left - left_high) @ right_high + left_high @ (right - right_high)
    columns, rows = left_high.split(_LONGEST_TF32_SUM, -1), right_high.split(_LONGEST_TF32_SUM, -2)
    for some_columns, some_rows in zip(columns, rows, strict=True):
        total.add_(some_columns @ some_rows)
    return total


def _in_tf32(X: Tensor) -> Tensor:
    if X.is_complex():
        # A copy, in which a pending conjugation is carried out.
        parts = torch.view_as_real(X.clone(memory_format=torch.contiguous_format))
        return torch.view_as_complex(_in_tf32(parts))
    bits = X.resolve_neg().view(torch.int32)
    return ((bits + _HALF_OF_LOST_BITS) & _KEPT_BITS).view(torch.float32)
