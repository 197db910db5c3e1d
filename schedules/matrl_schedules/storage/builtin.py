"""Schedules that ship with the library. `python -m benchmarks.make_builtin` writes them."""

import functools
from dataclasses import replace
from importlib import resources

import torch

from matrl_schedules.runners.orthogonalize import may_be_coarse
from matrl_schedules.storage import format
from matrl_schedules.storage.entry import Entry, Key

# An entry serves this many size classes below and above its own. A spectrum settles as a matrix
# grows, so a schedule holds further up than down.
_CLASSES_BELOW, _CLASSES_ABOVE = 1, 2


@functools.cache
def entries() -> tuple[Entry, ...]:
    return tuple(format.load_export((resources.files(__package__) / "builtin.json").read_bytes()))


def has_fast_bfloat16(device: torch.device) -> bool:
    """From the instruction set, without a timing."""
    if device.type == "cpu":
        features = torch.cpu.get_capabilities()
        return any(features.get(name) for name in ("avx512_bf16", "amx_bf16"))
    return device.type == "cuda" and torch.cuda.get_device_capability(device) >= (8, 0)


def candidates(key: Key, device: torch.device) -> list[Entry]:
    """The entries known to pay on calls like this one, whatever their fingerprint."""
    own = [entry for entry in entries() if entry.key[:2] == key[:2]]
    if key.quality:
        return _at_quality(own, key, device)
    if device.type != "cpu" or key.reduced_matmul:
        return []
    fitting = [
        entry
        for entry in own
        if entry.key.dtype == key.dtype
        and entry.key.tol <= key.tol
        and entry.key.grad >= key.grad
        and entry.key.batch_class <= key.batch_class
        and entry.key.aspect_class <= key.aspect_class
        and -_CLASSES_BELOW <= key.size_class - entry.key.size_class <= _CLASSES_ABOVE
    ]
    return sorted(fitting, key=lambda entry: abs(key.size_class - entry.key.size_class))


def _at_quality(own: list[Entry], key: Key, device: torch.device) -> list[Entry]:
    """Any schedule beats an SVD, so take the nearest shape at the least sufficient quality."""
    coarse = may_be_coarse(key.size, is_complex="complex" in key.dtype) and has_fast_bfloat16(
        device
    )
    precision = "bfloat16" if coarse else "native"
    own = [e for e in own if e.schedule and e.schedule.precision == precision]
    keys = [entry.key for entry in own if entry.key.quality >= key.quality]

    def remoteness(other: Key) -> tuple[float, int, int]:
        aspect, size = other.aspect_class - key.aspect_class, other.size_class - key.size_class
        return other.quality, abs(aspect), abs(size)

    best = min(keys, key=remoteness, default=None)
    return [replace(entry, key=key) for entry in own if entry.key == best]
