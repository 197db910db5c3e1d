"""Poses the problem that a search solves."""

import math

from matrl_schedules.checks.bounds import EXACT_UP_TO, PROBE_MARGIN
from matrl_schedules.functions import Function
from matrl_tuner.costs.cost_model import CostModel
from matrl_tuner.paper.actions import paper_actions
from matrl_tuner.search import outliers
from matrl_tuner.search.actions import DeflateAction, interval_actions
from matrl_tuner.search.environment import Action, Environment
from matrl_tuner.search.rollouts import interval_rollouts
from matrl_tuner.search.spectrum import Spectrum

# The factor on the estimate of rounding where no real run will catch a fragile schedule.
WARY = 3.0
# The check's bound is typically this many times the error itself.
_CHECK_SLACK = 1.5
# The check also needs a residual whose norm is well below 1/2, whatever the tolerance.
_MAX_RESIDUAL_NORM = 0.04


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
    moves: list[Action] = [*interval_actions(), *paper_actions(function)]
    if not function.odd:
        moves += [DeflateAction(*choice) for choice in outliers.ranks(spectrum)]
    policies = interval_rollouts(gram_form=function.family == "polar")
    return Environment(function, spectrum, target, model, moves, policies, epsilon)
