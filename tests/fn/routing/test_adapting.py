"""Widening, retiring, pausing and second timings."""

from dataclasses import replace
from unittest import mock

import pytest
import torch

import matrl_fn
from matrl_fn import _config
from matrl_fn._derivatives import route as derivatives
from matrl_fn._routing import adapting
from matrl_fn._scheduled import to_tolerance
from matrl_schedules.storage import format
from matrl_tuner import tuning
from tests import truth
from tests.fn.routing.common import entries, on_disk, with_floor
from tests.truth import counting, error, exact, on_route


def test_a_failing_schedule_is_widened(schedules_win):
    with counting() as grown:
        for low in [1.0, *[0.05] * 10, 1.0]:
            A = with_floor(low)
            assert error(matrl_fn.inv_sqrt(A), exact(A, -0.5)) <= 1e-11
    assert (grown["tuned"], grown["fallbacks"], grown["scheduled"]) == (2, 2, 10)
    assert [entry.widenings for entry in entries()] == [1]


def test_a_widening_that_finds_no_schedule_goes_direct_for_good(schedules_win, monkeypatch):
    monkeypatch.setattr(adapting, "REVIEWS", (5,))
    monkeypatch.setattr(adapting, "SECOND_SEARCH", 5)
    matrl_fn.sqrt(with_floor(0.5))
    for _ in range(3):
        matrl_fn.sqrt(with_floor(0.0))
    with on_route("direct"):
        for _ in range(8):
            matrl_fn.sqrt(with_floor(0.5))


def test_slow_drift_retunes_a_few_times(schedules_win):
    with counting() as grown:
        for condition in torch.logspace(0.5, 2.5, 300).tolist():
            matrl_fn.inv_sqrt(truth.sample("sqrt", 16, (4,), torch.float64, condition))
    assert grown["tuned"] <= 5 and grown["fallbacks"] < 6 and grown["scheduled"] > 290


def stored_after_widenings(widenings, batches=1):
    matrl_fn.inv_sqrt(torch.cat([with_floor(1.0) for _ in range(batches)]))
    (path,), (entry,) = _config.store().files(), on_disk()
    path.write_text(format.dump_entry(replace(entry, widenings=widenings)))
    _config.store().forget()


@pytest.mark.parametrize("widenings", [adapting.MAX_WIDENINGS - 1, adapting.MAX_WIDENINGS])
def test_after_its_last_widening_a_failing_schedule_is_retired(widenings, schedules_win):
    stored_after_widenings(widenings)
    with counting() as grown:
        for _ in range(4):
            A = with_floor(0.05)
            assert error(matrl_fn.inv_sqrt(A), exact(A, -0.5)) <= 1e-11
    retired, (entry,) = widenings == adapting.MAX_WIDENINGS, on_disk()
    assert (grown["fallbacks"], grown["tuned"]) == (2, not retired)
    assert (entry.direct, entry.widenings) == (retired, widenings + 1)


def one_hard_member():
    A = torch.cat([with_floor(1.0) for _ in range(4)])
    A[1] = with_floor(0.05)[0]
    return A


@pytest.mark.parametrize("widenings", [0, adapting.MAX_WIDENINGS])
def test_a_few_failing_members_are_tolerated_once_widening_is_over(widenings, schedules_win):
    stored_after_widenings(widenings, batches=4)
    with counting() as grown:
        for _ in range(6):
            matrl_fn.inv_sqrt(one_hard_member())
    assert (grown["scheduled"], grown["fallbacks"]) == (6, 6 if widenings else 2)


def test_failures_far_apart_are_forgiven(schedules_win):
    easy, hard = with_floor(1.0), with_floor(0.05)
    with counting() as grown:
        for A in (easy, hard, *[easy] * 90, hard, easy):
            matrl_fn.inv_sqrt(A)
    assert (grown["tuned"], grown["fallbacks"]) == (1, 2)


def test_a_neighbour_of_a_widened_entry_starts_out_wide(schedules_win):
    stored_after_widenings(2)
    matrl_fn.inv_sqrt(truth.sample("sqrt", 24, (4,), torch.float64, condition=300))
    assert sorted(entry.widenings for entry in on_disk()) == [1, 2]


