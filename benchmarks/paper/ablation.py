"""What the tree adds over simpler searches with the same actions, in the same time."""

import itertools
import math
import random
import statistics
import time

import numpy as np
from matplotlib.figure import Figure

from benchmarks import common
from matrl_schedules import functions
from matrl_tuner import problems
from matrl_tuner.costs import cost_model
from matrl_tuner.search import mcts, minimax, spectrum

N, SEEDS, SECONDS = 2048, 2, [0.02, 0.05, 0.1, 0.2, 0.4]
MOVES_A_CHOICE = 15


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


# Each search yields the costs of the schedules that it finds, for ever.


def random_search(env, seed, _):
    """A few random moves, then a rollout."""
    rng = random.Random(seed)
    yield mcts.Search(env).found.cost
    while True:
        position = env.start()
        for _ in range(rng.randint(1, 4)):
            if position is not None and not env.is_done(position):
                position = _random_move(env, position, rng)
        yield _finish(env, position, rng)


def greedy_search(env, seed, _):
    """Commits to the move whose rollout is best, and starts again at the end."""
    rng = random.Random(seed)
    yield mcts.Search(env).found.cost
    while True:
        position = env.start()
        while position is not None and not env.is_done(position):
            tried = []
            for _ in range(MOVES_A_CHOICE):
                after = _random_move(env, position, rng)
                tried.append((_finish(env, after, rng), after))
                yield tried[-1][0]
            position = min(tried, key=lambda pair: pair[0])[1]


def tree_search(env, seed, hint=()):
    search = mcts.Search(env, seed, hint)
    yield search.found.cost
    while True:
        yield search.run(1).cost


SEARCHES = {
    "random": random_search,
    "greedy": greedy_search,
    "MCTS": lambda env, seed, _: tree_search(env, seed),
    "MCTS, from a neighbour": lambda env, seed, hint: tree_search(env, seed, hint=hint),
}


def posed(function, values):
    values = np.sort(values) / np.sqrt(np.mean(values**2))
    prices = dict(cost_model.nominal(N).prices)  # a new model, which has priced nothing yet
    return problems.full(
        function, spectrum.widen(values[None]), 3e-6, cost_model.CostModel(prices, N), 1e-16
    )


def cases():
    rank = np.arange(1.0, N + 1)
    spectra = [
        1 + 1e3 * rank**-2.0,
        np.where(rank <= N / 4, 750 - 660 * 4 * rank / N, 1.0),
        np.where(rank == 1, 1e-3, 0.95 + 0.1 * rank / N),
        rank / N + 1e-3,
        1 / rank,
    ]
    calls = [functions.lookup(*call) for call in [("sqrt",), ("inv_sqrt",), ("root", 3), ("sign",)]]
    return itertools.product(calls, spectra)


def best_by_time(costs):
    """As in a new process, with no fit and no program remembered."""
    for cached in (minimax._unit_polynomial, minimax._unit_rational, cost_model._tally):
        cached.cache_clear()
    began, found = time.monotonic(), [next(costs)]
    for seconds in SECONDS:
        while time.monotonic() - began < seconds:
            found.append(next(costs))
        yield min(found)


def main():
    ratios = {name: [] for name in SEARCHES}
    for function, values in cases():
        reference = mcts.search(posed(function, values), 700).cost
        nearby = posed(function, values**0.9)
        hint = problems.moves_like(
            posed(function, values), nearby.schedule(mcts.search(nearby, 200).best)
        )
        for (name, search), seed in itertools.product(SEARCHES.items(), range(1, SEEDS + 1)):
            found = best_by_time(search(posed(function, values), seed, hint))
            ratios[name].append([cost / reference for cost in found])
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes, milliseconds = figure.subplots(), [round(1e3 * seconds) for seconds in SECONDS]
    with common.table("ablation", "search", *(f"{each} ms" for each in milliseconds)) as row:
        for name, runs in ratios.items():
            means = [statistics.geometric_mean(column) for column in zip(*runs, strict=True)]
            row(name, *(f"{mean:.2f}" for mean in means))
            axes.semilogx(milliseconds, means, "o-", label=name)
    axes.set(xlabel="search time, ms", ylabel="schedule's cost / that after a full search")
    axes.set_xticks(milliseconds, map(str, milliseconds))
    axes.minorticks_off()
    axes.legend()
    common.save(figure, "search.png")
