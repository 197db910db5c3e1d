"""What the tree search gains for stable schedules, on a pretrained model's spectra."""

import torch

from benchmarks import common
from benchmarks.streams import STREAMS
from matrl_fn._plan import _stable_envelope, prepare_sample, request_for_sample
from matrl_schedules.stable import Quintic, StableSchedule
from matrl_tuner import problems
from matrl_tuner.costs import cost_model
from matrl_tuner.search import mcts, quintics
from matrl_tuner.search.stable import Open

NAMES = ["attention outputs", "normalised", "384 tokens", "short factors", "attention w", "symmetr"]
ITERATIONS, TOL = 300, 1e-5
NEWTON_SCHULZ = Quintic(15 / 8, -10 / 8, 3 / 8)


def steps_of(schedule):
    return len(schedule.polar) + len(schedule.coupled)


def by_newton_schulz(game, like):
    """The same quintic step throughout, on a spectrum scaled to end at 1."""
    stages = []
    low, high = game.start().interval
    for ratio in [low / high] + [(low / high) ** 0.5] * (like.coupled_order == 2):
        steps = []
        while not quintics.is_converged((ratio, 1.0), game.defect):
            ratio = NEWTON_SCHULZ.image(ratio, 2)
            steps.append(NEWTON_SCHULZ)
        stages.append(tuple(steps))
    return StableSchedule(like.function, like.opening, *stages, polished=like.polished)


def by_one_rule(game):
    """The opening that always serves, and then the best step for the usual ratio, each time."""
    opened = game.apply(game.start(), Open(game.openings[-1]), ())
    return game.rollouts(opened)[-1](opened).schedule


def main():
    columns = "input", "call", "envelope's condition", "Newton-Schulz", "one fitted step", "MCTS"
    with common.table("stable search", *columns) as row:
        for stream in (each for each in STREAMS if any(name in each.name for name in NAMES)):
            A = next(iter(stream.matrices()))
            request = request_for_sample(stream.fn, A, stream.options)
            envelope = _stable_envelope(prepare_sample(A, request), request)
            model, epsilon = cost_model.nominal(A.shape[-1]), torch.finfo(A.dtype).eps
            game = problems.stable_game(
                request.function, envelope, TOL, model, epsilon, model.of_stable
            )
            best = mcts.search(game, ITERATIONS).best.schedule
            fixed = by_one_rule(game)
            cells = (
                f"{steps_of(each)}, {game.price(each) / game.price(best):.2f}"
                for each in (by_newton_schulz(game, fixed), fixed, best)
            )
            call = f"{stream.fn} p={request.p}" if "p" in stream.options else stream.fn
            row(stream.name, call, f"{envelope.high / envelope.low:.0e}", *cells)
