import pytest

from matrl_fn._routing import jobs
from matrl_tuner.costs import timing


@pytest.fixture
def clock(monkeypatch):
    """The seconds that each route takes, for the test to set. The tuner decides for itself."""
    seconds, ran, direct = {"direct": 1.0, "schedule": 1.0}, [], jobs.direct

    def once(work, device):
        ran.clear()
        work()
        return seconds["direct" if ran else "schedule"]

    monkeypatch.setattr(jobs, "direct", lambda *a: ran.append(1) or direct(*a))
    monkeypatch.setattr(timing, "once", once)
    return seconds
