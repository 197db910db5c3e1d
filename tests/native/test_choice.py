"""Which kernels a call takes."""

from dataclasses import replace

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx

import matrl_fn
from matrl_schedules.backends import native
from matrl_schedules.schedule import Schedule
from matrl_schedules.storage import store
from tests import truth
from tests.truth import counting, error, exact, on_route, planned


@pytest.fixture
def calls(monkeypatch):
    """The names of the kernels that ran."""
    seen = []
    for name in ("extremes", "eigh", "by_eigh", "assemble", "differentiate", "run"):
        kernel = getattr(native.module, name)
        monkeypatch.setattr(
            native.module, name, lambda *a, n=name, k=kernel, **o: seen.append(n) or k(*a, **o)
        )
    return seen


def test_a_warm_scheduled_call_is_one_kernel(calls, schedules_win):
    A = truth.sample("sqrt", batch=(20,))
    matrl_fn.sqrt(A)
    calls.clear()
    with on_route("scheduled"):
        matrl_fn.sqrt(A)
    assert calls == ["run"]


def test_the_direct_route_and_its_backward_pass(calls):
    with matrl_fn.config(mode="direct"):
        matrl_fn.sqrt(truth.sample("sqrt").requires_grad_()).sum().backward()
    assert calls == ["by_eigh", "differentiate"]


@pytest.mark.parametrize("route", truth.ROUTES)
def test_a_plan_says_which_kernels_run(route, calls, monkeypatch):
    A = truth.sample("sqrt")
    plan = planned("sqrt", route, A)
    kernel = "executor" if route == "scheduled" else "eigh"
    assert f"kernels   native {kernel} ({native.instruction_set()})" in str(plan)
    monkeypatch.setenv("MATRL_FN_NATIVE", "0")
    calls.clear()
    with on_route(route):
        assert error(plan(A), exact(A, 0.5)) <= 1e-5
    assert "kernels   torch\n" in str(plan) and not calls


@pytest.mark.parametrize(("route", "kernels"), [("direct", "native eigh"), ("scheduled", "torch")])
def test_complex_input_has_a_native_eigh_but_no_executor(route, kernels, calls):
    A = truth.sample("sqrt", dtype=torch.complex64)
    plan = planned("sqrt", route, A)
    calls.clear()
    assert error(plan(A), exact(A, 0.5)) <= 1e-5
    assert f"kernels   {kernels}" in str(plan)
    assert calls == ["by_eigh" if route == "direct" else "extremes"]


def test_a_wrong_switch(monkeypatch):
    monkeypatch.setenv("MATRL_FN_NATIVE", "off")
    with pytest.raises(ValueError, match="MATRL_FN_NATIVE is 'off'; set it to 0"):
        matrl_fn.sqrt(torch.eye(2))


def test_a_traced_pinned_plan_records_its_arithmetic(calls):
    A, other = truth.sample("sqrt"), truth.sample("sqrt")
    pinned = planned("sqrt", "scheduled", A).pin()
    graph = make_fx(lambda B: pinned(B).result)(A)
    assert error(graph(other), exact(other, 0.5)) <= 1e-5
    calls.clear()
    assert pinned(other).ok.all() and calls[-1] == "run"


def test_tensors_stay_resizable():
    """Sharded training frees and refills storages, which a NumPy view of one would forbid."""
    A = truth.sample("sqrt")
    for route in truth.ROUTES:
        X = planned("sqrt", route, A)(A)
        assert X.untyped_storage().resizable() and A.untyped_storage().resizable()


@pytest.mark.parametrize("winner", ["native", "torch"])
def test_the_executors_race_where_their_prices_are_close(winner, calls, clock, schedules_win):
    def time(name, work, device, usual=clock.time):
        if isinstance(name, Schedule):
            return usual(name, work, device) * (1 + (name.kernels.executor != winner))
        return 1e-9 if name in ("copy", "pass", "sum", "operation") else usual(name, work, device)

    clock.time, A = time, truth.sample("sqrt", 400, (), condition=1.5)
    if not native.multiplies_faster(400):
        pytest.skip("only one executor serves this size here")
    with matrl_fn.config(budget=4):
        matrl_fn.sqrt(A)
    calls.clear()
    with on_route("scheduled"):
        matrl_fn.sqrt(A)
    assert ("run" in calls) == (winner == "native")


def tuned_without_native_kernels(A, cache, monkeypatch, **changes):
    with monkeypatch.context() as patch:
        patch.setenv("MATRL_FN_NATIVE", "0")
        matrl_fn.sqrt(A)
    (path,) = cache.glob("*.json")
    path.write_text(store.format.dump_entry(replace(store.read_entry(path), **changes)))
    truth.forget()
    return path, path.read_bytes()


@pytest.mark.parametrize(
    ("batch", "n", "was_direct", "kernel"), [(40, 12, False, "by_eigh"), (1, 30, True, "run")]
)
def test_an_entry_timed_on_torch_opens_and_takes_the_faster_route(
    batch, n, was_direct, kernel, cache, calls, monkeypatch, schedules_win
):
    A = truth.sample("sqrt", n, (batch,))
    path, content = tuned_without_native_kernels(A, cache, monkeypatch, direct=was_direct)
    with matrl_fn.config(mode="lookup"), counting() as grown:
        assert error(matrl_fn.sqrt(A), exact(A, 0.5)) <= 1e-5
    assert (grown["hits"], grown["tuned"], grown["fallbacks"]) == (1, 0, 0)
    assert kernel in calls and path.read_bytes() == content


def test_a_shape_that_had_no_schedule_on_torch_is_searched_again(cache, monkeypatch, schedules_win):
    A = truth.sample("sqrt", 60, ())
    tuned_without_native_kernels(A, cache, monkeypatch, direct=True, schedule=None, radius=1e6)
    with on_route("scheduled"):
        matrl_fn.sqrt(A)
    assert len(list(cache.glob("*.json"))) == 2


@pytest.mark.parametrize(
    ("n", "grad", "route"), [(20, False, "direct"), (60, False, "scheduled"), (60, True, "direct")]
)
def test_lookup_mode_takes_a_built_in_schedule_only_where_it_wins(n, grad, route):
    X = torch.randn(64, n, 2 * n)
    A = (X @ X.mT).requires_grad_(grad)
    with matrl_fn.config(mode="lookup"), on_route(route):
        assert error(matrl_fn.inv_sqrt(A), exact(A, -0.5)) <= 1e-5