def test_in_lookup_mode_a_failing_schedule_pauses_and_then_tries_again(schedules_win):
    stored_after_widenings(0)
    before = on_disk()
    with matrl_fn.config(mode="lookup"):
        with counting() as grown:
            for _ in range(20):
                matrl_fn.inv_sqrt(with_floor(0.05))
        assert 3 <= grown["fallbacks"] <= 4
        with counting() as grown:
            for _ in range(60):
                matrl_fn.inv_sqrt(with_floor(1.0))
    assert grown["direct"] and grown["scheduled"] and on_disk() == before


@pytest.mark.parametrize(
    ("first", "later", "flips"),
    [(0.5e3, 2e3, True), (2e3, 0.5e3, True), (0.9e3, 1.1e3, False), (1.1e3, 0.9e3, False)],
)
def test_only_a_clear_reversal_corrects_a_timing(first, later, flips, clock):
    clock.update(direct=first, schedule=1e3)
    A = truth.sample("sqrt")
    matrl_fn.sqrt(A)
    clock.update(direct=later)
    for _ in range(adapting.REVIEWS[0] - 1):
        matrl_fn.sqrt(A)
    (before,) = on_disk()
    matrl_fn.sqrt(A)
    (after,) = on_disk()
    assert before.direct == (first < 1e3)
    assert (after.direct != before.direct, after.retimings) == (flips, flips)
    # A confirmed entry keeps its count, so that its next review comes ten times later.
    assert _config.store().slots(after.key)[0].calls == (0 if flips else adapting.REVIEWS[0])


def test_an_entry_with_no_schedule_is_searched_once_more(schedules_win, monkeypatch):
    monkeypatch.setattr(adapting, "REVIEWS", (2, 4, 6))
    monkeypatch.setattr(adapting, "SECOND_SEARCH", 4)
    singular, easier = with_floor(0.0), with_floor(0.3)
    with counting() as grown:
        for _ in range(20):
            matrl_fn.sqrt(singular.float())
    assert grown["tuned"] == 2 and not grown["scheduled"]

    with on_route("direct"):
        for A in (singular, easier, easier, easier):
            matrl_fn.sqrt(A)
    with on_route("scheduled"):
        assert error(matrl_fn.sqrt(easier), exact(easier, 0.5)) <= 1e-11


@pytest.mark.parametrize("due", ["widening", "review"])
def test_nothing_waits_for_a_key_that_is_being_tuned(due, clock):
    clock.update(direct=2e3, schedule=1e3)
    A = with_floor(1.0)
    matrl_fn.inv_sqrt(A)
    clock.update(direct=1.0)
    (before,) = on_disk()
    (slot,) = _config.store().slots(before.key)
    slot.strikes, slot.calls = (2.0, 0) if due == "widening" else (0.0, adapting.REVIEWS[0] - 1)
    with (
        _config.store().lock(slot.entry.key),
        on_route("scheduled" if due == "review" else "direct"),
    ):
        matrl_fn.inv_sqrt(A)
    assert on_disk() == [before]


EXHAUSTION = [
    torch.OutOfMemoryError("CUDA out of memory"),
    RuntimeError("DefaultCPUAllocator: can't allocate memory: you tried to allocate 9 bytes"),
    MemoryError(),
]


@pytest.mark.parametrize("problem", EXHAUSTION, ids=["device", "host", "native"])
@pytest.mark.parametrize("where", ["schedule", "review", "backward"])
def test_the_direct_route_answers_when_memory_runs_out(where, problem, schedules_win, monkeypatch):
    A = truth.sample("sqrt").requires_grad_()
    expected = torch.autograd.grad(matrl_fn.sqrt(A).sum(), A)[0]
    owner, name = {
        "schedule": (to_tolerance, "scheduled"),
        "review": (tuning, "retime"),
        "backward": (derivatives, "by_iteration"),
    }[where]
    monkeypatch.setattr(adapting, "REVIEWS", (1,) if where == "review" else ())
    monkeypatch.setattr(owner, name, exhausted := mock.Mock(side_effect=problem))
    X = matrl_fn.sqrt(A)
    assert error(X, exact(A, 0.5)) <= 1e-5
    assert error(torch.autograd.grad(X.sum(), A)[0], expected.double()) <= 1e-4 and exhausted.called


def test_another_error_in_a_schedule_is_not_hidden(schedules_win, monkeypatch):
    A = truth.sample("sqrt")
    matrl_fn.sqrt(A)
    monkeypatch.setattr(to_tolerance, "scheduled", mock.Mock(side_effect=RuntimeError("a fault")))
    with pytest.raises(RuntimeError, match="a fault"):
        matrl_fn.sqrt(A)
