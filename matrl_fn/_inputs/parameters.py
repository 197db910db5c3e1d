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


class Cut(NamedTuple):
    """The settings of a group that turn a parameter into blocks. `fault_in_split` checks them."""

    flatten: bool | None = None
    split_sizes: Any = None
    num_heads: Any = None
    split_dim: Any = 0


class Blocks(NamedTuple):
    """`number` blocks of one `shape`, in each of `matrices`.

    They follow one another from row `start`, or from that column if `dim` is 1.
    """

    shape: tuple[int, int]
    start: int
    number: int
    matrices: int
    dim: int = 0

    @property
    def total(self) -> int:
        return self.matrices * self.number

    def taken_from(self, X: Tensor) -> Tensor:
        """Their part of a tensor like the parameter, as (matrices, number, rows, columns)."""
        if not X.numel():
            return X.reshape(self.matrices, self.number, *self.shape)
        rows, columns = self.shape
        whole = X.reshape(self.matrices, *((rows, -1) if self.dim else (-1, columns)))
        own = whole.narrow(1 + self.dim, self.start, self.number * self.shape[self.dim])
        return own.unflatten(1 + self.dim, (self.number, -1)).movedim(1 + self.dim, 1)

    def laid_out(self, stack: Tensor) -> Tensor:
        """From a stack of them, their part of the parameter, as (matrices, rows, columns)."""
        blocks = stack.reshape(self.matrices, self.number, *self.shape)
        return blocks.movedim(1, 1 + self.dim).flatten(1 + self.dim, 2 + self.dim)


def blocks_of(shape: Sequence[int], cut: Cut) -> list[Blocks]:
    """By default, three dimensions are a stack of matrices, and more are a convolution."""
    matrices, rows, columns = _as_stack(shape, cut.flatten)
    if cut.split_sizes is None and cut.num_heads is None:
        return [Blocks((rows, columns), 0, 1, matrices)]
    dim, start = cut.split_dim, 0
    sizes = cut.split_sizes or [(rows, columns)[dim] // cut.num_heads] * cut.num_heads
    found: list[Blocks] = []
    for size in sizes:
        own = (rows, size) if dim else (size, columns)
        if found and found[-1].shape == own:
            found[-1] = Blocks(own, found[-1].start, found[-1].number + 1, matrices, dim)
        else:
            found.append(Blocks(own, start, 1, matrices, dim))
        start += size
    return found


def _as_stack(shape: Sequence[int], flatten: bool | None) -> tuple[int, int, int]:  # noqa: FBT001
    if len(shape) > 3 if flatten is None else flatten:
        return 1, shape[0], math.prod(shape[1:])
    return math.prod(shape[:-2]), shape[-2], shape[-1]


def fault_in_split(shape: Sequence[int], cut: Cut) -> str | None:
    """Why those options cannot split a parameter of that shape, and what to do."""
    flatten, split_sizes, num_heads, dim = cut
    if not isinstance(dim, Integral) or isinstance(dim, bool) or dim not in (0, 1):
        return f"split_dim must be 0 to cut the rows or 1 to cut the columns, not {dim!r}"
    length, lines = _as_stack(shape, flatten)[1 + int(dim)], ("rows", "columns")[dim]
    if split_sizes is not None and num_heads is not None:
        return (
            "it has both split_sizes and num_heads; to split by head, give num_heads alone, and "
            "count the heads of all its parts"
        )
    if num_heads is not None and not _is_count(num_heads):
        return f"num_heads must be a whole number from 1, not {num_heads!r}"
    if num_heads is not None and length % num_heads:
        return (
            f"its {length} {lines} do not divide into num_heads={num_heads}; give split_sizes for "
            "unequal blocks, or move it to another group"
        )
    if split_sizes is None:
        return None
    if not (isinstance(split_sizes, Sequence) and all(map(_is_count, split_sizes))):
        return f"split_sizes must be a list of whole numbers from 1, not {split_sizes!r}"
    if sum(split_sizes) != length:
        return (
            f"split_sizes {tuple(split_sizes)} add up to {sum(split_sizes)}, but it has {length} "
            f"{lines}; correct them, or move it to another group"
        )
    return None


def _is_count(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 1
