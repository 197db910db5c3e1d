"""The cache key: everything but the spectrum that decides which route is fastest."""

import decimal
import functools

import torch

from matrl_fn._inputs.dtypes import TRAITS
from matrl_fn._inputs.prepared import Prepared
from matrl_fn._inputs.request import Request
from matrl_schedules import hardware
from matrl_schedules.backends import native
from matrl_schedules.precision import has_reduced_matmul
from matrl_schedules.storage.entry import Key, shape_classes

TORCH_VERSION = torch.__version__.split("+")[0]
_NATIVE = ", native "
# Up to torch 2.11, CUDA's eigh loops over larger matrices, so no class may span this size.
_BATCHED_EIGH_UP_TO = 32

_shape_classes = functools.lru_cache(maxsize=1024)(shape_classes)


def key_of(prepared: Prepared, request: Request) -> Key:
    A, function = prepared.stack, request.function
    size_class, aspect_class, batch_class = _shape_classes(*A.shape)
    if not A.is_cpu and min(A.shape[1:]) > _BATCHED_EIGH_UP_TO:
        size_class = max(size_class, _shape_classes(1, *[_BATCHED_EIGH_UP_TO] * 2)[0] + 1)
    device = hardware.device_model(A.device)
    # From the classes, so that all shapes of one class share a key.
    fits = 2 ** ((size_class + aspect_class) / 2) <= native.MAX_ENTRIES
    if fits and A.is_cpu and not function.approximate:
        device = with_native_kernels(device)
    return Key(
        function.name,
        function.p,
        TRAITS[prepared.dtype].name,
        tol_class(request.tol),
        size_class,
        aspect_class,
        batch_class,
        request.grad,
        has_reduced_matmul(A),
        device,
        native.thread_count(A.dtype) if A.is_cpu else 0,
        TORCH_VERSION,
        _rounded(request.quality, 2, decimal.ROUND_UP),
        function.exponent,
    )


def tol_class(tol: float) -> float:
    return _rounded(tol, 1, decimal.ROUND_DOWN)


@functools.lru_cache(maxsize=256)
def _rounded(option: float, digits: int, direction: str) -> float:
    """To the stricter side, so that an option that moves makes only a few keys."""
    return float(decimal.Context(digits, direction).create_decimal(repr(option)))


def with_native_kernels(model: str) -> str:
    """Timings hold only for the kernels that took part, so those count as part of the device."""
    name = native.instruction_set()
    return model if name is None else f"{model}{_NATIVE}{name}"


def without_native_kernels(key: Key) -> Key:
    return key._replace(device=key.device.partition(_NATIVE)[0])
