"""Series and Newton's iterations, from matrl_schedules/general/, and how their results are judged.

Truncation is bounded in advance. Rounding is estimated from norms, cautiously, and a member for
which that is too much is computed again from entries that differ in their last bit. It stands if
the two results agree.
"""

import torch
from torch import Tensor

from matrl_fn._answer import Answer
from matrl_fn._inputs.autocast import without_autocast
from matrl_fn._inputs.dtypes import TRAITS
from matrl_fn._inputs.prepared import Prepared
from matrl_fn._inputs.source import Hints
from matrl_fn._inputs.stacks import as_stack, marked
from matrl_fn._methods import protocol
from matrl_fn._methods.protocol import Attempt, Bound, Kind, Method
from matrl_schedules.backends.constants import Stream, gaussian_rows
from matrl_schedules.backends.hermitian import frobenius
from matrl_schedules.backends.native_direct import plain_layout
from matrl_schedules.general import in_lanes, on_torch
from matrl_schedules.general.algorithms import Task
from matrl_schedules.precision import doubled

_CODE = -5
_SHARE_OF_TOL = 0.25
_DOUBLE_EPSILON = TRAITS[torch.float64].epsilon
# For single-precision input in the lanes' float64. Thousands of times this are still within tol.
_SHORT_TRUNCATION = 2.0**-32
# A complex eigenvalue this many epsilons of its angle below the negative axis counts as on it.
CUT_EPSILONS = 16


def _bind(kind: Kind) -> Bound:
    request, n, work = kind.request, kind.size, TRAITS[kind.work]
    has_lanes = kind.reach is not None and n <= kind.reach.general
    runner = in_lanes.run if has_lanes else on_torch.run
    exact = Task(
        request.name,
        request.exponent,
        kind.shape[-2] // n - 1,
        n,
        _DOUBLE_EPSILON,
        _DOUBLE_EPSILON / 2,
        _SHARE_OF_TOL * work.default_tol,
        CUT_EPSILONS * work.epsilon * kind.dtype.is_complex,
    )
    if work.epsilon == _DOUBLE_EPSILON:
        quick = exact
    elif has_lanes:
        quick = exact._replace(truncation=_SHORT_TRUNCATION, is_quick=True)
    else:
        quick = exact._replace(rounding=work.epsilon, truncation=work.epsilon / 2, is_quick=True)

    def run(given: Prepared) -> Attempt:
        A, task = given.tensor, exact if given.in_double else quick
        with without_autocast(A):
            A = plain_layout(A) if has_lanes and A.dtype is kind.work else as_stack(A)
            X, doubtful = runner(task, doubled(A) if given.in_double else A)
            if not doubtful:
                return Attempt(Answer([X]))
            own, first = (as_stack(T)[torch.as_tensor(doubtful, device=T.device)] for T in (A, X))
            second, _ = runner(task, _nudged(doubled(own) if task.rounding < work.epsilon else own))
            declined = [doubtful[i] for i in marked(~_agree(first, second, task.most_error))]
        again = task is not exact
        return Attempt(Answer([X]), declined, Hints(in_double=True), again=again)

    return Bound(run, "native lanes ({})" if has_lanes else "torch")


def _nudged(A: Tensor) -> Tensor:
    """Each entry moves up or down by a rounding. Zeros stay, and so do the features' units."""
    across, down = (gaussian_rows(2, X.real[:1], Stream.CHECK) for X in (A, A.mT))
    signs = (down[:, :1].mT + across[:, 1:]).sign()
    return A * (1 + torch.finfo(A.dtype).eps * signs)


def _agree(first: Tensor, second: Tensor, most_error: float) -> Tensor:
    unit = second.abs().amax((1, 2), keepdim=True).clamp(min=torch.finfo(second.dtype).tiny)
    return frobenius((first - second) / unit) <= most_error * frobenius(second / unit)


METHOD = Method("iteration", _CODE, _bind, protocol.no_derivative)
