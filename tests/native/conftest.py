import pytest

from matrl_schedules.backends import native


@pytest.fixture(autouse=True)
def kernels_are_on(monkeypatch, two_threads):
    if not native.INSTRUCTION_SETS:
        pytest.skip("the native kernels are not built")
    monkeypatch.delenv("MATRL_FN_NATIVE", raising=False)


@pytest.fixture(params=native.INSTRUCTION_SETS)
def instruction_set(request):
    native.use_instruction_set(request.param)
    yield request.param
    native.use_instruction_set(native.INSTRUCTION_SETS[0])
