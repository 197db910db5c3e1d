"""Autocast, which must not change the library's arithmetic."""

import contextlib

import torch
from torch import Tensor

_NO_CHANGE = contextlib.nullcontext()


def without_autocast(A: Tensor) -> contextlib.AbstractContextManager[object]:
    """Switches autocast off for this tensor's kind of device, if it is on."""
    kind = "cpu" if A.is_cpu else A.device.type
    # The compiler of torch 2.6 cannot trace the question, so it is not asked of the usual devices.
    is_available = kind in ("cpu", "cuda") or torch.amp.is_autocast_available(kind)
    if is_available and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return _NO_CHANGE
