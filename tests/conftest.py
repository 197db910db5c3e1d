import contextlib

import pytest

from tests.clock import Simulated, using
from tests.native.common import threads

# The tests that run on a GPU do without it.
with contextlib.suppress(ModuleNotFoundError):
    from hypothesis import HealthCheck, settings

    settings.register_profile(
        "quick",
        derandomize=True,
        deadline=None,
        database=None,
        max_examples=40,
        suppress_health_check=list(HealthCheck),
    )
    settings.load_profile("quick")


@pytest.fixture(autouse=True)
def clock():
    """Unless a test sets it otherwise, the direct route wins every timing."""
    with using(simulated := Simulated()):
        yield simulated


@pytest.fixture
def torch_kernels(monkeypatch):
    """For tests of what runs on accelerators, and on a CPU without the native kernels."""
    monkeypatch.setenv("MATRL_FN_NATIVE", "0")


@pytest.fixture
def two_threads():
    """`make test` gives each process one thread, which would hide a fault between threads."""
    with threads(2):
        yield


@pytest.fixture
def schedules_win(clock):
    clock.let_schedules_win()
