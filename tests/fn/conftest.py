import pytest

from matrl_schedules.storage import builtin


@pytest.fixture(params=["bfloat16", "float32", "bfloat16 on torch", "float32 on torch"])
def built_in(request, monkeypatch):
    monkeypatch.setenv("MATRL_FN_MODE", "lookup")
    monkeypatch.setattr(builtin, "has_fast_bfloat16", lambda device: "bfloat16" in request.param)
    if "torch" in request.param:
        monkeypatch.setenv("MATRL_FN_NATIVE", "0")
