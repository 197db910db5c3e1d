from dataclasses import replace

import pytest
from hypothesis import HealthCheck, settings

from matrl_tuner import tuning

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
def short_searches(monkeypatch):
    monkeypatch.setattr(tuning, "ITERATIONS", 80)


@pytest.fixture
def schedules_win(monkeypatch):
    """Tuning keeps its best schedule whatever the timings say, so no test depends on them."""
    tune = tuning.tune
    monkeypatch.setattr(tuning, "tune", lambda job: tune(replace(job, insist=True)))
    monkeypatch.setattr(tuning, "retime", lambda job, entry: entry)
