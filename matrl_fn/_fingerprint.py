"""The cache key, and a scale-free O(n^2) guess at the spectrum. Neither is evidence."""

import functools
import math
import platform

import torch

from matrl_fn._inputs import Prepared
from matrl_fn._request import PRECISIONS, Request
from matrl_schedules.entry import Fingerprint, Key, shape_classes
from matrl_schedules.executor import short_side
from matrl_schedules.hermitian import diagonal, frobenius
from matrl_schedules.kernels import Kernels
from matrl_schedules.probes import gaussian_rows

_MEMBERS_READ = 8
_PROBES = 16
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
    A, function = prepared.matrices, request.function
    return Key(
        function.name,
        function.p,
        PRECISIONS[prepared.dtype].name,
        request.tol,
        *_shape_classes(*A.shape),
        request.grad,
        has_reduced_matmul(A),
        device_model(A.device),
        torch.get_num_threads() if A.is_cpu else 0,
        TORCH_VERSION,
    )


def fingerprint_of(prepared: Prepared, request: Request) -> Fingerprint:
    """Logarithms of the spectrum's scatter (standard deviation over mean) and of the damping.

    For sign and polar, the scatter is that of the squared singular values.
    """
    members = slice(None, None, math.ceil(len(prepared.matrices) / _MEMBERS_READ))
    A, n = prepared.scaled()[members], min(prepared.matrices.shape[-2:])
    sizes = [norm / math.sqrt(n) for norm in prepared.host_norms[members]]
    if request.function.odd:
        wide = short_side(A)
        rows = gaussian_rows(_PROBES, wide.mH, seed=3)
        times = Kernels.usual(n).product
        halfway = times(rows, wide) / prepared.norms[members, None, None]
        seen = frobenius(times(halfway, wide.mH)).tolist()
        pairs = [(size, norm / math.sqrt(_PROBES)) for size, norm in zip(sizes, seen, strict=True)]
        # Probes cannot resolve a scatter much below their own.
        return (_log_scatter(pairs, least=0.5),)
    means = [trace / n for trace in diagonal(A).real.sum(-1).tolist()]
    units = [1.0] * len(means) if prepared.unit is None else prepared.unit[members].tolist()
    damping = sum(
        math.log(min(request.damping * unit / (size or 1e-30), 1e3) + 1e-7)
        for size, unit in zip(sizes, units, strict=True)
    )
    scatter = _log_scatter(list(zip(means, sizes, strict=True)), least=0.02)
    return scatter, round(damping / len(sizes) / 4, 3)


def _log_scatter(means_and_sizes: list[tuple[float, float]], least: float) -> float:
    total = 0.0
    for mean, size in means_and_sizes:
        # A mean near zero, as of an indefinite matrix, says nothing more by being nearer.
        ratio = size / max(abs(mean), 0.01 * size) if size > 0 else 1.0
        total += math.log(max(ratio * ratio - 1, least * least)) / 2
    return round(total / len(means_and_sizes), 3)
