"""The search exactly as the paper poses it. Only the benchmarks use this; tuning never does."""

import math

import numpy as np

from matrl_schedules.functions import Function
from matrl_schedules.steps.state import State
from matrl_schedules.storage.entry import Envelope
from matrl_tuner.costs.cost_model import CostModel
from matrl_tuner.paper.actions import paper_actions
from matrl_tuner.paper.baselines import baselines
from matrl_tuner.search.environment import Environment
from matrl_tuner.search.minimax import Array
from matrl_tuner.search.spectrum import Spectrum


def paper_prices(newton_over_schulz: float) -> CostModel:
    """The paper's prices for sign, in Newton-Schulz steps of two products each."""
    return CostModel({"product": 0.5, "inverse": newton_over_schulz})


def residual(function: Function, points: Array, state: State[Array]) -> float:
    """The paper's losses, made independent of scale."""
    if function.family == "root":
        return float(np.linalg.norm(state.x**function.p - points) / np.linalg.norm(points))
    assert state.m is not None
    return float(np.linalg.norm(state.m - 1)) / math.sqrt(len(points))


def as_in_paper(
    function: Function, eigenvalues: Array, target: float, model: CostModel
) -> Environment:
    """The paper's actions, rollouts and loss, on exactly these eigenvalues."""
    points = np.sort(np.abs(eigenvalues))
    envelope = Envelope(float(points[0]), float(points[-1]), bool(eigenvalues.min() < 0))
    return Environment(
        function,
        Spectrum(envelope, points[None]),
        target,
        model,
        paper_actions(function),
        [baseline for baseline in baselines(function).values() if baseline.is_rollout],
        headroom=0.0,
        loss=residual,
        points=points,
    )
