"""The device that the tests here run on: this machine's own, or else the pretend one."""

import contextlib
import itertools
import warnings

import pytest
import torch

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
def counting_waits():
    """Yields a list that afterwards names each wait. Of real devices, only CUDA reports them."""
    waits = []
    if DEVICE.type != "cuda":
        start = 0 if IS_REAL else len(pretend.state.waits)
        yield waits
        waits += [] if IS_REAL else pretend.state.waits[start:]
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        torch.cuda.set_sync_debug_mode("warn")
        try:
            yield waits
        finally:
            torch.cuda.set_sync_debug_mode("default")
    is_wait = [str(each.message).startswith("called a synchronizing") for each in caught]
    waits += [f"{each.filename}:{each.lineno}" for each in itertools.compress(caught, is_wait)]


@contextlib.contextmanager
def at_most_waits(count):
    with counting_waits() as waits:
        yield
    assert len(waits) <= count, waits


def captured(work):
    """Runs the work once. Returns what it gives inside a graph, and what replays that graph."""
    if not IS_REAL:
        work()
        with pretend.capturing() as replay:
            return work(), replay
    if DEVICE.type != "cuda":
        pytest.skip("only CUDA has graphs")
    side, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    side.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(side):
        work()
    torch.cuda.current_stream().wait_stream(side)
    with torch.cuda.graph(graph):
        return work(), graph.replay


@contextlib.contextmanager
def tf32(is_on=True):
    before = torch.backends.cuda.matmul.allow_tf32
    torch.backends.cuda.matmul.allow_tf32 = is_on
    if not IS_REAL:
        pretend.state.rounds_products = is_on
    try:
        yield
    finally:
        torch.backends.cuda.matmul.allow_tf32 = before
        if not IS_REAL:
            pretend.state.rounds_products = False


@contextlib.contextmanager
def at_most_launches(count):
    """Beside the products."""
    if not IS_REAL:
        pretend.state.launches.clear()
    yield
    assert IS_REAL or len(pretend.state.launches) <= count, pretend.state.launches
