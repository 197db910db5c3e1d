"""How much memory there is, and what happens when it runs out."""

import contextlib
import logging
import math
import os
from pathlib import Path
from types import TracebackType

import torch

# A CPU's allocator raises a plain RuntimeError, so its words must tell. A thread or a library that
# finds no room has words of its own.
_EXHAUSTION = (
    *("can't allocate memory", "not enough memory", "out of memory", "bad_alloc"),
    *("can't start new thread", "failed to map segment", "Cannot allocate memory"),
)

log = logging.getLogger("matrl_fn")


def host_bytes() -> float:
    """The machine's memory, or its container's or this process's limit if that is less."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):
            limits.append(int((Path("/sys/fs/cgroup") / name).read_text()))
    with contextlib.suppress(ImportError):
        import resource  # not on Windows

        for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
            if (soft := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits.append(soft)
    return min(limits)


def device_bytes(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    return host_bytes() if device.type in ("cpu", "mps") else math.inf


def is_exhaustion(error: BaseException | None) -> bool:
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or (
        isinstance(error, RuntimeError | ImportError | OSError)
        and any(words in str(error) for words in _EXHAUSTION)
    )


class surviving_exhaustion:
    """Ends its block quietly if memory runs out, which frees what the block held."""

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, _: TracebackType | None) -> bool:
        if exhausted := is_exhaustion(error):
            log.info("out of memory, so the direct route answers: %s", error)
        return exhausted
