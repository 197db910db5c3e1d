"""Autocast, which must not change the library's arithmetic."""

import contextlib

import torch
from torch import Tensor

_NO_CHANGE = contextlib.nullcontext()


def without_autocast(A: Tensor) -> contextlib.AbstractContextManager[object]:
    """Switches autocast off for this tensor's kind of device, if it is on."""
    kind = "cpu" if A.is_cpu else A.device.type
    if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return _NO_CHANGE
