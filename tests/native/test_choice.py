"""Which kernels a call takes."""

from dataclasses import replace

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx

import matrl_fn
from matrl_fn import _config
from matrl_schedules.backends import native
from matrl_schedules.storage import store
from matrl_tuner.costs import cost_model, native_prices, prices, timing
from tests import repeatable, truth
from tests.truth import counting, error, exact, on_route, planned


@pytest.fixture
def calls(monkeypatch):
    """The names of the kernels that ran."""
    seen = []
    for name in ("extremes", "eigh", "assemble", "differentiate", "run"):
        kernel = getattr(native, name)
        monkeypatch.setattr(
            native, name, lambda *a, n=name, k=kernel, **o: seen.append(n) or k(*a, **o)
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
    assert calls == ["extremes", "eigh", "assemble", "differentiate"]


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


@pytest.mark.parametrize("route", truth.ROUTES)
def test_complex_input_runs_on_torch(route, calls):
    A = truth.sample("sqrt", dtype=torch.complex64)
    plan = planned("sqrt", route, A)
    assert error(plan(A), exact(A, 0.5)) <= 1e-5
    assert "kernels   torch\n" in str(plan) and not calls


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
def test_the_executors_race_where_their_prices_are_close(winner, calls, monkeypatch):
    def by_executor(work, device):
        calls.clear()
        work()
        return 1e3 if "eigh" in calls else 1.0 + (("run" in calls) != (winner == "native"))

    monkeypatch.setattr(native_prices, "measure", lambda A, dtype: prices.measure(A, dtype)[0])
    monkeypatch.setattr(timing, "once", by_executor)
    A = truth.sample("sqrt")
    matrl_fn.sqrt(A)
    _config.store().forget()
    calls.clear()
    with on_route("scheduled"):
        matrl_fn.sqrt(A)
    assert ("run" in calls) == (winner == "native")


@pytest.mark.real_timings
@pytest.mark.parametrize("shape", [(500, 8, 8), (1, 300, 300), (2, 40, 10)])
def test_every_native_kernel_gets_a_price(shape):
    model = native_prices.measure(torch.zeros(shape), torch.float32)
    assert model.prices.keys() >= cost_model.nominal().prices.keys() - {"qr"}
    assert all(0 < price < float("inf") for price in model.prices.values())


def tuned_without_native_kernels(A, cache, monkeypatch, **changes):
    with monkeypatch.context() as patch:
        patch.setenv("MATRL_FN_NATIVE", "0")
        repeatable.let_schedules_win(patch.setattr)
        matrl_fn.sqrt(A)
    (path,) = cache.glob("*.json")
    path.write_text(store.format.dump_entry(replace(store.read_entry(path), **changes)))
    _config.store().forget()
    return path, path.read_bytes()


@pytest.mark.parametrize("mode", ["tune", "lookup"])
@pytest.mark.parametrize(
    ("batch", "n", "was_direct", "kernel"), [(40, 12, False, "eigh"), (1, 30, True, "run")]
)
def test_an_entry_timed_on_torch_opens_and_takes_the_faster_route(
    batch, n, was_direct, kernel, mode, cache, calls, monkeypatch
):
    A = truth.sample("sqrt", n, (batch,))
    path, content = tuned_without_native_kernels(A, cache, monkeypatch, direct=was_direct)
    with matrl_fn.config(mode=mode), counting() as grown:
        assert error(matrl_fn.sqrt(A), exact(A, 0.5)) <= 1e-5
    assert (grown["hits"], grown["tuned"], grown["fallbacks"]) == (1, 0, 0)
    assert kernel in calls and path.read_bytes() == content


@pytest.mark.parametrize(("mode", "batch"), [("lookup", 1), ("tune", 40)])
def test_an_entry_with_no_schedule_stays_a_hit_where_no_search_would_help(
    mode, batch, cache, monkeypatch
):
    A = truth.sample("sqrt", 12, (batch,))
    tuned_without_native_kernels(A, cache, monkeypatch, direct=True, schedule=None)
    with matrl_fn.config(mode=mode), counting() as grown:
        matrl_fn.sqrt(A)
    assert (grown["hits"], grown["direct"]) == (1, 1)


def test_a_shape_that_had_no_schedule_on_torch_is_searched_again(cache, monkeypatch):
    A = truth.sample("sqrt", 60, ())
    tuned_without_native_kernels(A, cache, monkeypatch, direct=True, schedule=None, radius=1e6)
    repeatable.let_schedules_win(monkeypatch.setattr)
    with on_route("scheduled"):
        matrl_fn.sqrt(A)
    assert len(list(cache.glob("*.json"))) == 2


@pytest.mark.parametrize(
    ("n", "grad", "kernel"), [(20, False, "eigh"), (60, False, "run"), (60, True, "eigh")]
)
def test_lookup_mode_takes_a_built_in_schedule_only_where_it_wins(n, grad, kernel, calls):
    X = torch.randn(64, n, 2 * n)
    A = (X @ X.mT).requires_grad_(grad)
    with matrl_fn.config(mode="lookup"):
        assert error(matrl_fn.inv_sqrt(A), exact(A, -0.5)) <= 1e-5
    assert {"eigh", "run"} & set(calls) == {kernel}
