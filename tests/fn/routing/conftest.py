import pytest

from matrl_fn import _engine
from matrl_fn._routing import budget, jobs, searching
from matrl_tuner import quick as quick_tuning
from matrl_tuner.costs import price_list, timing
from tests import repeatable


@pytest.fixture
def clock(monkeypatch):
    """The seconds that each route takes, for the test to set. The tuner decides for itself.

    A backward pass takes "direct backward" or "schedule backward", and a quick search what it is
    allowed. "spent" adds up the time of the calls, and "searched" that of the searches.
    """
    seconds = {"direct": 1.0, "schedule": 1.0, "direct backward": 0.0, "schedule backward": 0.0}
    seconds |= {"spent": 0.0, "searched": 0.0}
    ran, direct = [], jobs.direct

    def once(work, device):
        ran.clear()
        work()
        return seconds["direct" if ran else "schedule"]

    def charging(owner, name, account, price):
        work = getattr(owner, name)

        def charged(*arguments, **options):
            seconds[account] += price(*arguments)
            return work(*arguments, **options)

        monkeypatch.setattr(owner, name, charged)

    def backward(A, result, saved, *_):
        return seconds["direct backward" if saved.spectral is True else "schedule backward"]

    charging(_engine, "_direct", "spent", lambda *_: seconds["direct"])
    charging(_engine, "_scheduled", "spent", lambda *_: seconds["schedule"])
    charging(_engine, "derivative", "spent", backward)
    charging(quick_tuning, "tune", "searched", lambda job, allowed: allowed)
    monkeypatch.setattr(budget, "clock", lambda: seconds["spent"] + seconds["searched"])
    monkeypatch.setattr(jobs, "direct", lambda *a: ran.append(1) or direct(*a))
    monkeypatch.setattr(timing, "once", once)
    return seconds


@pytest.fixture
def quick(monkeypatch):
    """Misses get the shipped quick search, with no deadline, at prices that favour schedules."""
    monkeypatch.setattr(searching, "first_effort", repeatable.AS_SHIPPED)
    monkeypatch.setattr(price_list, "quote", repeatable.quoting(100.0))
    monkeypatch.setattr(price_list, "band_wins", lambda *_: True)
    monkeypatch.setattr(quick_tuning.time, "monotonic", lambda: 0.0)
