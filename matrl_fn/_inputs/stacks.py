"""Stacks: contiguous (batch, rows, columns) tensors in the working dtype, and their range."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from matrl_fn._inputs.dtypes import TRAITS
from matrl_schedules.backends.native_direct import plain_layout
from matrl_schedules.precision import widest

# Between these norms, no square that the checks form overflows or underflows in float32.
SMALLEST_NORM, LARGEST_NORM = 2.0**-30, 2.0**30
# Places in a stack.
Members = Sequence[int] | NDArray[Any]


def as_stack(A: Tensor) -> Tensor:
    stack = A if A.ndim == 3 else A.unsqueeze(0) if A.ndim == 2 else A.flatten(0, -3)
    work = TRAITS[A.dtype].work
    return plain_layout(stack if stack.dtype == work else stack.to(work))


def shaped(X: Tensor, A: Tensor) -> Tensor:
    """A stack, with the batch dimensions of A."""
    if A.ndim == 2:
        return X.squeeze(0)
    return X if A.ndim == 3 else X.reshape(A.shape[:-2] + X.shape[1:])


def to_host(X: Tensor) -> NDArray[Any]:
    """A host synchronisation."""
    return X.numpy() if X.is_cpu else X.cpu().numpy()


def marked(marks: Tensor) -> list[int]:
    """The members that have a mark. A host synchronisation."""
    return np.flatnonzero(to_host(marks)).tolist()


def in_safe_range(norms: list[float], damping: float) -> bool:
    finite = math.isfinite(sum(norms))
    return finite and min(norms) > SMALLEST_NORM and max(*norms, damping) < LARGEST_NORM


def rescale_(results: Sequence[Tensor], powers: Sequence[float], unit: Tensor) -> None:
    """Turns each (unit * A)^power into A^power."""
    for X, power in zip(results, powers, strict=False):
        # The exponent's own rounding would show in so large a power.
        X.mul_(unit.to(widest(unit)).pow(-power).to(unit)[:, None, None])


def safe_unit(stack: Tensor, damping: float | Tensor) -> Tensor:
    """The power of two that brings each member's largest entry near 1.

    Neither it nor its inverse is a denormal number, which the processor may be set to read as zero.
    """
    largest = stack.abs().amax((-2, -1))[:, None].clamp(min=damping)[:, 0]
    limit = -math.log2(torch.finfo(largest.dtype).tiny)
    exponent = torch.where(largest > 0, largest.log2().round(), 0.0)
    return torch.exp2(-exponent.clamp(-limit, limit))
