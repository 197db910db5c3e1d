import pytest
from hypothesis import HealthCheck, settings

from matrl_fn._routing import lookup
from tests import repeatable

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
def repeatable_tuning(request, monkeypatch):
    lookup.built_in.cache_clear()  # it depends on switches that tests change
    if not request.node.get_closest_marker("real_timings"):
        repeatable.without_timings(monkeypatch.setattr)


@pytest.fixture
def torch_kernels(monkeypatch):
    """For tests of what runs on accelerators, and on a CPU without the native kernels."""
    monkeypatch.setenv("MATRL_FN_NATIVE", "0")


@pytest.fixture
def schedules_win(monkeypatch):
    repeatable.let_schedules_win(monkeypatch.setattr)
