"""Identity matrices and Gaussian rows, made once and shared. Never write to one."""

import contextlib
import enum
import functools
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from matrl_schedules.torch_internals import is_traced

_SEED = 0x6D6174
Owned = dict[Hashable, Tensor]
_owner: ContextVar[Owned | None] = ContextVar("matrl_fn.constants", default=None)


class Stream(enum.IntEnum):
    """Each use has rows of its own, so that a check never shares the rows of what it checks."""

    CHECK = 0
    DEFLATION = 1
    SPECTRAL_NORM = 2
    FINGERPRINT = 3
    GRADIENT_LEFT = 4
    GRADIENT_RIGHT = 5
    SPECTRUM = 6


@contextlib.contextmanager
def kept_in(owned: Owned) -> Iterator[None]:
    """Keeps the constants in `owned`. A captured graph would not survive their being freed."""
    token = _owner.set(owned)
    try:
        yield
    finally:
        _owner.reset(token)


def identity_like(A: Tensor, multiple: float = 1.0) -> Tensor:
    """A multiple of the identity. It is kept for later calls, so A should be small."""
    return _constant(A, _identity, A.shape[-1], multiple)


def gaussian_rows(count: int, like: Tensor, stream: Stream) -> Tensor:
    """(batch, count, columns of `like`), the same on every call, rank and device."""
    return _constant(like, _draw, count, like.shape[-1], stream).expand(len(like), -1, -1)


def averaging(counts: tuple[int, ...], like: Tensor, *, summing: bool) -> Tensor:
    """(batch, blocks, rows), which turns blocks of so many rows into their means or sums."""
    return _constant(like, _averaging, counts, summing).expand(len(like), -1, -1)


def _constant(like: Tensor, make: Callable[..., Tensor], *arguments: Any) -> Tensor:
    arguments = (*arguments, like.dtype, like.device)
    # What is made while torch traces is fake, and must not be kept for later calls.
    if is_traced(like):
        return make(*arguments)
    if (owned := _owner.get()) is None:
        return _shared(make, *arguments)
    if (make, arguments) not in owned:
        owned[make, arguments] = make(*arguments)
    return owned[make, arguments]


@functools.lru_cache(maxsize=256)
def _shared(make: Callable[..., Tensor], *arguments: Any) -> Tensor:
    return make(*arguments)


def _identity(n: int, multiple: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.eye(n, dtype=dtype, device=device).mul_(multiple)


def _averaging(
    counts: tuple[int, ...],
    summing: bool,  # noqa: FBT001
    dtype: torch.dtype,
    device: torch.device,
) -> Tensor:
    rows = [torch.full((k,), 1 if summing else 1 / k, dtype=dtype, device="cpu") for k in counts]
    return torch.block_diag(*rows).to(device)


def _draw(count: int, n: int, stream: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    generator = torch.Generator().manual_seed(_SEED + stream)
    rows = torch.randn(1, count, n, generator=generator, dtype=torch.float32, device="cpu")
    return rows.to(device, dtype)
