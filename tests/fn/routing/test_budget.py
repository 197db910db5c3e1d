"""What tuning may cost a program: first searches, deeper ones and trials."""

import logging
from unittest import mock

import pytest
import torch

import matrl_fn
from matrl_fn import _config
from matrl_fn._routing import adapting, budget, searching
from matrl_fn._routing.trial import CALLS_EACH
from matrl_schedules.storage.entry import ANY_SPECTRUM, FULL_SEARCH_SECONDS
from matrl_tuner import quick as quick_tuning
from matrl_tuner.costs import price_list, timing
from matrl_tuner.search import mcts
from tests import repeatable, truth
from tests.fn.routing.common import on_disk
from tests.truth import counting, error, exact, on_route

pytestmark = pytest.mark.usefixtures("quick")


def batch(condition=10.0, n=24, count=100):
    return truth.sample("sqrt", n, (count,), condition=condition)


def test_a_large_miss_decomposes_nothing_and_runs_its_winner_once(monkeypatch):
    A = truth.with_spectrum(1 + 1e3 * torch.arange(1, 701.0) ** -2.5)
    expected, sizes = exact(A, -0.5), []
    for name in ("eigh", "eigvalsh", "svd", "svdvals"):
        solver = getattr(torch.linalg, name)
        monkeypatch.setattr(
            torch.linalg, name, lambda B, f=solver: sizes.append(len(B.mT[-1])) or f(B)
        )
    monkeypatch.setattr(timing, "once", None)
    monkeypatch.setattr(quick_tuning.Job, "direct", None)
    with on_route("scheduled"), counting() as grown:
        assert error(matrl_fn.inv_sqrt(A), expected) <= 1e-5
    (entry,) = on_disk()
    assert grown["tuned"] == 1 and max(sizes) < 700 and not entry.timed and not entry.error


def test_a_quick_search_says_nothing_at_warning_and_a_bought_one_does(caplog):
    searching._announce.cache_clear()
    with caplog.at_level(logging.WARNING, "matrl_fn"):
        matrl_fn.sqrt(batch())
        with matrl_fn.config(budget=0.5):
            matrl_fn.inv_sqrt(batch())
        assert not caplog.records
        with matrl_fn.config(budget=2):
            matrl_fn.inv(batch())
    assert len(caplog.records) == 1
    assert {e.key.function: e.timed for e in on_disk()} == {
        "sqrt": False,
        "inv_sqrt": True,
        "inv": True,
    }


def test_a_search_is_as_long_as_the_call_can_repay():
    for n, count in [(8, 1), (24, 100), (200, 20)]:
        matrl_fn.sqrt(batch(n=n, count=count))
    none, short, long = (e.search_seconds for e in sorted(on_disk(), key=lambda e: e.shape[1]))
    assert 0 == none < short < long <= budget.LONGEST_SEARCH


def test_a_cheap_shape_is_stored_as_direct_until_it_has_been_used_enough(clock):
    clock.update(direct=0.01, schedule=0.001)
    with on_route("direct"), counting() as grown:
        for condition in [1.1, 1e3, *[10] * 70]:
            matrl_fn.sqrt(batch(condition, 12, 3))
    (entry,) = on_disk()
    assert (grown["tuned"], grown["misses"], entry.radius) == (0, 1, ANY_SPECTRUM)
    for _ in range(40):
        matrl_fn.sqrt(batch(10, 12, 3))
    (entry,) = on_disk()
    assert entry.route and entry.radius < ANY_SPECTRUM
    with on_route("scheduled"):
        matrl_fn.sqrt(batch(10, 12, 3))


def test_a_budget_searches_a_shape_that_was_too_cheap():
    A = batch(10, 12, 3)
    matrl_fn.sqrt(A)
    with matrl_fn.config(budget=1), counting() as grown:
        for _ in range(2):
            matrl_fn.sqrt(A)
    assert grown["tuned"] == 1 and [entry.timed for entry in on_disk()] == [True]


def test_many_shapes_used_once_take_under_half_a_second(clock):
    clock.update(direct=0.0, schedule=0.0)
    budget.balance.earn = lambda *_: None
    A = batch(n=40, count=200)
    with counting() as grown:
        for k in range(40):
            matrl_fn.sqrt(A, tol=1e-3 * (1 + k))
    assert 0.2 < clock["searched"] < 0.5 and 5 < grown["tuned"] < 20 and len(on_disk()) == 40


def test_a_drifting_run_settles_within_its_share(clock):
    clock.update(direct=0.1, schedule=0.03)
    with counting() as grown:
        for condition in torch.logspace(0.5, 2.5, 300).tolist():
            matrl_fn.inv_sqrt(truth.sample("sqrt", 16, (130,), torch.float64, condition))
    assert clock["searched"] <= 0.3 + budget.UPKEEP_SHARE * clock["spent"]
    assert grown["tuned"] <= 12 and grown["fallbacks"] < 15 and grown["scheduled"] > 250


