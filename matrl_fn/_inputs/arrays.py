"""NumPy arrays in, and NumPy arrays out."""

from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[Any]
Matrices = TypeVar("Matrices", Tensor, Array)


def as_tensor(X: Any) -> Any:
    """An array as a tensor, on the same memory where torch allows that. All else stays as it is."""
    if not isinstance(X, np.ndarray):
        return X
    if isinstance(X, np.ma.MaskedArray):
        raise TypeError("a masked array's mask would be ignored; pass array.filled(0) instead")
    # torch takes no other byte order, negative stride or unaligned entry, and warns if read-only.
    X = np.require(X, X.dtype.newbyteorder("="), ["C_CONTIGUOUS", "WRITEABLE", "ALIGNED", "E"])
    try:
        return torch.from_numpy(X.copy() if min(X.strides, default=0) < 0 else X)
    except TypeError:
        raise TypeError(f"torch has no dtype for {X.dtype}; use array.astype(float)") from None


def as_matrices(name: str, A: Any) -> Any:
    """As `as_tensor`, with NumPy's remedy for a dtype that the functions do not take."""
    if isinstance(A, np.ndarray) and A.dtype.kind not in "fc":
        raise TypeError(
            f"{name} takes a floating or complex array, not {A.dtype}; use A.astype(float)"
        )
    return as_tensor(A)


def like(A: Any, X: Tensor) -> Any:
    """A result, as an array if the input was one."""
    return X.numpy(force=True) if isinstance(A, np.ndarray) else X
