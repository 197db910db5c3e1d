"""Prices, really measured."""

import pytest
import torch

from matrl_tuner.costs import cost_model, prices


@pytest.mark.real_timings
@pytest.mark.parametrize("shape", [(5, 8, 8), (1, 300, 300), (2, 40, 10), (1, 10, 40)])
def test_every_kernel_gets_a_price(shape):
    model, _ = prices.measure(torch.zeros(shape), torch.float32)
    assert model.prices.keys() >= cost_model.nominal().prices.keys()
    assert all(0 < price < float("inf") for price in model.prices.values())
