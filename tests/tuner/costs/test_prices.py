"""Prices, really measured."""

import math

import pytest
import torch

from matrl_schedules.storage.entry import Key
from matrl_schedules.storage.prices import StoredPrices
from matrl_tuner.costs import cost_model
from matrl_tuner.costs.price_list import PriceList
from matrl_tuner.costs.timing import Clock

KEY = Key("sqrt", 2, "float32", 1e-5, 0, 0, 0, False, False, "cpu", 1, "2")


def quote(folder, shape, timed, clock=None):
    """The model for schedules, and the direct route's time."""
    sample, prices = torch.empty(1).expand(shape), PriceList(StoredPrices(folder), KEY, clock)
    model, _ = prices.schedules(sample)

    def direct(S):
        timed.append(S.shape)
        torch.linalg.eigh(S)

    return model, prices.direct(sample, model, direct, by_band=False)


@pytest.mark.parametrize("native", ["0", "1"])
@pytest.mark.parametrize("shape", [(1, 1, 1), (300, 20, 20), (2, 400, 400), (1, 9000, 3000)])
def test_prices_are_measured_once_on_a_small_stack_and_stored(shape, native, tmp_path, monkeypatch):
    monkeypatch.setenv("MATRL_FN_NATIVE", native)
    timed = []
    first = model, _ = quote(tmp_path, shape, timed, Clock())
    optional = {"qr", "divide", "another cholesky"}  # for deflation, and for stable schedules
    assert model.prices.keys() >= cost_model.nominal().prices.keys() - optional
    assert all(0 < price < math.inf for price in model.prices.values())
    assert timed and max(size for *_, size in timed) <= 512
    assert quote(tmp_path, shape, timed) == first
    twice, _ = quote(tmp_path, (shape[0], 2 * shape[1], shape[2]), timed)
    assert twice.price("gram") == pytest.approx(2 * model.price("gram"))


def test_large_sizes_grow_with_the_cube_and_damaged_prices_are_measured_again(tmp_path):
    timed = []
    small, large = (quote(tmp_path, (1, n, n), timed, Clock()) for n in (4000, 8000))
    assert 7.9 < large[0].price("product") / small[0].price("product") <= 8
    assert large[1] > small[1]
    for path in StoredPrices(tmp_path).files():
        path.write_text("{")
    timed.clear()
    assert quote(tmp_path, (1, 4000, 4000), timed, Clock())[1] > 0 and timed
