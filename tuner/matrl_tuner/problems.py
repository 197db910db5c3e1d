"""Poses the problem that a search solves."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch

from matrl_schedules.checks.bounds import EXACT_UP_TO, PROBE_MARGIN
from matrl_schedules.functions import Function
from matrl_schedules.schedule import Schedule
from matrl_schedules.stable import Opening, StableSchedule
from matrl_schedules.steps import Polynomial, Rational, Restart
from matrl_schedules.storage.entry import AnySchedule, Envelope
from matrl_tuner.costs.cost_model import CostModel
from matrl_tuner.paper.actions import paper_actions
from matrl_tuner.search import outliers, reach, stable
from matrl_tuner.search.actions import (
    POLE_COUNTS,
    DeflateAction,
    PolynomialAction,
    RationalAction,
    RestartAction,
    interval_actions,
)
from matrl_tuner.search.environment import Action, Environment
from matrl_tuner.search.mcts import CENTRE, Move
from matrl_tuner.search.rollouts import interval_rollouts
from matrl_tuner.search.spectrum import Spectrum

# The factor on the estimate of rounding where no real run will catch a fragile schedule.
WARY = 3.0
# The check's bound is typically this many times the error itself.
_CHECK_SLACK = 1.5
# The check also needs a residual whose norm is well below 1/2, whatever the tolerance.
_MAX_RESIDUAL_NORM = 0.04
# An inverse root is polished up to this size. In a larger matrix the steps' rounding averages out.
_POLISHED_UP_TO = 256
# That is not so on the longest schedules, if this many eigenvalues or more share the top.
_FLAT_FROM = 50


def search_target(function: Function, tol: float, n: int) -> float:
    """The error to aim for, so that the check passes with room to spare."""
    margin = 1.0 if n <= EXACT_UP_TO else PROBE_MARGIN
    return min(tol / (_CHECK_SLACK * margin), _MAX_RESIDUAL_NORM / (function.p * math.sqrt(n)))


def full(
    function: Function,
    spectrum: Spectrum,
    target: float,
    model: CostModel,
    epsilon: float,
) -> Environment:
    """Every action, on a widened envelope, with a forward error and a rounding estimate."""
    ranks = [] if function.odd or not model.price("qr") else outliers.ranks(spectrum)
    moves: list[Action] = [DeflateAction(*choice) for choice in ranks]
    moves += [*interval_actions(), *paper_actions(function)]
    policies = interval_rollouts(gram_form=function.family == "polar")
    return Environment(function, spectrum, target, model, moves, policies, epsilon)


def for_runs(
    function: Function,
    spectrum: Spectrum,
    tol: float,
    model: CostModel,
    dtype: torch.dtype,
    caution: float = 1.0,
) -> Environment:
    """For a schedule that must pass its check at `tol`, with arithmetic in `dtype`."""
    target = search_target(function, tol, spectrum.size)
    env = full(function, spectrum, target, model, torch.finfo(dtype).eps / 2)
    # Sign's rounding gathers at the smallest eigenvalues, where the check is least sharp.
    return replace(env, caution=caution * (WARY if function.family == "sign" else 1.0))


def stable_game(
    function: Function,
    envelope: Envelope,
    tol: float,
    model: CostModel,
    epsilon: float,
    price: Callable[[StableSchedule], float],
    *,
    may_couple: bool = False,
    highest: float = 1.0,
) -> stable.Game:
    """`epsilon` is the input's. With `may_couple`, a root may do without a Cholesky factor.

    `highest` is the sample's greatest eigenvalue over its rms, or else that of the flattest.
    """
    openings: list[Opening] = ["none"]
    n, needs_raise = model.size, reach.is_rounding(envelope.low, model.size, epsilon)
    if not function.odd:
        factored: list[Opening] = ["raised"] if needs_raise else ["cholesky", "raised"]
        openings = openings * (may_couple and not needs_raise) + factored
    is_flat = _FLAT_FROM * highest**2 <= n
    polished = function.inverts and (n <= _POLISHED_UP_TO or (needs_raise and is_flat))
    defect, step_cost = search_target(function, tol, n), model.price("product")
    return stable.Game(function, envelope, defect, openings, price, step_cost, polished=polished)


def moves_like(env: Environment, schedule: AnySchedule | None) -> list[Move]:
    """The moves that open as a schedule for another spectrum does. A rollout finishes them."""
    moves: list[Move] = []
    if not isinstance(schedule, Schedule):
        return moves
    deflations = [action for action in env.moves if isinstance(action, DeflateAction)]
    if schedule.deflation is not None and deflations:
        rank = schedule.deflation.rank
        moves.append((min(deflations, key=lambda action: abs(action.rank - rank)), (0, CENTRE)))
    for step in schedule.steps:
        if isinstance(step, Rational) and len(step.poles) in POLE_COUNTS:
            moves.append((RationalAction(), (POLE_COUNTS.index(len(step.poles)), CENTRE, CENTRE)))
        elif isinstance(step, Restart):
            moves.append((RestartAction(), ()))
        elif isinstance(step, Polynomial) and step is not schedule.steps[-1]:
            moves.append((PolynomialAction(step.degree), (CENTRE,)))
        else:
            break
    return moves
