"""Misses, hits and modes."""

import logging
import threading

import pytest
import torch

import matrl_fn
from matrl_fn import _config
from matrl_fn._inputs.prepared import Prepared
from matrl_fn._inputs.request import request_for
from matrl_fn._routing import lookup, searching
from matrl_fn._routing.fingerprint import fingerprint_of
from matrl_schedules.functions import NAMES
from matrl_schedules.storage import builtin
from matrl_tuner import muon
from tests import truth
from tests.fn.routing.common import entries, on_disk, with_floor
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
    clock.update(direct=direct_seconds, schedule=1e3)
    A = truth.sample("sqrt")
    matrl_fn.sqrt(A)
    (entry,) = on_disk()
    assert entry.schedule is not None and entry.speedup == direct_seconds / 1e3
    _config.store().forget()
    with on_route(winner), counting() as grown:
        matrl_fn.sqrt(A)
    assert grown["hits"] == 1


def test_a_shape_too_small_for_any_schedule_is_stored_for_every_spectrum(clock):
    clock.update(direct=1e-3)
    with on_route("direct"), counting() as grown:
        for condition in (1.1, 10, 1e3):
            matrl_fn.sqrt(truth.sample("sqrt", condition=condition))
    assert (grown["tuned"], grown["hits"]) == (1, 2)


def test_a_full_key_stretches_its_nearest_entry(schedules_win, monkeypatch):
    monkeypatch.setattr(searching, "MAX_ENTRIES", 2)
    for condition in (1.2, 100):
        matrl_fn.sqrt(truth.sample("sqrt", condition=condition))
    A = truth.sample("sqrt", condition=5)
    with counting() as grown:
        for _ in range(2):
            assert error(matrl_fn.sqrt(A), exact(A, 0.5)) <= 1e-5
    assert (grown["tuned"], grown["misses"], grown["hits"]) == (0, 1, 1)
    narrow, wide = sorted(on_disk(), key=lambda entry: entry.fingerprint)
    request = request_for("sqrt", A)
    distance = wide.distance(fingerprint_of(Prepared(A, request), request))
    assert narrow.radius == 0.5 and distance < wide.radius < 1.2 * distance


def test_what_another_process_stored_meanwhile_is_not_searched_for(schedules_win):
    A = truth.sample("sqrt")
    matrl_fn.sqrt(A)
    _config.store().slots(on_disk()[0].key).clear()
    with on_route("scheduled"), counting() as grown:
        matrl_fn.sqrt(A)
    assert (grown["misses"], grown["tuned"]) == (1, 0) and len(on_disk()) == 1


def test_a_spectrum_that_cannot_be_found_teaches_nothing(cache, monkeypatch):
    def fail(*_):
        raise torch.linalg.LinAlgError("failed to converge")

    monkeypatch.setattr(torch.linalg, "eigvalsh", fail)
    A = truth.sample("sqrt")
    for mode in ("tune", "lookup"):
        with matrl_fn.config(mode=mode), on_route("direct"):
            assert error(matrl_fn.sqrt(A), exact(A, 0.5)) <= 1e-5
    assert not list(cache.glob("*.json")) and not entries()


@pytest.mark.usefixtures("with_budget")
def test_a_ladder_with_a_damaged_rung_is_searched_again(cache):
    G = torch.randn(20, 8)
    matrl_fn.orthogonalize(G)
    sorted(cache.glob("*.json"))[3].write_text("")
    _config.store().forget()
    with on_route("scheduled"), counting() as grown:
        matrl_fn.orthogonalize(G)
    assert grown["tuned"] == 1
    assert sorted(entry.fingerprint for entry in on_disk()) == [(rung,) for rung in range(6)]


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
        matrl_fn.sign(A[0])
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
    lookup.built_in.cache_clear()
    assert 1 <= grown["fallbacks"] <= 5


def test_every_built_in_schedule_converges_on_its_envelope():
    shipped = [entry for name in NAMES for entry in builtin.entries(name)]
    assert len(shipped) > 50
    for entry in shipped:
        points = torch.linspace(entry.envelope.low, entry.envelope.high, 999, dtype=torch.float64)
        (reached, *_), power = entry.schedule.simulate(points), entry.schedule.powers[0]
        allowed = 0.26 if entry.key.quality else entry.key.tol
        assert (reached / points**power - 1).abs().max() <= allowed


