import pytest

from matrl_fn._routing import lookup
from matrl_schedules.storage import builtin


@pytest.fixture(params=[True, False], ids=["bfloat16", "float32"])
def built_in(request, monkeypatch):
    monkeypatch.setenv("MATRL_FN_MODE", "lookup")
    monkeypatch.setattr(builtin, "has_fast_bfloat16", lambda device: request.param)
    lookup.built_in.cache_clear()
    yield
    lookup.built_in.cache_clear()
