"""Misses, hits, modes, widening and second timings."""

import logging
import threading
from dataclasses import replace

import pytest
import torch

import matrl_fn
from matrl_fn import _config, _routing
from matrl_schedules import builtin
from matrl_tuner import timing, tuning
from tests import truth
from tests.truth import counting, error, exact, on_route


def entries():
    return [slot.entry for slots in _config.store()._slots.values() for slot in slots]


def with_floor(low):
    values = 1 + torch.rand(4, 24).double()
    values[:, 0] = low
    return truth.with_spectrum(values, torch.float64)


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
        matrl_fn.sqrt(truth.sample("sqrt", 24))
        matrl_fn.sqrt(truth.sample("sqrt", condition=1.5))
    assert (grown["misses"], grown["hits"]) == (5, 1)


def test_a_failing_schedule_is_widened(schedules_win):
    with counting() as grown:
        for low in [1.0, *[0.05] * 10, 1.0]:
            A = with_floor(low)
            assert error(matrl_fn.inv_sqrt(A), exact(A, -0.5)) <= 1e-11
    assert (grown["tuned"], grown["fallbacks"], grown["scheduled"]) == (2, 2, 10)
    assert [entry.widenings for entry in entries()] == [1]


def test_a_schedule_that_cannot_be_widened_is_retired(schedules_win):
    matrl_fn.sqrt(with_floor(0.5))
    for _ in range(3):
        matrl_fn.sqrt(with_floor(0.0))
    with on_route("direct"):
        matrl_fn.sqrt(with_floor(0.0))


def test_slow_drift_retunes_a_few_times(schedules_win):
    with counting() as grown:
        for condition in torch.logspace(0.5, 2.5, 300).tolist():
            matrl_fn.inv_sqrt(truth.sample("sqrt", 16, (4,), torch.float64, condition))
    assert grown["tuned"] <= 5 and grown["fallbacks"] < 6 and grown["scheduled"] > 290


@pytest.mark.parametrize("winner", ["direct", "scheduled"])
def test_the_faster_route_is_stored(winner, monkeypatch):
    least = timing.least

    def rigged(work, *arguments, **options):
        seconds = least(work, *arguments, **options)
        if set(work) == {0}:
            return {0: 1e3 if winner == "scheduled" else 1e-9}
        return seconds | ({-1: 1e3} if -1 in work else {})

    monkeypatch.setattr(timing, "least", rigged)
    A = truth.sample("sqrt")
    matrl_fn.sqrt(A)
    _config.store().forget()
    with on_route(winner), counting() as grown:
        matrl_fn.sqrt(A)
    assert grown["hits"] == 1


def test_a_noisy_timing_is_corrected_later(monkeypatch):
    tune = tuning.tune

    def unlucky(job):
        return tuning.Tuned(replace(tune(replace(job, insist=True)).entry, direct=True))

    monkeypatch.setattr(tuning, "tune", unlucky)
    A = truth.sample("sqrt")
    with on_route("direct"):
        matrl_fn.sqrt(A)
    monkeypatch.setattr(timing, "least", lambda *_: {"direct": 2.0, "schedule": 1.0})
    for _ in range(200):
        matrl_fn.sqrt(A)
    _config.store().forget()
    with on_route("scheduled"):
        matrl_fn.sqrt(A)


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
    _routing.built_in.cache_clear()
    assert 1 <= grown["fallbacks"] <= 5


def test_every_built_in_schedule_converges_on_its_envelope():
    assert len(builtin.entries()) > 50
    for entry in builtin.entries():
        points = torch.linspace(entry.envelope.low, entry.envelope.high, 999, dtype=torch.float64)
        (reached, *_), power = entry.schedule.simulate(points), entry.schedule.powers[0]
        allowed = 0.26 if entry.key.function == "orthogonalize" else entry.key.tol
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
    _routing._announce.cache_clear()
    with caplog.at_level(logging.INFO, "matrl_fn"):
        matrl_fn.sqrt(with_floor(1.0))
        matrl_fn.inv_sqrt(with_floor(1.0))
        matrl_fn.inv_sqrt(with_floor(0.05))
    first_words = [record.message.split()[0] for record in caplog.records]
    assert first_words == ["miss:", "matrl_fn", "tuned", "miss:", "tuned", "fallback:"]
    assert "matrl_fn.tune" in caplog.records[1].message
