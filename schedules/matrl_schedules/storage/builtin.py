"""Schedules that ship with the library. `python -m benchmarks.make_builtin` writes them."""

import functools
from importlib import resources

import torch

from matrl_schedules.backends import native
from matrl_schedules.hardware import has_fast_bfloat16, has_matrix_units
from matrl_schedules.runners.orthogonalize import MIXED_FROM, fits_executor, may_be_coarse
from matrl_schedules.storage import format
from matrl_schedules.storage.entry import Entry, Key

# An entry serves this many size classes below and above its own. A spectrum settles as a matrix
# grows, so a schedule holds further up than down.
_CLASSES_BELOW, _CLASSES_ABOVE = 1, 2


# An entry's key names one of these in place of a device. On a CPU, `orthogonalize` has ladders for
# torch's kernels, and for the native ones, on which symmetric products and inverses cost far less.
# The other functions have schedules for torch's kernels there. An accelerator's are all stable.
ON_TORCH, ON_NATIVE, ON_ACCELERATOR = "any", "any, native", "accelerator"


@functools.cache
def entries(function: str) -> tuple[Entry, ...]:
    """Each function has a file of its own, so that a call reads no more than it needs."""
    path = resources.files(__package__) / "shipped" / f"{function}.json"
    return tuple(format.load_export(path.read_bytes())) if path.is_file() else ()


def candidates(key: Key, device: torch.device) -> list[Entry]:
    """The entries expected to pay on calls like this one, whatever their fingerprint."""
    own = [entry for entry in entries(key.function) if entry.key.p == key.p]
    if key.quality and device.type != "cpu":
        fitting = [
            e for e in own if e.key.device == ON_ACCELERATOR and e.key.quality >= key.quality
        ]
        return sorted(fitting, key=lambda entry: entry.key.quality)[:1]
    if key.quality:
        return _at_quality(own, key, device)
    if key.reduced_matmul and device.type == "cpu":
        return []
    fitting = [
        entry
        for entry in own
        if entry.key.device == (ON_TORCH if device.type == "cpu" else ON_ACCELERATOR)
        and entry.key.dtype == key.dtype
        and entry.key.tol <= key.tol
        and entry.key.grad >= key.grad
        and entry.key.batch_class <= key.batch_class
        and entry.key.aspect_class <= key.aspect_class
        and -_CLASSES_BELOW <= key.size_class - entry.key.size_class <= _CLASSES_ABOVE
    ]
    return sorted(fitting, key=lambda entry: abs(key.size_class - entry.key.size_class))


def _at_quality(own: list[Entry], key: Key, device: torch.device) -> list[Entry]:
    """Any schedule beats an SVD, so this takes the nearest shape at the least quality that does."""
    coarse = may_be_coarse(key.size, is_complex="complex" in key.dtype) and has_fast_bfloat16(
        device
    )
    long_side = 2 ** (key.size_class / 4 + key.aspect_class / 2)
    is_real = "complex" not in key.dtype
    is_small = bool(native.instruction_set()) and fits_executor(long_side * key.size, key.size)
    is_native = is_real and (is_small or native.tiles_size(long_side))
    # The executor has no bfloat16.
    coarse = coarse and not (is_real and is_small)
    kind = ON_NATIVE if is_native and not (coarse and has_matrix_units()) else ON_TORCH
    if kind == ON_NATIVE:
        precision = "mixed" if coarse and long_side >= MIXED_FROM and key.quality <= 1 else "native"
    else:
        precision = "bfloat16" if coarse else "native"
    fitting = [
        entry
        for entry in own
        if (entry.schedules[0].precision, entry.key.device) == (precision, kind)
        and entry.key.quality >= key.quality
    ]

    def remoteness(entry: Entry) -> tuple[float, int, int]:
        aspect = abs(entry.key.aspect_class - key.aspect_class)
        return entry.key.quality, aspect, abs(entry.key.size_class - key.size_class)

    return sorted(fitting, key=remoteness)[:1]
