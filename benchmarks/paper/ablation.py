"""What the tree adds over simpler searches with the same actions and number of rollouts."""

import itertools
import math
import random
import statistics

import numpy as np

from benchmarks import common
from matrl_schedules import functions
from matrl_tuner import problems
from matrl_tuner.costs import cost_model
from matrl_tuner.paper import reproduction
from matrl_tuner.search import mcts, spectrum

BUDGET, SEEDS, N = 200, 5, 2048


def _finish(env, position, rng):
    if position is not None and not env.is_done(position):
        position = rng.choice(env.rollouts(position))(position)
    return math.inf if position is None else env.cost(position)


def _random_move(env, position, rng):
    action = rng.choice(env.actions(position))
    values = [
        rng.randrange(options) if options else rng.random() for options in action.parameters()
    ]
    return env.apply(position, action, values)


def best_rollout(env, seed):
    return mcts.search(env, 0).cost


def random_search(env, seed):
    """A few random moves, then a rollout."""
    rng, best = random.Random(seed), best_rollout(env, seed)
    for _ in range(BUDGET):
        position = env.start()
        for _ in range(rng.randint(1, 4)):
            if position is not None and not env.is_done(position):
                position = _random_move(env, position, rng)
        best = min(best, _finish(env, position, rng))
    return best


def greedy_search(env, seed):
    """Commits to the move whose rollout is best, a quarter of the budget at a time."""
    rng, best, position = random.Random(seed), best_rollout(env, seed), env.start()
    for _ in range(4):
        moves = [_random_move(env, position, rng) for _ in range(BUDGET // 4)]
        value, position = min(((_finish(env, p, rng), p) for p in moves), key=lambda pair: pair[0])
        best = min(best, value)
        if position is None or env.is_done(position):
            break
    return best


SEARCHES = {
    "greedy": greedy_search,
    "random": random_search,
    "MCTS, paper's settings": lambda env, seed: (
        mcts.search(env, BUDGET, seed, reproduction.HYPERPARAMETERS).cost
    ),
    "MCTS": lambda env, seed: mcts.search(env, BUDGET, seed).cost,
}


def environments():
    rank = np.arange(1.0, N + 1)
    spectra = {
        "images": 1 + 1e3 * rank**-2.0,
        "Wishart": np.where(rank <= N / 4, 750 - 660 * 4 * rank / N, 1.0),
        "Laplacian": np.where(rank == 1, 1e-3, 0.95 + 0.1 * rank / N),
        "even": rank / N + 1e-3,
        "power law": 1 / rank,
    }
    calls = [functions.lookup(*call) for call in [("sqrt",), ("inv_sqrt",), ("root", 3), ("sign",)]]
    for values, function in itertools.product(spectra.values(), calls):
        values = np.sort(values) / np.sqrt(np.mean(values**2))
        widened = spectrum.widen(values[None])
        yield "all actions", problems.full(function, widened, 3e-6, cost_model.nominal(N), 1e-16)
        yield (
            "paper's actions",
            reproduction.as_in_paper(function, values[::8], 1e-6, cost_model.nominal(N)),
        )


def main():
    ratios = {}
    for kind, env in environments():
        reference = best_rollout(env, 0)
        for name, search in SEARCHES.items():
            found = [search(env, seed) / reference for seed in range(SEEDS)]
            ratios.setdefault((kind, name), []).extend(found)
    common.header("actions", "search", "runs", "cost / best rollout's, geometric mean", "worst")
    for (kind, name), values in ratios.items():
        mean = statistics.geometric_mean(values)
        common.row(kind, name, len(values), f"{mean:.3f}", f"{max(values):.3f}")
