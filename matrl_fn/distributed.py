"""Share a batch of matrix functions among the ranks of a process group."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from matrl_fn._inputs import arguments
from matrl_fn._torch import dtensor, sharing

__all__ = ["spread"]


def spread(fn: Callable[..., Any], A: Tensor, *args: Any, group: Any = None, **kwargs: Any) -> Any:
    """`fn(A, *args, **kwargs)`, with each matrix computed by one rank and sent to the others.

    This is a collective: every rank must call it with the same A. All get the same bits, or all
    raise. In a single process it is a plain call. torch has nothing like it.

    Args:
        fn: one of the functions, or a plan.
        A: matrices that need no gradient. A DTensor is gathered, shared over its own mesh and
            returned with its placements.
        args, kwargs: passed on to `fn`. A tensor `damping`, `rtol` or exponent is split as A is.
        group: the process group. By default, all ranks.

    Raises:
        ValueError: if A requires a gradient. Also whatever `fn` raises on any rank.

    >>> import matrl_fn
    >>> spread(matrl_fn.root, torch.tensor([[8.0]]), 3)
    tensor([[2.]])
    """
    arguments.check_matrix("spread", A, square=False)
    if A.requires_grad and torch.is_grad_enabled():
        raise ValueError("spread has no gradient; call it under torch.no_grad(), or on A.detach()")

    # The exponent is the one option that may be given by its place.
    given: dict[Any, Any] = {**dict(enumerate(args)), **kwargs}
    for_each = {}
    for name, value in given.items():
        if isinstance(value, Tensor) and name in ("damping", "rtol", "exponent", 0):
            whole = dtensor.whole(value).detach()
            for_each[name] = arguments.for_each_member(name or "exponent", whole, A).flatten()

    def local(stack: Tensor, first: int) -> Any:
        batch = stack.shape[:-2]
        own = given | {
            name: values[first : first + batch.numel()].reshape(batch)
            for name, values in for_each.items()
        }
        return fn(stack, *(own.pop(place) for place in range(len(args))), **own)

    if dtensor.is_dtensor(A):
        results = _over(dtensor.groups(A), local, dtensor.whole(A))
        return _each(functools.partial(dtensor.shard_like, A), results)
    return _over([group] if dtensor.is_distributed() else [], local, A)


def _each(change: Callable[[Tensor], Tensor], results: Any) -> Any:
    if isinstance(results, Tensor):
        return change(results)
    return getattr(results, "_make", tuple)(map(change, results))


def _over(groups: list[Any], fn: Callable[[Tensor, int], Any], A: Tensor, start: int = 0) -> Any:
    """Split among the first group, and each share among the later ones.

    A begins at member `start` of the whole batch, which `fn` is told.
    """
    if not groups or not A.numel():
        return fn(A, start)
    group, stack = groups[0], A.reshape(-1, *A.shape[-2:])
    share = math.ceil(len(stack) / dist.get_world_size(group))
    first = dist.get_rank(group) * share
    results, failure = None, None
    try:
        results = _over(groups[1:], fn, stack[first : first + share], start + first)
    except Exception as error:
        failure = error
    _raise_together(failure, first, group, A.device)

    def gathered(part: Tensor) -> Tensor:
        everyone = sharing.gathered(part, share, group).flatten(0, 1)
        return everyone[: len(stack)].reshape(A.shape[:-2] + part.shape[1:])

    return _each(gathered, results)


def _raise_together(
    failure: Exception | None, first: int, group: Any, device: torch.device
) -> None:
    """Otherwise the ranks that succeeded would wait for ever."""
    failed = torch.tensor([failure is not None], dtype=torch.int32, device=device)
    dist.all_reduce(failed, group=group)
    if not failed.item():
        return
    known = (torch.linalg.LinAlgError, ValueError, TypeError)
    kind = next((kind for kind in known if isinstance(failure, kind)), RuntimeError)
    where = f"(on rank {dist.get_rank()}, whose member 0 is member {first} of the batch)"
    reports: list[Any] = [None] * dist.get_world_size(group)
    dist.all_gather_object(reports, failure and (kind, f"{failure} {where}"), group=group)
    kind, message = next(filter(None, reports))
    raise kind(message) from failure
