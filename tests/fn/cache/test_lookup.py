"""Misses, hits and modes."""

import shutil

import numpy as np
import pytest
import torch

import matrl_fn
from matrl_schedules.functions import NAMES
from matrl_schedules.storage import builtin
from matrl_schedules.storage.store import Store
from matrl_tuner import muon
from tests import truth
from tests.fn.cache.common import on_disk
from tests.truth import counting, error, exact, on_route


@pytest.fixture
def with_budget():
    with matrl_fn.config(budget=1):
        yield


def test_one_entry_serves_other_draws_and_scales(schedules_win):
    with counting() as grown:
        for scale in (1.0, 1e-3, 1e12):
            matrl_fn.sqrt(truth.sample("sqrt") * scale)
    assert grown == {
        "misses": 1,
        "tuned": 1,
        "hits": 2,
        "scheduled": 3,
        "direct": 0,
        "fallbacks": 0,
    }


def test_what_changes_the_key(schedules_win):
    A = truth.sample("sqrt")
    with counting() as grown:
        matrl_fn.sqrt(A)
        matrl_fn.root(A, 2)
        matrl_fn.sqrt(A, tol=1e-3)
        matrl_fn.sqrt(A.double())
        matrl_fn.sqrt(truth.sample("sqrt", 30))
        matrl_fn.sqrt(truth.sample("sqrt", condition=1.5))
    assert (grown["misses"], grown["hits"]) == (5, 1)


@pytest.mark.parametrize(
    ("direct_seconds", "winner"), [(1.2e3, "scheduled"), (1.02e3, "direct"), (0.5e3, "direct")]
)
def test_a_schedule_is_stored_only_if_it_clearly_wins_the_race(direct_seconds, winner, clock):
    clock.direct, clock.schedule, clock.torch_seconds = direct_seconds, 1e3, 1.0
    A = truth.sample("sqrt")
    with matrl_fn.config(budget=1):
        matrl_fn.sqrt(A)
    (entry,) = on_disk()
    assert entry.schedule is not None and entry.speedup == direct_seconds / 1e3
    truth.forget()
    with on_route(winner), counting() as grown:
        matrl_fn.sqrt(A)
    assert grown["hits"] == 1


def test_a_spectrum_that_cannot_be_found_teaches_nothing(
    cache, monkeypatch, schedules_win, torch_kernels
):
    def fail(*_):
        raise torch.linalg.LinAlgError("failed to converge")

    monkeypatch.setattr(torch.linalg, "eigvalsh", fail)
    A = truth.sample("sqrt")
    for mode in ("tune", "lookup"):
        with matrl_fn.config(mode=mode), on_route("direct"):
            assert error(matrl_fn.sqrt(A), exact(A, 0.5)) <= 1e-5
    assert not list(cache.glob("*.json"))


@pytest.mark.usefixtures("with_budget")
def test_orthogonalize_takes_a_built_in_ladder_when_its_search_fails(monkeypatch):
    monkeypatch.setattr(muon, "tune", lambda *_: 1 / 0)
    with on_route("scheduled"), counting() as grown:
        for _ in range(2):
            matrl_fn.orthogonalize(torch.randn(20, 8))
    assert (grown["misses"], grown["hits"]) == (1, 1) and not on_disk()


def covariances(batch=64, n=32):
    X = torch.randn(batch, n, 2 * n)
    return X @ X.mT


def test_lookup_mode_uses_built_in_schedules_and_records_the_miss(cache, torch_kernels):
    A = covariances()
    with matrl_fn.config(mode="lookup"), counting() as grown:
        assert error(matrl_fn.inv_sqrt(A), exact(A, -0.5)) <= 1e-5
        matrl_fn.inv_sqrt(A)
        matrl_fn.sign(A[:8])
    assert grown == {
        "misses": 3,
        "tuned": 0,
        "hits": 0,
        "scheduled": 2,
        "direct": 1,
        "fallbacks": 0,
    }
    assert [path.name[:5] for path in cache.iterdir()] == ["miss-"] * 2


def test_built_in_schedules_are_checked_and_rest_when_they_fail(torch_kernels):
    values = torch.linalg.eigvalsh(covariances().double())
    values[:, 0] *= 0.01
    A = truth.with_spectrum(values, torch.float64)
    with matrl_fn.config(mode="lookup"), counting() as grown:
        for _ in range(20):
            assert error(matrl_fn.inv_sqrt(A), exact(A, -0.5)) <= 1e-11
    assert grown["fallbacks"] == 1


def test_every_built_in_schedule_converges_on_its_envelope():
    shipped = [entry for name in NAMES for entry in builtin.entries(name)]
    shipped = [entry for entry in shipped if entry.key.device != builtin.ON_ACCELERATOR]
    assert len(shipped) > 40 and all(len(e.schedules) == 6 for e in shipped if e.key.quality)
    for entry in shipped:
        points = torch.linspace(entry.envelope.low, entry.envelope.high, 999, dtype=torch.float64)
        (reached, *_), power = entry.schedule.simulate(points), entry.schedule.powers[0]
        allowed = 0.26 if entry.key.quality else entry.key.tol
        assert (reached / points**power - 1).abs().max() <= allowed


def test_so_does_every_one_for_an_accelerator():
    shipped = [entry for name in NAMES for entry in builtin.entries(name)]
    shipped = [entry for entry in shipped if entry.key.device == builtin.ON_ACCELERATOR]
    assert len(shipped) > 40
    for entry in shipped:
        schedule, points = (
            entry.schedule,
            np.geomspace(entry.envelope.low, entry.envelope.high, 999),
        )
        stages = [(schedule.polar, 2, points ** (1 + schedule.function.odd))]
        stages += [(schedule.coupled, schedule.coupled_order, points**0.5)] * bool(schedule.coupled)
        for steps, order, m in stages:
            for step in steps:
                m = step.image(m, order)
            assert np.abs(m**0.5 - 1).max() <= (0.14 if entry.key.quality else entry.key.tol)
        assert schedule.keeps_sign


