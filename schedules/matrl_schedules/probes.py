"""Gaussian rows from a private generator: the same on every call, rank and device."""

import functools

import torch
from torch import Tensor


def gaussian_rows(count: int, like: Tensor, seed: int) -> Tensor:
    """(batch, count, columns of `like`), on its device and in its dtype. Do not write to it."""
    rows = _draw(count, like.shape[-1], seed, like.dtype, like.device)
    return rows.expand(len(like), -1, -1)


@functools.lru_cache(maxsize=64)
def _draw(count: int, n: int, seed: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    generator = torch.Generator().manual_seed(0x6D6174 + seed)
    rows = torch.randn(1, count, n, generator=generator, dtype=torch.float32, device="cpu")
    return rows.to(device, dtype)
