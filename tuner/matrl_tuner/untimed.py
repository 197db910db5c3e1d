"""Schedules chosen with no timing and no real run."""

from dataclasses import replace

import torch

from matrl_schedules.backends.kernels import Kernels
from matrl_schedules.functions import Function
from matrl_schedules.schedule import MAX_STEPS, Schedule
from matrl_schedules.storage.entry import Entry, Envelope
from matrl_tuner import problems
from matrl_tuner.costs import cost_model
from matrl_tuner.paper.baselines import baselines
from matrl_tuner.problems import search_target
from matrl_tuner.search import mcts
from matrl_tuner.search.spectrum import Spectrum, spanning

# With no deadline, so that the result is the same on every machine.
_ITERATIONS = 200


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


def covering(entry: Entry, envelope: Envelope, dtype: torch.dtype) -> Schedule:
    """The cheapest schedule at nominal prices, in double precision where `dtype` falls short.

    It has no deflation, whose small eigh would synchronise a GPU.
    """
    key, n = entry.key, min(entry.shape[1:])
    function = key.row
    target = search_target(function, key.tol - torch.finfo(getattr(torch, key.dtype)).eps / 2, n)
    for precision, kind in (("native", dtype), ("double", torch.float64)):
        epsilon = torch.finfo(kind).eps / 2
        env = problems.full(function, spanning(envelope), target, cost_model.nominal(n), epsilon)
        if best := mcts.search(replace(env, caution=problems.WARY), _ITERATIONS).best:
            return replace(env.schedule(best), precision=precision, kernels=Kernels.usual(n))
    raise ValueError(f"no schedule reaches tol={key.tol:g} here; loosen it or add damping")
