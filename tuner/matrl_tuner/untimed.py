"""Schedules chosen with no timing and no real run."""

from dataclasses import replace

import torch

from matrl_schedules.backends.kernels import Kernels
from matrl_schedules.functions import Function
from matrl_schedules.schedule import MAX_STEPS, Schedule
from matrl_schedules.stable import StableSchedule
from matrl_schedules.storage.entry import Entry, Envelope
from matrl_tuner import problems
from matrl_tuner.costs import cost_model
from matrl_tuner.costs.cost_model import CostModel
from matrl_tuner.paper.baselines import baselines
from matrl_tuner.problems import search_target
from matrl_tuner.search import mcts
from matrl_tuner.search.spectrum import Spectrum, spanning

# With no deadline, so that the result is the same on every machine.
_ITERATIONS = 200
# The steps of a stable schedule round too much to converge to a tolerance below so many epsilons.
_LEAST_EPSILONS = 16


def baseline(function: Function, name: str, spectrum: Spectrum, tol: float) -> Schedule:
    """The named iteration, repeated as often as this spectrum needs."""
    known = baselines(function)
    if name not in known:
        choices = ", ".join(map(repr, ["best", *known]))
        raise ValueError(f"{function.name} has no schedule {name!r}; choose from {choices}")
    target = search_target(function, tol, spectrum.size)
    env = problems.full(function, spectrum, target, cost_model.nominal(), epsilon=0.0)
    end = known[name](env, env.start())
    if end is None:
        raise ValueError(
            f"{name!r} does not reach tol={tol:g} on this spectrum in {MAX_STEPS} steps; "
            "loosen tol, add damping or choose another schedule"
        )
    return replace(env.schedule(end), kernels=Kernels.usual(spectrum.size))


def covering(entry: Entry, envelope: Envelope, dtype: torch.dtype) -> Schedule | None:
    """The cheapest schedule at nominal prices, in double precision where `dtype` falls short.

    It has no deflation, whose small eigh would synchronise a GPU.
    """
    function, n = entry.key.row, min(entry.shape[1:])
    target = search_target(function, _allowed(entry), n)
    for precision, kind in (("native", dtype), ("double", torch.float64)):
        epsilon = torch.finfo(kind).eps / 2
        env = problems.full(function, spanning(envelope), target, cost_model.nominal(n), epsilon)
        if best := mcts.search(replace(env, caution=problems.WARY), _ITERATIONS).best:
            return replace(env.schedule(best), precision=precision, kernels=Kernels.usual(n))
    return None


def stable(
    entry: Entry, envelope: Envelope, dtype: torch.dtype, model: CostModel | None = None
) -> StableSchedule | None:
    """The cheapest stable schedule at those prices, or else at nominal ones."""
    function, tol, epsilon = entry.key.row, _allowed(entry), torch.finfo(dtype).eps
    if not StableSchedule.serves(function) or tol < _LEAST_EPSILONS * epsilon:
        return None
    model = model or cost_model.nominal(min(entry.shape[1:]))
    game = problems.stable_game(function, envelope, tol, model, epsilon, model.of_stable)
    best = mcts.search(game, _ITERATIONS).best
    return None if best is None else best.schedule


def _allowed(entry: Entry) -> float:
    """What is left of the tolerance once a result is rounded."""
    return entry.key.tol - torch.finfo(getattr(torch, entry.key.dtype)).eps / 2
