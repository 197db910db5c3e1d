"""Leaves to torch the few float64 members whose rounding decides a batch's worst error.

Where the tolerance is out of reach, the promise is relative to torch's error. On a few members,
either solver could be unlucky. `hard_below` is the inverse of the magnification from which rounding
may exceed the tolerance, and 0 where it cannot.
"""

import torch
from torch import Tensor

from matrl_fn._direct import decompose
from matrl_fn._direct.decompose import Eigen
from matrl_fn._inputs.damping import Damping
from matrl_fn._inputs.dtypes import TRAITS
from matrl_fn._inputs.request import Request
from matrl_schedules.backends import native

# The promise allows this factor over torch's error.
_LUCK = 4
# Over this many equally hard members, the worst errors of two sound solvers agree within that.
_ENOUGH_TO_AVERAGE = 8
# Up to this size a member has so few roundings that luck counts for more, so it takes this many.
_TINY, _ENOUGH_WHEN_TINY = 12, 32
# An eigenvalue errs by up to this many epsilons of the largest.
_SOLVER_EPSILONS = 16
# The lowest one errs by up to this many half epsilons, which a power multiplies by its exponent.
_LOWEST_ERRS_BY = 12


def threshold(request: Request, dtype: torch.dtype) -> float:
    """The call's `hard_below`."""
    if dtype != torch.float64:
        return 0.0
    reach = min(TRAITS[dtype].epsilon / 2 / request.tol, 1.0)
    family, power = request.function.family, min(request.function.powers)
    if family == "exp":
        return 2 * _SOLVER_EPSILONS * reach
    if power >= 1:
        # The condition plays no part, but a high power magnifies all rounding.
        return float(2 * _SOLVER_EPSILONS * power * reach > 1)
    if family == "log":
        return min(_LOWEST_ERRS_BY * reach, 1.0)
    reach = min(reach * max(1.0, _LOWEST_ERRS_BY * abs(power)), 1.0)
    return reach ** (1 / (1 - power)) if power > 0 else reach


def might_be_all(A: Tensor, request: Request, hard_below: float) -> bool:
    """Whether `redone` could do a whole batch again. exp is so seldom hard that it is tried."""
    return bool(hard_below) and len(A) < _ENOUGH_TO_AVERAGE and request.function.family != "exp"


def redone(A: Tensor, found: Eigen, request: Request, damping: Damping, hard_below: float) -> Eigen:
    """What the native eigh `found`, with the hardest members by torch's if they are few."""
    if not hard_below:
        return found
    f = request.function.scalars[-1]
    # The condition alone does not say where log and exp are hard.
    if f.kind not in ("log", "exp") and found.least_ratio >= hard_below:
        return found
    values = found.values + damping.on_host if f.kind == "log" and damping.most else found.values
    enough = _ENOUGH_TO_AVERAGE if A.shape[-1] > _TINY else _ENOUGH_WHEN_TINY
    ranked = native.hardest(values, f, enough)
    # Members that are singular to working precision are all equally hard.
    like_worst = _LUCK * max(ranked[0][0], torch.finfo(torch.float64).eps)
    if sum(ease <= like_worst for ease, _ in ranked) == enough:
        return found
    # Should torch be lucky on the worst, one that is somewhat easier decides.
    members = [member for ease, member in ranked if ease < min(_LUCK * like_worst, hard_below)]
    if not members:
        return found
    # A slice is far quicker than a list, and there is often just one.
    chosen = members if members[1:] else slice(members[0], members[0] + 1)
    found.values[chosen], found.rows[chosen], least = decompose.on_torch(A[chosen])
    return found._replace(least_ratio=min(found.least_ratio, least))
