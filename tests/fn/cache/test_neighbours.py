"""A miss tries the entry of a like call."""

import pytest
import torch

import matrl_fn
from matrl_fn._cache import key
from tests import truth
from tests.fn.cache.common import on_disk, recorded_misses
from tests.native.common import threads
from tests.truth import counting, error, exact, on_route

pytestmark = pytest.mark.usefixtures("schedules_win")
both_modes = pytest.mark.parametrize("mode", ["tune", "lookup"])


def call(count=256, n=12, damping=1e-3, grad=False, condition=10.0):
    A = truth.sample("sqrt", n, (count,), condition=condition).requires_grad_(grad)
    with counting() as grown:
        assert error(matrl_fn.inv_sqrt(A, damping=damping), exact(A, -0.5, damping)) <= 1e-5
    return grown


def tuned(**options):
    call(**options)
    truth.forget()
    return on_disk()


@both_modes
@pytest.mark.parametrize(
    "change",
    [{"count": 257}, {"count": 1}, {"n": 17}, {"n": 9}, {"damping": 0.03}, {"damping": 0.0}],
    ids=str,
)
def test_another_batch_size_or_damping(change, mode):
    before = tuned()
    with matrl_fn.config(mode=mode), on_route("scheduled"):
        assert (call(**change)["hits"], call(**change)["tuned"]) == (1, 0)
    assert on_disk() == before and not recorded_misses()


@both_modes
def test_another_thread_count_and_torch_release(mode, monkeypatch):
    with threads(1):
        tuned()
    monkeypatch.setattr(key, "TORCH_VERSION", "9.0.0")
    with threads(2), matrl_fn.config(mode=mode), on_route("scheduled"):
        assert call()["hits"] == 1


@both_modes
@pytest.mark.parametrize("tuned_with_grad", [True, False])
def test_another_need_for_a_gradient(tuned_with_grad, mode):
    """A schedule that only just won without a backward pass would lose with one."""
    tuned(grad=tuned_with_grad)
    with matrl_fn.config(mode=mode):
        grown = call(grad=not tuned_with_grad)
    searches = mode == "tune" and not tuned_with_grad
    assert (grown["hits"], grown["tuned"]) == (not searches, searches)
    assert grown["scheduled"] == (tuned_with_grad or searches)


@pytest.mark.parametrize("change", [{"n": 40}, {"condition": 1.3}, {"damping": 0.0}], ids=str)
def test_what_is_too_unlike_is_a_miss(change):
    tuned(condition=1e3, damping=0.05)
    assert call(**{"condition": 1e3, "damping": 0.05} | change)["tuned"] == 1


def test_the_nearest_lends():
    with matrl_fn.config(budget=1):
        envelopes = [{e.shape[1]: e.envelope for e in tuned(n=n)}[n] for n in (8, 20)]
    found = str(matrl_fn.explain("inv_sqrt", truth.sample("sqrt", 15, (256,)), damping=1e-3))
    assert [str(envelope) in found for envelope in envelopes] == [False, True]


def harder():
    values = truth.spread(12, batch=(300,))
    values[:, -1] = 5e-3
    return truth.with_spectrum(values)


def test_a_borrowed_schedule_that_fails_gives_way_to_a_search():
    tuned()
    with counting() as grown:
        for A in (harder(), harder()):
            assert error(matrl_fn.inv_sqrt(A, damping=1e-3), exact(A, -0.5, 1e-3)) <= 1e-5
    assert (grown["fallbacks"], grown["tuned"], grown["scheduled"]) == (1, 1, 1)
    assert [entry.widenings for entry in on_disk()] == [0, 0]


def test_in_lookup_mode_that_is_recorded_as_a_miss():
    tuned()
    with matrl_fn.config(mode="lookup"):
        matrl_fn.inv_sqrt(harder(), damping=1e-3)
    assert len(recorded_misses()) == 1


def test_a_borrowed_entry_claims_no_file_from_another_process(cache):
    tuned()
    call(count=257)
    with matrl_fn.config(cache_dir=f"{cache}/.", budget=1):
        call(count=257, condition=1.3)
    for _ in range(2):
        matrl_fn.inv_sqrt(harder(), damping=1e-3)
    assert len(on_disk()) == 3


def test_other_hardware_lends_nothing(monkeypatch):
    tuned()
    monkeypatch.setattr(key.hardware, "device_model", lambda device: "cpu other")
    assert call()["tuned"] == 1


def test_an_entry_that_cannot_be_read_lends_nothing(cache):
    tuned()
    (path,) = cache.glob("*.json")
    path.write_text('{"format": 2, "entry": []}')
    with torch.no_grad():
        assert call(count=257)["tuned"] == 1
