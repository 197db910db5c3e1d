"""Sign on a uniform spectrum, at the paper's prices, beside the paper's listings."""

from dataclasses import replace

import numpy as np

from benchmarks import common
from matrl_schedules import functions
from matrl_schedules.steps.paper import SignNewton, SignSchulz
from matrl_tuner.paper import reproduction
from matrl_tuner.paper.actions import PaperAction
from matrl_tuner.paper.baselines import baselines
from matrl_tuner.search import mcts

SIGN = functions.lookup("sign")
UNIFORM = np.concatenate([[1e-3], np.linspace(1e-3, 1, 499)])
LETTERS = {"sign_newton": "N", "sign_schulz": "S", "sign_quintic": "Q", "sign_halley": "H"}


def _listing(newton, schulz):
    return (*map(SignNewton, newton), *(SignSchulz(0.5, b) for b in schulz))


# The paper's valid listings, with what a Newton step cost there in Newton-Schulz steps.
LISTINGS = {
    "GPU, n=5000": (2.28, _listing([29.628], [0.099, 1.600, 1.427, 1.178, 1.025, 1.000])),
    "GPU, n=10000": (2.28, _listing([28.790, 0.239], [0.609, 1.107, 1.009, 1])),
    "CPU": (1.62, _listing([32.273, 0.255, 0.676], [0.962, 1.001, 1.000])),
    "double": (0.98, _listing([29.459, 0.290, 0.624, 0.947, 0.999, 0.999], [])),
}


def replay(steps, ratio):
    """The loss and the cost."""
    env = reproduction.as_in_paper(SIGN, UNIFORM, 1.0, reproduction.paper_prices(ratio))
    position = env.start()
    for step in steps:
        position = env.advance(position, step)
    return position.loss, env.model.cost(SIGN, steps, None, done=True)


def search(ratio, loss, newton_and_schulz_only=False):
    env = reproduction.as_in_paper(
        SIGN, UNIFORM, max(loss, 1e-15), reproduction.paper_prices(ratio)
    )
    if newton_and_schulz_only:
        policies = [baselines(SIGN)[name] for name in ("scaled_newton", "scaled_newton_schulz")]
        moves = [PaperAction(SignNewton), PaperAction(SignSchulz)]
        env = replace(env, moves=moves, policies=policies)
    return mcts.search(env, 800, seed=0).best.steps


def spelled(steps, ratio):
    return f"{''.join(LETTERS.get(s.name, '') for s in steps)}, {replay(steps, ratio)[1]:.2f}"


def main():
    with common.table(
        "adaptation",
        "listing",
        "Newton's cost",
        "loss",
        "paper's",
        "ours, N and S",
        "ours, all four",
    ) as row:
        for name, (ratio, steps) in LISTINGS.items():
            loss = replay(steps, ratio)[0]
            found = steps, search(ratio, loss, newton_and_schulz_only=True), search(ratio, loss)
            row(name, ratio, f"{loss:.0e}", *(spelled(each, ratio) for each in found))
