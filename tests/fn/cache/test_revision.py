"""When a call searches: on a miss, after a failed check, and after enough use."""

import json
import logging
from unittest import mock

import pytest
import torch

import matrl_fn
from matrl_fn._methods.schedule import iterative, to_tolerance
from matrl_schedules.storage.store import Store
from matrl_tuner import driver
from tests import truth
from tests.fn.cache.common import on_disk, with_floor
from tests.truth import counting, error, exact, on_route

pytestmark = pytest.mark.usefixtures("schedules_win")


def whiten(*inputs):
    with counting() as grown:
        for A in inputs:
            assert error(matrl_fn.inv_sqrt(A), exact(A, -0.5)) <= 1e-11
    return grown


def stored_after_widenings(widenings, cache, count=4):
    whiten(with_floor(1.0, count))
    (path,) = cache.glob("*.json")
    data = json.loads(path.read_text())
    data["entry"]["widenings"] = widenings
    path.write_text(json.dumps(data))
    truth.forget()


def test_a_schedule_is_mended_after_its_first_failure_and_still_serves_the_old_input():
    grown = whiten(*map(with_floor, [1.0, *[0.05] * 10, 1.0]))
    assert (grown["tuned"], grown["fallbacks"], grown["scheduled"]) == (2, 1, 11)
    assert [entry.widenings for entry in on_disk()] == [1]


def test_a_schedule_that_cannot_be_mended_is_dropped_after_its_first_failure():
    matrl_fn.sqrt(with_floor(0.5))
    with counting() as grown:
        for _ in range(5):
            matrl_fn.sqrt(with_floor(0.0))
    assert grown["fallbacks"] == 1
    assert "ill-conditioned" in matrl_fn.explain("sqrt", with_floor(0.5)).reason


def test_a_dropped_schedule_returns_with_use(clock):
    clock.tick = 0.001
    matrl_fn.sqrt(with_floor(0.0))
    A = with_floor(0.3)
    for _ in range(40):
        matrl_fn.sqrt(A)
    with on_route("scheduled"):
        assert error(matrl_fn.sqrt(A), exact(A, 0.5)) <= 1e-11


def test_with_no_time_to_mend_it_a_schedule_rests_after_its_first_failure(clock):
    whiten(with_floor(1.0))
    clock.torch_seconds, clock.tick = 0.01, 10.0
    matrl_fn.sqrt(with_floor(1.0))  # a search that takes all the time there is
    clock.tick = 0.001
    grown = whiten(*[with_floor(0.05)] * 20)
    assert (grown["fallbacks"], grown["tuned"]) == (1, 0)
    assert "just failed" in matrl_fn.explain("inv_sqrt", with_floor(0.05)).reason
    clock.torch_seconds = 100.0
    with on_route("scheduled"):
        whiten(with_floor(0.05))


@pytest.mark.parametrize(("widenings", "route"), [(2, "schedule"), (3, "direct")])
def test_after_three_widenings_a_failing_schedule_is_retired(widenings, route, cache):
    stored_after_widenings(widenings, cache)
    assert whiten(*[with_floor(0.05)] * 4)["fallbacks"] == 1
    truth.forget()
    found = matrl_fn.explain("inv_sqrt", with_floor(0.05))
    assert found.route == route and ("kept failing" in found.reason) == (route == "direct")


@pytest.mark.parametrize(("widenings", "fallbacks"), [(0, 1), (3, 6)])
def test_a_few_failing_members_are_tolerated_once_widening_is_over(widenings, fallbacks, cache):
    stored_after_widenings(widenings, cache, count=16)
    A = with_floor(1.0, 16)
    A[1] = with_floor(0.05)[0]
    grown = whiten(*[A] * 6)
    assert (grown["scheduled"], grown["fallbacks"]) == (6, fallbacks)


def test_in_lookup_mode_a_failing_entry_is_a_miss_and_rests_and_then_returns(cache):
    whiten(with_floor(1.0))
    before = on_disk()
    with matrl_fn.config(mode="lookup"):
        grown = whiten(*[with_floor(0.05)] * 20)
        assert (grown["fallbacks"], grown["misses"], grown["hits"]) == (1, 20, 0)
        grown = whiten(*[with_floor(1.0)] * 20)
    assert grown["direct"] and grown["scheduled"] and on_disk() == before
    assert len(list(cache.glob("miss-*"))) == 1


@pytest.mark.parametrize(("direct", "route"), [(0.5, "direct"), (1.05, "direct"), (2, "schedule")])
def test_enough_use_puts_a_prediction_to_a_race(direct, route, clock):
    A = with_floor(0.5)
    with on_route("scheduled"):
        whiten(*[A] * 31)
    assert "predicted" in matrl_fn.explain("inv_sqrt", A).reason
    clock.schedule, clock.direct = 0.01, 0.01 * direct
    assert whiten(*[A] * 200)["tuned"] == 1
    truth.forget()
    found = matrl_fn.explain("inv_sqrt", A)
    assert found.route == route and f"timed at {direct:.2f}x" in found.reason


