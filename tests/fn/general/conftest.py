import pytest


@pytest.fixture(params=["lanes", "torch"])
def both_ways(request, monkeypatch):
    if request.param == "torch":
        monkeypatch.setenv("MATRL_FN_NATIVE", "0")
