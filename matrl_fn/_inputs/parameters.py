"""How Muon sees a model's parameters as stacks of matrices."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor

# Stacking more elements than this at once on a rank saves no time, and takes memory. An accelerator
# needs far more work to hide its launches.
_ON_CPU, _ON_ACCELERATOR = 1 << 22, 1 << 26


def elements_a_round(device: torch.device) -> int:
    return _ON_CPU if device.type == "cpu" else _ON_ACCELERATOR


class Blocks(NamedTuple):
    """`number` blocks of one `shape`, one below another from row `start` of each of `matrices`."""

    shape: tuple[int, int]
    start: int
    number: int
    matrices: int

    @property
    def total(self) -> int:
        return self.matrices * self.number

    def rows_of(self, X: Tensor) -> Tensor:
        """Their part of a tensor like the parameter, as (matrices, rows, columns)."""
        rows, columns = self.shape
        whole = X.reshape(self.matrices, X.numel() // max(self.matrices * columns, 1), columns)
        return whole.narrow(1, self.start, self.number * rows) if whole.numel() else whole


def blocks_of(
    shape: Sequence[int],
    flatten: bool | None,  # noqa: FBT001
    split_sizes: Sequence[int] | None,
    num_heads: int | None,
) -> list[Blocks]:
    """By default, three dimensions are a stack of matrices, and more are a convolution."""
    matrices, rows, columns = _as_stack(shape, flatten)
    if split_sizes is None:
        return [Blocks((rows // (num_heads or 1), columns), 0, num_heads or 1, matrices)]
    found: list[Blocks] = []
    start = 0
    for size in split_sizes:
        if found and found[-1].shape[0] == size:
            found[-1] = Blocks((size, columns), found[-1].start, found[-1].number + 1, matrices)
        else:
            found.append(Blocks((size, columns), start, 1, matrices))
        start += size
    return found


def _as_stack(shape: Sequence[int], flatten: bool | None) -> tuple[int, int, int]:  # noqa: FBT001
    if len(shape) > 3 if flatten is None else flatten:
        return 1, shape[0], math.prod(shape[1:])
    return math.prod(shape[:-2]), shape[-2], shape[-1]


def fault_in_split(
    shape: Sequence[int],
    flatten: bool | None,  # noqa: FBT001
    split_sizes: Any,
    num_heads: Any,
) -> str | None:
    """Why those options cannot split a parameter of that shape, and what to do."""
    rows = _as_stack(shape, flatten)[1]
    if split_sizes is not None and num_heads is not None:
        return (
            "it has both split_sizes and num_heads; to split by head, give num_heads alone, and "
            "count the heads of all its parts"
        )
    if num_heads is not None and not _is_count(num_heads):
        return f"num_heads must be a whole number from 1, not {num_heads!r}"
    if num_heads is not None and rows % num_heads:
        return (
            f"its {rows} rows do not divide into num_heads={num_heads}; give split_sizes for "
            "unequal blocks, or move it to another group"
        )
    if split_sizes is None:
        return None
    if not (isinstance(split_sizes, Sequence) and all(map(_is_count, split_sizes))):
        return f"split_sizes must be a list of whole numbers from 1, not {split_sizes!r}"
    if sum(split_sizes) != rows:
        return (
            f"split_sizes {tuple(split_sizes)} add up to {sum(split_sizes)}, but it has {rows} "
            "rows; correct them, or move it to another group"
        )
    return None


def _is_count(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 1
