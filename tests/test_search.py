"""The search, on spectra alone."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch

from benchmarks.paper import adaptation
from matrl_schedules import functions
from matrl_tuner import cost, distributions, mcts, problems, spectrum
from tests import repeatable


@pytest.mark.parametrize("name", adaptation.LISTINGS)
def test_no_dearer_than_the_papers_listing_at_its_loss(name):
    ratio, steps = adaptation.LISTINGS[name]
    loss, price = adaptation.replay(steps, ratio)
    assert loss < 1e-5
    for restricted in (True, False):
        found = adaptation.replay(adaptation.search(ratio, loss, restricted), ratio)
        assert found[0] <= max(loss, 1e-15) and found[1] <= price + 1e-9


def test_more_newton_as_inverses_get_cheaper():
    counts = []
    for ratio in (2.28, 1.62, 0.98):
        names = [step.name for step in adaptation.search(ratio, 1e-6, True)]
        assert names == sorted(names), "Newton steps come first"
        counts.append(names.count("sign_newton"))
    assert 1 <= counts[0] <= counts[1] < counts[2]


def spiked_world():
    values = np.sort(1 + 1e3 * np.arange(1, 2001.0) ** -2.5)
    widened = spectrum.widen(values[None] / np.sqrt(np.mean(values**2)))
    return problems.full(functions.lookup("inv_sqrt"), widened, 3e-6, cost.nominal(2000), 6e-8)


@pytest.mark.parametrize("settings", [mcts.PAPER, mcts.TUNED])
def test_the_search_is_seeded_and_finds_deflation(settings):
    world = spiked_world()
    first, second = (mcts.search(world, 200, 3, settings) for _ in range(2))
    assert world.schedule(first.best) == world.schedule(second.best)
    assert first.best.deflation is not None
    assert first.cost < 0.6 * mcts.search(world, 0).cost
    assert first.history == sorted(first.history, reverse=True)


def test_uncoupled_states_offer_only_uncoupled_steps_and_the_coupling():
    world = problems.as_in_paper(functions.lookup("sqrt"), adaptation.UNIFORM, 1e-6, cost.nominal())

    def offered(position):
        return {action.kind.name: action for action in world.actions(position)}

    start = world.start()
    assert set(offered(start)) == {"denman_beavers", "sqrt_schulz", "coupled_visser", "visser"}
    uncoupled = world.apply(start, offered(start)["visser"], (0.5, 0.5))
    assert set(offered(uncoupled)) == {"visser", "coupling"}
    assert world.rollouts(uncoupled)[0](uncoupled).steps[1].name == "coupling"


@dataclass(frozen=True)
class Dial:
    def parameters(self):
        return (3, mcts.CONTINUOUS)


class Safe:
    """One move, best at option 2 and value 0.9."""

    def start(self):
        return ()

    def actions(self, state):
        return [Dial()]

    def apply(self, state, action, values):
        return values

    def is_done(self, state):
        return bool(state)

    def rollouts(self, state):
        return []

    def cost(self, state):
        return 3 - state[0] + abs(state[1] - 0.9)


def test_the_search_knows_nothing_of_matrices():
    assert mcts.search(Safe(), 300).best == pytest.approx((2, 0.9), abs=0.02)


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [
        ("wishart", 1e-3, 0.75),
        ("wishart-unif", 1e-3, 0.75),
        ("uniform", -1, 1),
        ("erdos-renyi", 0, 1.12),
        ("covariance", 0.087, 2.9),
    ],
)
def test_distributions_have_their_limiting_spectrum(name, low, high):
    A = distributions.DISTRIBUTIONS[name](400, torch.Generator().manual_seed(0))
    values = torch.linalg.eigvalsh(A)
    assert (values[0], values[-1]) == pytest.approx((low, high), rel=0.1, abs=1e-9)


def test_quartic_hessian_plain_and_rotated():
    plain, rotated = (
        distributions.DISTRIBUTIONS[name](50, torch.Generator().manual_seed(0))
        for name in ("quartic", "quartic-rotated")
    )
    assert plain.norm() == pytest.approx(1) and plain.min() < 0
    assert torch.allclose(torch.linalg.eigvalsh(rotated), plain.diagonal().sort()[0])


def test_cifar10_loader(tmp_path):
    records = np.random.default_rng(0).integers(0, 256, (6, 3073), dtype=np.uint8)
    with pytest.raises(ValueError, match="binary version"):
        distributions.read_cifar10(tmp_path)
    records[:4].tofile(tmp_path / "data_batch_1.bin")
    records[4:].tofile(tmp_path / "data_batch_2.bin")
    moments = records[:, 1:].T.astype(float) @ records[:, 1:]
    expected = moments / np.linalg.norm(moments) + 1e-3 * np.eye(3072)
    assert np.allclose(distributions.cifar10(tmp_path, torch.Generator()), expected)
    records.ravel()[:-1].tofile(tmp_path / "data_batch_2.bin")
    with pytest.raises(ValueError, match=r"data_batch_2\.bin is not a whole number"):
        distributions.read_cifar10(tmp_path)


@pytest.mark.parametrize("shape", [(5, 8, 8), (1, 300, 300), (2, 40, 10), (1, 10, 40)])
def test_every_kernel_gets_a_price(shape, monkeypatch):
    monkeypatch.undo()
    model, _ = repeatable.measure_prices(torch.zeros(shape), torch.float32)
    assert model.prices.keys() >= cost.nominal().prices.keys()
    assert all(0 < price < float("inf") for price in model.prices.values())
