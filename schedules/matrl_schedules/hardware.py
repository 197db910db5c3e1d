"""What the devices at hand can do, in every torch release that is supported."""

import contextlib
import functools
import platform
import re
from pathlib import Path

import torch

# Virtual machines often give one name to several generations, which these features tell apart.
# Each is named as in torch, and then as Linux does.
_CPU_FEATURES = {
    "avx2": "avx2",
    "avx512_f": "avx512f",
    "avx512_bf16": "avx512_bf16",
    "amx_bf16": "amx_bf16",
}
_MPS_EIGH_FROM = "2.14"


@functools.cache
def _cpu() -> tuple[str, tuple[str, ...]]:
    if hasattr(torch.cpu, "get_capabilities"):  # from torch 2.11
        found = torch.cpu.get_capabilities()
        return str(found.get("cpu_name") or platform.machine()), tuple(
            filter(found.get, _CPU_FEATURES)
        )
    text = ""
    with contextlib.suppress(OSError):
        text = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
    name, words = re.search(r"model name\s*: (.+)", text), text.split()
    features = tuple(ours for ours, theirs in _CPU_FEATURES.items() if theirs in words)
    return name[1] if name else platform.machine(), features


def has_matrix_units() -> bool:
    """Whether the CPU has AMX, on which torch's own bfloat16 and TF32 products run."""
    return "amx_bf16" in _cpu()[1]


def has_fast_bfloat16(device: torch.device) -> bool:
    """From the instruction set, without a timing."""
    if device.type == "cpu":
        return "avx512_bf16" in _cpu()[1] or has_matrix_units()
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device) >= (8, 0)
    return device.type != "mps"


def has_eigh(A: torch.Tensor) -> bool:
    """Whether its device has a kernel for that. MPS has one from torch 2.14."""
    return not A.is_mps or torch.__version__ >= _MPS_EIGH_FROM


@functools.cache
def xpu_has_double(device: torch.device) -> bool:
    return torch.xpu.get_device_properties(device).has_fp64


@functools.cache
def device_model(device: torch.device) -> str:
    if device.type == "cuda":
        return f"cuda {torch.cuda.get_device_name(device)}"
    if device.type != "cpu":
        return f"{device.type} {platform.machine()}"
    name, features = _cpu()
    return " ".join(["cpu", name, *features])


def accelerators() -> list[torch.device]:
    if not torch.accelerator.is_available():
        return []
    kind = torch.accelerator.current_accelerator()
    assert kind is not None
    return [torch.device(kind.type, index) for index in range(torch.accelerator.device_count())]
