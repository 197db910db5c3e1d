"""A device's model, and the switches of torch's that change its arithmetic."""

import contextlib
import functools
import platform

import torch
from torch import Tensor

# Virtual machines often give one name to several generations, which these features tell apart.
_CPU_FEATURES = ("avx2", "avx512_f", "avx512_bf16", "amx_bf16")
_NO_CHANGE = contextlib.nullcontext()


@functools.cache
def device_model(device: torch.device) -> str:
    if device.type == "cuda":
        return f"cuda {torch.cuda.get_device_name(device)}"
    if device.type != "cpu":
        return f"{device.type} {platform.machine()}"
    features = torch.cpu.get_capabilities()
    name = str(features.get("cpu_name") or platform.machine())
    return " ".join(["cpu", name, *filter(features.get, _CPU_FEATURES)])


def has_reduced_matmul(A: Tensor) -> bool:
    """Whether torch would multiply this tensor in TF32 or bfloat16.

    Only the per-backend switch is read: it reflects the old one too, whose getter can raise.
    """
    if A.dtype not in (torch.float32, torch.complex64):
        return False
    if not A.is_cpu:
        return A.is_cuda and torch.backends.cuda.matmul.fp32_precision == "tf32"
    setting = torch.backends.mkldnn.matmul.fp32_precision  # type: ignore[attr-defined]
    # Most CPUs have no TF32, and ignore a request for it.
    return setting == "bf16" or (setting == "tf32" and "amx_bf16" in device_model(A.device))


def without_autocast(A: Tensor) -> contextlib.AbstractContextManager[object]:
    """Switches autocast off for this tensor's kind of device, if it is on."""
    kind = "cpu" if A.is_cpu else A.device.type
    if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return _NO_CHANGE
