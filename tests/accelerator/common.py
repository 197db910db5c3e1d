"""The device that the tests here run on: this machine's own, or else the pretend one."""

import contextlib

import pytest

from matrl_fn._spectral import assembly, calls
from matrl_fn._torch import autograd, dispatch
from matrl_schedules import hardware
from matrl_schedules.backends import constants
from tests import truth

IS_REAL = bool(hardware.accelerators())
if IS_REAL:
    DEVICE = hardware.accelerators()[0]
    KINDS = [DEVICE.type]
else:
    from tests.accelerator import pretend

    DEVICE, KINDS = pretend.DEVICE, ["cuda", "mps", "xpu"]
pretending = pytest.mark.skipif(IS_REAL, reason="only the pretend device counts and rounds")


def be(kind, monkeypatch):
    """Makes the pretend device a new one of that kind."""
    if not IS_REAL:
        monkeypatch.setattr(pretend, "state", pretend.State(kind))
        # A real device's tensors are no subclass, and skip the operators.
        for module in (dispatch, autograd, calls, assembly):
            monkeypatch.setattr(module, "is_plain", lambda A: type(A) is pretend.Remote)
        constants._shared.cache_clear()
    return kind


def there(X):
    return X.detach().to(DEVICE).requires_grad_(X.requires_grad)


def error(X, reference):
    assert X.device == DEVICE
    return truth.error(X.detach().cpu(), reference)


@contextlib.contextmanager
def at_most_waits(count):
    if not IS_REAL:
        pretend.state.waits.clear()
    yield
    assert IS_REAL or len(pretend.state.waits) <= count, pretend.state.waits


@contextlib.contextmanager
def at_most_launches(count):
    """Beside the products."""
    if not IS_REAL:
        pretend.state.launches.clear()
    yield
    assert IS_REAL or len(pretend.state.launches) <= count, pretend.state.launches
