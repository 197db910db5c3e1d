"""Gaussian rows from a private generator: the same on every call, rank and device."""

import enum
import functools

import torch
from torch import Tensor

from matrl_schedules.torch_internals import is_plain

_SEED = 0x6D6174


class Stream(enum.IntEnum):
    """Each use has rows of its own, so that a check never shares the rows of what it checks."""

    CHECK = 0
    DEFLATION = 1
    SPECTRAL_NORM = 2
    FINGERPRINT = 3
    GRADIENT_LEFT = 4
    GRADIENT_RIGHT = 5
    SPECTRUM = 6


def gaussian_rows(count: int, like: Tensor, stream: Stream) -> Tensor:
    """(batch, count, columns of `like`), on its device and in its dtype. Do not write to it."""
    # What is made while torch traces is fake, and must not be kept for later calls.
    draw = _draw if is_plain(like) else _draw.__wrapped__
    rows = draw(count, like.shape[-1], stream, like.dtype, like.device)
    return rows.expand(len(like), -1, -1)


@functools.lru_cache(maxsize=64)
def _draw(count: int, n: int, stream: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    generator = torch.Generator().manual_seed(_SEED + stream)
    rows = torch.randn(1, count, n, generator=generator, dtype=torch.float32, device="cpu")
    return rows.to(device, dtype)
