"""DTensor and process groups, without importing DTensor's slow module for those who have none."""

import sys
from typing import Any

import torch.distributed as dist
from torch import Tensor

_MODULE = "torch.distributed.tensor"


def is_distributed() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def is_dtensor(A: Tensor) -> bool:
    return _MODULE in sys.modules and isinstance(A, sys.modules[_MODULE].DTensor)


def groups(A: Any) -> list[Any]:
    return A.device_mesh.get_all_groups()


def whole(A: Any) -> Tensor:
    """A collective, for a DTensor."""
    return A.full_tensor() if is_dtensor(A) else A


def shard_like(A: Any, X: Tensor) -> Any:
    """X, which every rank holds whole, laid out as A is. No communication."""
    if not is_dtensor(A):
        return X
    module = sys.modules[_MODULE]
    placements = [module.Replicate() if p.is_partial() else p for p in A.placements]
    everywhere = [module.Replicate()] * len(placements)
    replicated = module.DTensor.from_local(X, A.device_mesh, everywhere, run_check=False)
    return replicated.redistribute(A.device_mesh, placements)


def local_part_like(A: Any, X: Any) -> Tensor:
    """This rank's part of X, which has a value for each matrix of A. No communication."""
    if not is_dtensor(X):
        return shard_like(A, X).to_local()
    pairs = zip(X.placements, A.placements, strict=True)
    if not all(own.is_replicate() or own == theirs for own, theirs in pairs):
        raise ValueError(
            f"damping is laid out as {X.placements}, and the matrices as {A.placements}; "
            "redistribute it first, since the plain functions never communicate"
        )
    return X.redistribute(A.device_mesh, A.placements).to_local()
