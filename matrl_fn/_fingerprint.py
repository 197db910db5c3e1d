"""The cache key, and a scale-free O(n^2) guess at the spectrum. Neither is evidence."""

import functools
import math
import platform

import torch

from matrl_fn._inputs import Prepared
from matrl_fn._request import PRECISIONS, Request
from matrl_schedules import native
from matrl_schedules.entry import Fingerprint, Key, shape_classes
from matrl_schedules.executor import short_side
from matrl_schedules.hermitian import frobenius
from matrl_schedules.kernels import Kernels
from matrl_schedules.probes import gaussian_rows

_MEMBERS_READ = 8
_PROBES = 16
_NATIVE = ", native "
TORCH_VERSION = torch.__version__.split("+")[0]


@functools.cache
def device_model(device: torch.device) -> str:
    if device.type == "cuda":
        return f"cuda {torch.cuda.get_device_name(device)}"
    if device.type != "cpu":
        return f"{device.type} {platform.machine()}"
    features = torch.cpu.get_capabilities()
    # Virtual machines often give one name to several generations, which their features tell apart.
    notable = [
        name for name in ("avx2", "avx512_f", "avx512_bf16", "amx_bf16") if features.get(name)
    ]
    return " ".join(["cpu", str(features.get("cpu_name") or platform.machine()), *notable])


def with_native_kernels(model: str) -> str:
    """Timings hold only for the kernels that took part, so those count as part of the device."""
    name = native.instruction_set()
    return model if name is None else f"{model}{_NATIVE}{name}"


def without_native_kernels(key: Key) -> Key:
    return key._replace(device=key.device.partition(_NATIVE)[0])


def _native_matters(function: str, size_class: int, aspect_class: int) -> bool:
    """Whether the native kernels can serve this class of shapes."""
    entries = 2 ** ((size_class + aspect_class) / 2)
    return function != "orthogonalize" and entries <= native.MAX_ENTRIES


def has_reduced_matmul(A: torch.Tensor) -> bool:
    """Whether torch would multiply this tensor in TF32 or bfloat16.

    Only the per-backend switch is read: it reflects the old one too, whose getter can raise.
    """
    if A.dtype not in (torch.float32, torch.complex64):
        return False
    if not A.is_cpu:
        return A.is_cuda and torch._C._get_fp32_precision_getter("cuda", "matmul") == "tf32"
    setting = torch._C._get_fp32_precision_getter("mkldnn", "matmul")
    # Most CPUs have no TF32, and ignore a request for it.
    return setting == "bf16" or (setting == "tf32" and "amx_bf16" in device_model(A.device))


_shape_classes = functools.lru_cache(maxsize=1024)(shape_classes)


def key_of(prepared: Prepared, request: Request) -> Key:
    A, function = prepared.stack, request.function
    classes = _shape_classes(*A.shape)
    device = device_model(A.device)
    if A.is_cpu and A.dtype in native.DTYPES and _native_matters(function.name, *classes[:2]):
        device = with_native_kernels(device)
    return Key(
        function.name,
        function.p,
        PRECISIONS[prepared.dtype].name,
        request.tol,
        *classes,
        request.grad,
        has_reduced_matmul(A),
        device,
        torch.get_num_threads() if A.is_cpu else 0,
        TORCH_VERSION,
    )


def fingerprint_of(prepared: Prepared, request: Request) -> Fingerprint:
    """Logarithms of the spectrum's scatter (standard deviation over mean) and of the damping.

    For sign and polar, the scatter is that of the squared singular values.
    """
    count, n = prepared.stack.shape[0], min(prepared.stack.shape[-2:])
    step = math.ceil(count / _MEMBERS_READ)
    if request.function.odd:
        wide, norms = short_side(prepared.tested.scaled()[::step]), prepared.norms[::step]
        rows = gaussian_rows(_PROBES, wide.mH, seed=3)
        times = Kernels.usual(n).product
        seen = frobenius(times(times(rows, wide) / norms[:, None, None], wide.mH))
        pairs = torch.stack([norms / math.sqrt(n), seen / math.sqrt(_PROBES)], 1).tolist()
        # Probes cannot resolve a scatter much below their own.
        return (_log_scatter(pairs, least=0.5),)
    means_and_sizes, log_damping = [], 0.0
    for norm, trace, damping in zip(*prepared.glance(step), strict=True):
        size = norm / math.sqrt(n)
        means_and_sizes.append((trace / n, size))
        log_damping += math.log(min(damping / (size or 1e-30), 1e3) + 1e-7)
    scatter = _log_scatter(means_and_sizes, least=0.02)
    return scatter, round(log_damping / len(means_and_sizes) / 4, 3)


def _log_scatter(means_and_sizes: list[tuple[float, float]], least: float) -> float:
    total = 0.0
    for mean, size in means_and_sizes:
        # A mean near zero, as of an indefinite matrix, says nothing more by being nearer.
        ratio = size / max(abs(mean), 0.01 * size) if size > 0 else 1.0
        total += math.log(max(ratio * ratio - 1, least * least)) / 2
    return round(total / len(means_and_sizes), 3)