def test_a_shape_that_seemed_too_cheap_is_raced_too(clock):
    clock.direct = 1e-9
    with on_route("direct"), counting() as grown:
        for condition in [1.1, 1e3, *[10] * 20]:
            matrl_fn.sqrt(truth.sample("sqrt", condition=condition))
    assert grown["tuned"] == 1
    clock.direct, clock.tick = 1.0, 0.001
    A = truth.sample("sqrt")
    for _ in range(1024):
        matrl_fn.sqrt(A)
    with on_route("scheduled"):
        matrl_fn.sqrt(truth.sample("sqrt"))
    assert len(on_disk()) == 1


def test_lookup_mode_neither_races_nor_searches():
    whiten(A := with_floor(0.5))
    before = on_disk()
    with matrl_fn.config(mode="lookup"), on_route("scheduled"):
        whiten(*[A] * 100)
    assert on_disk() == before


def test_many_kinds_of_call_used_once_take_under_half_a_second_of_tuning(clock):
    clock.direct = clock.torch_seconds = 0.004
    clock.tick, A = 0.0005, truth.sample("sqrt")
    with counting() as grown:
        for k in range(40):
            matrl_fn.sqrt(A, tol=10.0 ** -(2 + k // 9) * (1 + k % 9))
    assert 0.2 < clock.elapsed < 0.5 and 5 < grown["tuned"] < 25


def test_a_drifting_run_settles(clock):
    conditions = torch.logspace(0.5, 2.5, 200).tolist()
    grown = whiten(*(truth.sample("sqrt", 16, (8,), torch.float64, each) for each in conditions))
    assert grown["tuned"] <= 14 and grown["fallbacks"] <= 8 and grown["scheduled"] > 190


def test_a_large_miss_decomposes_nothing_large(monkeypatch):
    A = truth.with_spectrum(1 + 1e3 * torch.arange(1, 901.0) ** -2.5)
    expected, sizes = exact(A, -0.5), []
    for name in ("eigh", "eigvalsh", "svd", "svdvals"):
        solver = getattr(torch.linalg, name)
        monkeypatch.setattr(
            torch.linalg, name, lambda B, f=solver: sizes.append(len(B.mT[-1])) or f(B)
        )
    with on_route("scheduled"):
        assert error(matrl_fn.inv_sqrt(A), expected) <= 1e-5
    assert max(sizes) < 900 and "predicted" in matrl_fn.explain("inv_sqrt", A).reason


def test_only_a_long_search_that_was_bought_is_announced(caplog):
    A = truth.sample("sqrt")
    with caplog.at_level(logging.WARNING, "matrl_fn"):
        matrl_fn.sqrt(A)
        with matrl_fn.config(budget=0.5):
            matrl_fn.inv_sqrt(A)
        assert not caplog.records
        with matrl_fn.config(budget=2):
            matrl_fn.inv(A)
    assert len(caplog.records) == 1 and "matrl_fn.tune" in caplog.text
    timed = ["timed" in matrl_fn.explain(fn, A).reason for fn in ("sqrt", "inv_sqrt", "inv")]
    assert timed == [False, True, True]


def test_mending_does_not_wait_for_a_key_that_is_being_tuned(cache):
    whiten(with_floor(1.0))
    (before,) = on_disk()
    with Store(cache).lock(before.key):
        assert not whiten(*[with_floor(0.05)] * 3)["tuned"]
    assert on_disk() == [before]


def test_a_search_that_breaks_down_is_not_tried_again(monkeypatch, caplog):
    whiten(with_floor(1.0))
    monkeypatch.setattr(driver, "tune", lambda *_: 1 / 0)
    whiten(*[with_floor(0.05)] * 40)
    assert caplog.text.count("tuning failed") == 1


EXHAUSTION = [
    torch.OutOfMemoryError("CUDA out of memory"),
    RuntimeError("DefaultCPUAllocator: can't allocate memory: you tried to allocate 9 bytes"),
    MemoryError(),
]


@pytest.mark.parametrize("problem", EXHAUSTION, ids=["device", "host", "native"])
@pytest.mark.parametrize("where", ["schedule", "backward"])
def test_the_direct_route_answers_when_memory_runs_out(where, problem, monkeypatch):
    A = truth.sample("sqrt").requires_grad_()
    expected = torch.autograd.grad(matrl_fn.sqrt(A).sum(), A)[0]
    owner = (to_tolerance, "scheduled") if where == "schedule" else (iterative, "by_iteration")
    monkeypatch.setattr(*owner, exhausted := mock.Mock(side_effect=problem))
    X = matrl_fn.sqrt(A)
    assert error(X, exact(A, 0.5)) <= 1e-5
    assert error(torch.autograd.grad(X.sum(), A)[0], expected.double()) <= 1e-4 and exhausted.called


def test_another_error_in_a_schedule_is_not_hidden(monkeypatch):
    A = truth.sample("sqrt")
    matrl_fn.sqrt(A)
    monkeypatch.setattr(to_tolerance, "scheduled", mock.Mock(side_effect=RuntimeError("a fault")))
    with pytest.raises(RuntimeError, match="a fault"):
        matrl_fn.sqrt(A)
