"""The search, on spectra alone."""

from dataclasses import dataclass

import numpy as np
import pytest

from matrl_schedules import functions
from matrl_tuner import problems
from matrl_tuner.costs import cost_model
from matrl_tuner.search import mcts, spectrum


def spiked_environment():
    values = np.sort(1 + 1e3 * np.arange(1, 2001.0) ** -2.5)
    widened = spectrum.widen(values[None] / np.sqrt(np.mean(values**2)))
    return problems.full(
        functions.lookup("inv_sqrt"), widened, 3e-6, cost_model.nominal(2000), 6e-8
    )


def test_the_search_is_seeded_and_finds_deflation():
    env = spiked_environment()
    first, second = (mcts.search(env, 200, 3) for _ in range(2))
    assert env.schedule(first.best) == env.schedule(second.best)
    assert first.best.deflation is not None
    assert first.cost < 0.6 * mcts.search(env, 0).cost


@dataclass(frozen=True)
class Dial:
    def parameters(self):
        return (3, mcts.CONTINUOUS)


class Safe:
    """One move, best at option 2 and value 0.9."""

    step_cost = 0.1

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


def test_a_neighbours_schedule_gives_most_of_the_gain_at_once():
    env = spiked_environment()
    found = mcts.search(env, 200)
    hint = problems.moves_like(env, env.schedule(found.best))
    hinted, plain = (mcts.Search(env, hint=each).found.cost for each in (hint, ()))
    assert hinted - found.cost < 0.25 * (plain - found.cost)
