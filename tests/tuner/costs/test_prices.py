"""Prices, really measured."""

import pytest
import torch

from matrl_schedules.storage.entry import Key
from matrl_schedules.storage.prices import StoredPrices
from matrl_tuner.costs import cost_model, price_list, prices, timing


@pytest.mark.real_timings
@pytest.mark.parametrize("shape", [(5, 8, 8), (1, 300, 300), (2, 40, 10), (1, 10, 40)])
def test_every_kernel_gets_a_price(shape):
    model, _ = prices.measure(torch.zeros(shape), torch.float32)
    assert model.prices.keys() >= cost_model.nominal().prices.keys()
    assert all(0 < price < float("inf") for price in model.prices.values())


def quote(folder, shape, timed):
    sample = torch.empty(1).expand(shape)
    key = Key("sqrt", 2, "float32", 1e-5, 0, 0, 0, False, False, "cpu", 1, "2")
    direct = lambda S: timed.append(S.shape) or torch.linalg.eigh(S)  # noqa: E731
    return price_list.quote(StoredPrices(folder), key, sample, direct)


@pytest.mark.real_timings
@pytest.mark.parametrize("shape", [(1, 1, 1), (300, 20, 20), (2, 400, 400), (1, 9000, 3000)])
def test_prices_are_measured_once_on_a_small_stack_and_stored(shape, tmp_path, monkeypatch):
    timed = []
    first = quote(tmp_path, shape, timed)
    assert all(0 < price < float("inf") for price in first.model.prices.values())
    assert timed and max(size for *_, size in timed) <= 512
    monkeypatch.setattr(timing, "once", None)
    assert quote(tmp_path, shape, timed) == first
    twice = quote(tmp_path, (shape[0], 2 * shape[1], shape[2]), timed)
    assert twice.model.price("gram") == pytest.approx(2 * first.model.price("gram"))


@pytest.mark.real_timings
def test_large_sizes_grow_with_the_cube_and_damaged_prices_are_measured_again(tmp_path):
    timed = []
    small, large = (quote(tmp_path, (1, n, n), timed) for n in (4000, 8000))
    assert 7.9 < large.model.price("product") / small.model.price("product") <= 8
    assert large.direct_seconds > small.direct_seconds
    for path in StoredPrices(tmp_path).files():
        path.write_text("{")
    timed.clear()
    assert quote(tmp_path, (1, 4000, 4000), timed).direct_seconds > 0 and timed
