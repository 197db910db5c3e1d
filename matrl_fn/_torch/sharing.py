"""Shares stacks of matrices out among ranks, so that all end with the same bits."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


def by_cost(
    fn: Callable[[Tensor], Tensor], stacks: list[Tensor], groups: Sequence[Any]
) -> list[Tensor]:
    """`fn` of each stack, which keeps its shape and dtype. It is a collective.

    The matrices are shared among the first group, and each rank's share among the later ones. No
    rank waits to learn whether another raised, so `fn` should not.
    """
    if not groups or not stacks:
        return [fn(stack) if len(stack) else stack for stack in stacks]
    group = groups[0]
    shares = shared_out([stack.shape for stack in stacks], dist.get_world_size(group))
    parts = [[stack[own] for stack, own in zip(stacks, share, strict=True)] for share in shares]
    done = by_cost(fn, parts[dist.get_rank(group)], groups[1:])
    lengths = [[part.numel() for part in each] for each in parts]
    everyone = gathered(torch.cat([X.flatten() for X in done]), max(map(sum, lengths)), group)
    results = [torch.empty_like(stack, memory_format=torch.contiguous_format) for stack in stacks]
    for share, sizes, flat in zip(shares, lengths, everyone, strict=True):
        for result, own, part in zip(results, share, flat[: sum(sizes)].split(sizes), strict=True):
            result[own] = part.view_as(result[own])
    return results


def shared_out(shapes: Sequence[Sequence[int]], ranks: int) -> list[list[slice]]:
    """For each rank, its part of each stack. The dearest matrices go first, to the idlest rank."""
    # A step multiplies the rectangle about twice for each product of squares.
    costs = [
        min(rows, columns) ** 2 * (2 * max(rows, columns) + min(rows, columns))
        for _, rows, columns in shapes
    ]
    loads, counts = [0] * ranks, [[0] * ranks for _ in shapes]
    for index in sorted(range(len(shapes)), key=lambda index: -costs[index]):
        for _ in range(shapes[index][0]):
            rank = loads.index(min(loads))
            loads[rank] += costs[index]
            counts[index][rank] += 1
    return [
        [slice(sum(each[:rank]), sum(each[: rank + 1])) for each in counts] for rank in range(ranks)
    ]


def gathered(part: Tensor, length: int, group: Any) -> Tensor:
    """Every rank's part, padded with zeros to this length, along a new first dimension."""
    padded = part.new_zeros(length, *part.shape[1:])
    padded[: len(part)] = part
    # As bytes, which every backend carries whatever the dtype.
    raw = padded.flatten().view(torch.uint8)
    everyone = raw.new_empty(dist.get_world_size(group), len(raw))
    dist.all_gather(list(everyone), raw, group=group)
    return everyone.view(part.dtype).reshape(-1, *padded.shape)