def test_config_nests_and_stays_in_its_thread(tmp_path):
    seen = []
    with matrl_fn.config(mode="direct", cache_dir=tmp_path), matrl_fn.config(budget=1):
        thread = threading.Thread(target=lambda: seen.append(_config.mode()))
        thread.start()
        thread.join()
        seen += [_config.mode(), _config.store().folder, _config.budget()]
    assert [*seen, _config.mode()] == ["tune", "direct", tmp_path, 1.0, "tune"]


def test_logging(caplog, schedules_win):
    searching._announce.cache_clear()
    with caplog.at_level(logging.INFO, "matrl_fn"):
        matrl_fn.sqrt(with_floor(1.0))
        matrl_fn.inv_sqrt(with_floor(1.0))
        matrl_fn.inv_sqrt(with_floor(0.05))
    first_words = [record.message.split()[0] for record in caplog.records]
    assert first_words == ["miss:", "matrl_fn", "tuned", "miss:", "tuned", "fallback:"]
    assert "matrl_fn.tune" in caplog.records[1].message


@pytest.mark.parametrize("why", ["direct mode", "an order with no schedules", "a plan"])
def test_calls_that_leave_the_cache_alone(why, cache, schedules_win):
    A = truth.sample("sqrt")
    plan = matrl_fn.plan("sqrt", A, schedule="newton_schulz")
    with matrl_fn.config(mode="direct" if why == "direct mode" else "tune"), counting() as grown:
        plan(A) if why == "a plan" else matrl_fn.root(A, 2 if why == "direct mode" else 5)
    assert grown["scheduled" if why == "a plan" else "direct"] == sum(grown.values()) == 1
    assert not cache.exists()


def test_a_broken_batch_neither_tunes_nor_is_recorded(cache):
    A = truth.sample("sqrt")
    A[0, 0, 0] = torch.nan
    for mode in ("tune", "lookup"):
        with matrl_fn.config(mode=mode), pytest.warns(RuntimeWarning, match="NaN"):
            matrl_fn.sqrt(A)
    assert not cache.exists()


def test_a_miss_does_not_wait_for_a_key_that_is_being_tuned(schedules_win):
    A = truth.sample("sqrt")
    matrl_fn.sqrt(A)
    with _config.store().lock(on_disk()[0].key), on_route("direct"), counting() as grown:
        matrl_fn.sqrt(truth.sample("sqrt", condition=1.2))
    assert (grown["misses"], grown["tuned"]) == (1, 0)


def test_a_stored_direct_route_outranks_a_built_in_schedule(torch_kernels):
    A = covariances()
    with on_route("direct"):
        for _ in range(2):
            matrl_fn.inv_sqrt(A)
    with _config.overriding(reproducible=True), on_route("scheduled"):
        matrl_fn.inv_sqrt(A)


@pytest.mark.usefixtures("with_budget")
def test_a_stored_ladder_outranks_the_built_in_one(monkeypatch):
    G = torch.randn(20, 8)
    matrl_fn.orthogonalize(G)
    monkeypatch.setattr(lookup, "built_in", None)
    with on_route("scheduled"):
        matrl_fn.orthogonalize(G)


@pytest.mark.usefixtures("with_budget")
def test_orthogonalize_does_not_wait_for_a_key_that_is_being_tuned(cache):
    G = torch.randn(20, 8)
    matrl_fn.orthogonalize(G)
    key = on_disk()[0].key
    for path in cache.glob("*.json"):
        path.unlink()
    _config.store().forget()
    with _config.store().lock(key), on_route("scheduled"), counting() as grown:
        matrl_fn.orthogonalize(G)
    assert not grown["tuned"]


def test_a_built_in_ladder_keeps_all_its_rungs():
    G = torch.randn(128, 64)
    request = request_for("orthogonalize", G)
    with matrl_fn.config(mode="lookup"):
        assert len(lookup.choose(Prepared(G, request), request).schedules) == 6


def test_a_key_that_has_settled_on_the_direct_route_still_notices_another_spectrum(schedules_win):
    singular, easy = with_floor(0.0), truth.sample("sqrt", 24, (4,), torch.float64, condition=1.2)
    for _ in range(40):
        matrl_fn.sqrt(singular)
    with counting() as grown:
        for _ in range(20):
            assert error(matrl_fn.sqrt(easy), exact(easy, 0.5)) <= 1e-11
    assert grown["misses"] == 1 and 13 <= grown["scheduled"] < 20