def test_widening_waits_for_its_share_and_the_schedule_sits_out_meanwhile(clock):
    clock.update(direct=0.01, schedule=0.005)
    values = 1 + torch.rand(100, 24).double()
    matrl_fn.inv_sqrt(truth.with_spectrum(values, torch.float64))
    values[:, 0] = 0.05
    hard = truth.with_spectrum(values, torch.float64)
    with counting() as grown:
        for _ in range(40):
            matrl_fn.inv_sqrt(hard)
    assert not grown["tuned"] and grown["fallbacks"] <= 5
    for _ in range(60):
        matrl_fn.inv_sqrt(hard)
    assert [entry.widenings for entry in on_disk()] == [1]
    with on_route("scheduled"):
        matrl_fn.inv_sqrt(hard)


def test_deeper_searches_go_on_with_the_same_tree_and_then_stop(clock, monkeypatch):
    clock.update(direct=3.0, schedule=1.0)
    monkeypatch.setattr(mcts, "Search", trees := mock.Mock(wraps=mcts.Search))
    A = batch()
    with counting() as grown:
        for _ in range(150):
            matrl_fn.sqrt(A)
    (entry,) = on_disk()
    assert trees.call_count == 1 and 3 <= grown["tuned"] <= 8
    assert FULL_SEARCH_SECONDS <= entry.search_seconds < 2 * FULL_SEARCH_SECONDS


def test_a_deeper_search_that_fails_its_first_check_is_undone(clock, monkeypatch):
    A = batch()
    matrl_fn.sqrt(A)
    (proven,) = on_disk()
    with matrl_fn.config(cache_dir=_config.store().folder / "other"):
        matrl_fn.sqrt(batch(1.2))
        too_narrow = on_disk()[0].schedule
    better = quick_tuning.Tuned([quick_tuning.replace(proven, schedule=too_narrow)])
    monkeypatch.setattr(quick_tuning, "tune", lambda *_: better)
    monkeypatch.setattr(adapting, "FIRST_TRIAL", 1000)
    with counting() as grown:
        for _ in range(30):
            assert error(matrl_fn.sqrt(A), exact(A, 0.5)) <= 1e-5
    assert (grown["tuned"], grown["fallbacks"]) == (1, 1)
    assert [entry.schedule for entry in on_disk()] == [proven.schedule]


def run_until_timed(A, monkeypatch):
    """Returns how many calls took each route."""
    monkeypatch.setattr(adapting, "FULL_SEARCH_SECONDS", 0)
    with counting() as grown:
        for _ in range(150):
            X = matrl_fn.sqrt(A)
            if A.requires_grad:
                X.sum().backward()
    return grown["scheduled"], grown["direct"]


@pytest.mark.parametrize(("direct", "flips"), [(50.0, True), (95.0, False), (200.0, False)])
def test_ordinary_calls_correct_a_prediction(direct, flips, clock, monkeypatch):
    clock.update(direct=direct, schedule=100.0)
    calls = run_until_timed(batch(), monkeypatch)
    (entry,) = on_disk()
    assert entry.timed and (entry.direct, entry.speedup) == (flips, direct / 100)
    assert min(calls) == CALLS_EACH or flips


def test_a_runner_up_that_proves_faster_takes_over(clock, monkeypatch):
    matrl_fn.inv_sqrt(A := batch())
    predicted = on_disk()[0].schedule_seconds
    monkeypatch.setattr(price_list, "quote", repeatable.quoting(predicted))
    clock.update(direct=predicted, schedule=predicted / 2)
    scheduled, direct = run_until_timed(A, monkeypatch)
    assert direct >= adapting.FIRST_TRIAL and scheduled > 100


def test_a_slow_first_call_decides_nothing(clock, monkeypatch):
    clock.update(direct=200.0, schedule=1e5)
    matrl_fn.sqrt(A := batch())
    clock.update(schedule=100.0)
    run_until_timed(A, monkeypatch)
    assert on_disk()[0].speedup == 2


def test_a_route_that_is_far_behind_gets_no_trial(clock, monkeypatch):
    clock.update(direct=100.0, schedule=10.0)
    assert run_until_timed(batch(), monkeypatch) == (150, 0)


def test_a_trial_counts_the_backward_pass(clock, monkeypatch):
    monkeypatch.setattr(price_list, "quote", repeatable.quoting(150.0))
    clock.update({"direct": 100.0, "schedule": 60.0, "schedule backward": 90.0})
    scheduled, _ = run_until_timed(batch(2.0).requires_grad_(), monkeypatch)
    (entry,) = on_disk()
    assert scheduled and entry.direct and entry.schedule_seconds == 150


def test_lookup_mode_makes_no_trial_and_no_search(clock, monkeypatch):
    clock.update(direct=50.0, schedule=100.0)
    matrl_fn.sqrt(A := batch())
    before = on_disk()
    with matrl_fn.config(mode="lookup"), on_route("scheduled"):
        for _ in range(100):
            matrl_fn.sqrt(A)
    assert on_disk() == before