@pytest.mark.parametrize("why", ["direct mode", "an order with no schedules", "a plan"])
def test_calls_that_leave_the_cache_alone(why, cache, schedules_win):
    A = truth.sample("sqrt")
    plan = matrl_fn.plan("sqrt", A, schedule="newton_schulz")
    with matrl_fn.config(mode="direct" if why == "direct mode" else "tune"), counting() as grown:
        plan(A) if why == "a plan" else matrl_fn.root(A, 2 if why == "direct mode" else 5)
    assert grown["scheduled" if why == "a plan" else "direct"] == sum(grown.values()) == 1
    assert not cache.exists()


def test_a_broken_batch_neither_tunes_nor_is_recorded(cache, schedules_win):
    A = truth.sample("sqrt")
    A[0, 0, 0] = torch.nan
    for mode in ("tune", "lookup"):
        with matrl_fn.config(mode=mode), pytest.warns(RuntimeWarning, match="NaN"):
            matrl_fn.sqrt(A)
    assert not cache.exists()


def test_a_miss_does_not_wait_for_a_key_that_is_being_tuned(schedules_win, cache):
    A = truth.sample("sqrt")
    matrl_fn.sqrt(A)
    with Store(cache).lock(on_disk()[0].key), on_route("direct"), counting() as grown:
        matrl_fn.sqrt(truth.sample("sqrt", condition=1.2))
    assert (grown["misses"], grown["tuned"]) == (1, 0)


def test_a_stored_direct_route_outranks_a_built_in_schedule(torch_kernels):
    A = covariances()
    with on_route("direct"):
        for _ in range(2):
            matrl_fn.inv_sqrt(A)
    torch.use_deterministic_algorithms(True)
    try:
        with on_route("scheduled"):
            matrl_fn.inv_sqrt(A)
    finally:
        torch.use_deterministic_algorithms(False)


@pytest.mark.usefixtures("with_budget")
def test_orthogonalize_does_not_wait_for_a_key_that_is_being_tuned(cache):
    G = torch.randn(20, 8)
    matrl_fn.orthogonalize(G)
    key = on_disk()[0].key
    for path in cache.glob("*.json"):
        path.unlink()
    truth.forget()
    with Store(cache).lock(key), on_route("scheduled"), counting() as grown:
        matrl_fn.orthogonalize(G)
    assert not grown["tuned"]


@pytest.mark.usefixtures("with_budget")
def test_a_stored_ladder_is_one_entry_and_outranks_the_built_in_one():
    matrl_fn.orthogonalize(G := torch.randn(20, 8))
    truth.forget()
    found, (entry,) = matrl_fn.explain("orthogonalize", G), on_disk()
    assert "built-in" not in found.reason and "rung 6" in str(found) and not entry.fingerprint


def test_muon_never_searches_by_itself(schedules_win, cache):
    with on_route("scheduled"), counting() as grown:
        for _ in range(40):
            matrl_fn.orthogonalize(torch.randn(40, 20))
    assert (grown["misses"], grown["tuned"]) == (1, 0) and not cache.exists()


def test_a_small_call_never_touches_the_cache_and_keeps_its_bits(cache, clock):
    clock.direct = 1e3
    A = truth.sample("sqrt", 3, (), torch.float64)
    first = matrl_fn.sqrt(A)
    with matrl_fn.config(budget=1), counting() as grown:
        assert all(torch.equal(matrl_fn.sqrt(A), first) for _ in range(2000))
    assert grown["direct"] == sum(grown.values()) and not cache.exists()


@pytest.mark.parametrize("mode", ["tune", "lookup"])
@pytest.mark.parametrize(
    "call",
    [
        lambda A, drift: matrl_fn.power(A, 0.3 + drift),
        lambda A, drift: matrl_fn.root(A, 3 + drift),
        lambda A, drift: matrl_fn.sqrt(A, tol=1e-4 * (1 + drift)),
        lambda A, drift: matrl_fn.inv(A, damping=0.1 + drift, rtol=1e-3 * (1 + drift)),
        lambda A, drift: matrl_fn.orthogonalize(A, quality=1 + drift),
    ],
    ids=["exponent", "p", "tol", "damping and rtol", "quality"],
)
def test_an_option_that_moves_makes_few_files(call, mode, cache, schedules_win):
    A = truth.sample("sqrt")
    with matrl_fn.config(mode=mode):
        for step in range(30):
            call(A, 1e-3 * step)
    assert len(list(cache.glob("*.json"))) <= 2


def test_a_key_has_at_most_twelve_entries(schedules_win):
    with matrl_fn.config(budget=0):
        for damping in torch.logspace(-7, 3, 8).tolist():
            for condition in (1.05, 1.5, 5, 100):
                A = truth.sample("sqrt", 6, condition=condition)
                assert error(matrl_fn.inv(A, damping=damping), exact(A, -1, damping)) <= 1e-5
    assert len(on_disk()) == 12


def test_what_another_process_stored_meanwhile_is_not_searched_for(schedules_win, cache, tmp_path):
    A = truth.sample("sqrt")
    with matrl_fn.config(cache_dir=tmp_path / "other"):
        matrl_fn.sqrt(A)
    assert matrl_fn.explain("sqrt", A).route == "direct"
    shutil.copytree(tmp_path / "other", cache)
    with on_route("scheduled"), counting() as grown:
        matrl_fn.sqrt(A)
    assert (grown["misses"], grown["tuned"]) == (1, 0) and len(on_disk()) == 1
