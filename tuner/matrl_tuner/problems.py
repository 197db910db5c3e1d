"""Assembles environments: the library's own, and the paper's."""

import math

import numpy as np

from matrl_schedules.entry import Envelope
from matrl_schedules.functions import Function
from matrl_schedules.state import State
from matrl_tuner import outliers
from matrl_tuner.actions import DeflateAction, interval_actions
from matrl_tuner.baselines import baselines
from matrl_tuner.cost import CostModel
from matrl_tuner.environment import Action, Environment, Rollout
from matrl_tuner.minimax import Array
from matrl_tuner.paper_actions import paper_actions
from matrl_tuner.rollouts import interval_rollouts
from matrl_tuner.spectrum import Spectrum


def paper_rollouts(function: Function) -> list[Rollout]:
    return [baseline for baseline in baselines(function).values() if baseline.is_rollout]


def full(
    function: Function,
    spectrum: Spectrum,
    target: float,
    model: CostModel,
    epsilon: float,
) -> Environment:
    """Every action, on a widened envelope, with a forward error and a rounding estimate."""
    moves: list[Action] = [*interval_actions(), *paper_actions(function)]
    if not function.odd:
        moves += [DeflateAction(*choice) for choice in outliers.ranks(spectrum)]
    policies = interval_rollouts(function.family == "polar")
    return Environment(function, spectrum, target, model, moves, policies, epsilon)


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
        paper_rollouts(function),
        headroom=0.0,
        loss=residual,
        points=points,
    )
