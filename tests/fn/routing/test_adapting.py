"""Widening, retiring, pausing and second timings."""

from dataclasses import replace
from unittest import mock

import pytest
import torch

import matrl_fn
from matrl_fn import _config
from matrl_fn._derivatives import route as derivatives
from matrl_fn._routing import adapting
from matrl_fn._routing.trial import CALLS_EACH
from matrl_fn._scheduled import to_tolerance
from matrl_schedules.storage import format
from matrl_tuner import problems
from matrl_tuner import quick as quick_tuning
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


def test_a_widening_that_finds_no_schedule_goes_direct(schedules_win):
    matrl_fn.sqrt(with_floor(0.5))
    for _ in range(2):
        matrl_fn.sqrt(with_floor(0.0))
    with on_route("direct"):
        matrl_fn.sqrt(with_floor(0.5))


def test_a_failure_inside_the_envelope_is_put_down_to_rounding(schedules_win, monkeypatch):
    A = with_floor(0.5)
    matrl_fn.inv_sqrt(A)
    monkeypatch.setattr(problems, "for_runs", posed := mock.Mock(wraps=problems.for_runs))
    monkeypatch.setattr(to_tolerance, "scheduled", mock.Mock(side_effect=torch.linalg.LinAlgError))
    for _ in range(2):
        matrl_fn.inv_sqrt(A)
    assert posed.call_args.args[-1] > 1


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
    assert (grown["fallbacks"], grown["tuned"]) == (3 if retired else 2, not retired)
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
    [(0.5e3, 2e3, True), (2e3, 0.5e3, True), (1e3, 1.05e3, False), (1.1e3, 0.95e3, False)],
)
def test_only_a_clear_reversal_corrects_a_full_timing(first, later, flips, clock):
    clock.update(direct=first, schedule=1e3)
    A = truth.sample("sqrt")
    matrl_fn.sqrt(A)
    (before,) = on_disk()
    clock.update(direct=later)
    with on_route("direct" if first <= 1e3 else "scheduled"):
        for _ in range(adapting.FIRST_RETRIAL - 1):
            matrl_fn.sqrt(A)
    with counting() as grown:
        for _ in range(300):
            matrl_fn.sqrt(A)
    (after,) = on_disk()
    assert (after.direct != before.direct, after.retimings) == (flips, flips)
    assert flips or min(grown["direct"], grown["scheduled"]) == CALLS_EACH


def test_an_entry_with_no_schedule_is_searched_again_as_it_is_used(quick, clock):
    singular, easier = (torch.cat([with_floor(low) for _ in range(30)]) for low in (0.0, 0.3))
    clock.update(direct=0.1, schedule=0.02)
    with on_route("direct"):
        for _ in range(15):
            matrl_fn.sqrt(singular)
    for _ in range(60):
        matrl_fn.sqrt(easier)
    with on_route("scheduled"):
        assert error(matrl_fn.sqrt(easier), exact(easier, 0.5)) <= 1e-11


def test_a_widening_does_not_wait_for_a_key_that_is_being_tuned(schedules_win):
    matrl_fn.inv_sqrt(with_floor(1.0))
    (before,) = on_disk()
    with _config.store().lock(before.key), counting() as grown:
        for _ in range(3):
            matrl_fn.inv_sqrt(with_floor(0.05))
    assert on_disk() == [before] and not grown["tuned"]


def test_a_widening_that_breaks_down_is_not_tried_again(schedules_win, monkeypatch, caplog):
    matrl_fn.inv_sqrt(with_floor(1.0))
    monkeypatch.setattr(quick_tuning, "tune", lambda *_: 1 / 0)
    for _ in range(10):
        A = with_floor(0.05)
        assert error(matrl_fn.inv_sqrt(A), exact(A, -0.5)) <= 1e-11
    assert caplog.text.count("tuning failed") == 1


EXHAUSTION = [
    torch.OutOfMemoryError("CUDA out of memory"),
    RuntimeError("DefaultCPUAllocator: can't allocate memory: you tried to allocate 9 bytes"),
    MemoryError(),
]


@pytest.mark.parametrize("problem", EXHAUSTION, ids=["device", "host", "native"])
@pytest.mark.parametrize("where", ["schedule", "upkeep", "backward"])
def test_the_direct_route_answers_when_memory_runs_out(where, problem, schedules_win, monkeypatch):
    A = truth.sample("sqrt").requires_grad_()
    expected = torch.autograd.grad(matrl_fn.sqrt(A).sum(), A)[0]
    owner, name = {
        "schedule": (to_tolerance, "scheduled"),
        "upkeep": (adapting, "_look_again"),
        "backward": (derivatives, "by_iteration"),
    }[where]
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
