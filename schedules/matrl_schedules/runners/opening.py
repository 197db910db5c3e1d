"""Opens a stable schedule: damps the input, factors it, and tests its lowest eigenvalue.

All of its Cholesky factors come from one call, since a device takes far longer to start a
factorisation than to add a matrix to it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from matrl_schedules.backends import lapack
from matrl_schedules.backends.hermitian import diagonal, frobenius
from matrl_schedules.functions import Function
from matrl_schedules.stable import Opening

# Where each matrix stands in the stack of a "raised" opening. The floors follow them.
_PLAIN, _LOWERED, _RAISED = range(3)
# An inverse cannot give a raise back, and a damping near the raise would be lost in it. So it first
# tries this share of the raise, but no fewer than so many epsilons.
_LESSER_SHARE, _LEAST_EPSILONS = 0.25, 1.5
# A squared pivot up to this many roundings stands for an eigenvalue near zero. Of so many of those,
# some lie above zero, where eigh errs as much as a raise does.
_SMALL_PIVOT, _MANY = 100, 8


class Floor(NamedTuple):
    """A test that A + diag(damping * d + own * units + rms * size) is positive definite.

    d is the call's damping, and `size` the damped rms eigenvalue. `units` is A's diagonal, scaled
    to a mean of about `size`, so that each feature is judged by its own variance. With
    `by_top`, `own` and `rms` are multiplied by size / mean(diag A). That puts |A|_F^2 / trace(A) in
    the place of `size`, which is near the largest eigenvalue and never above it. A floor that is
    `for_few` comes last, and excuses a member that has many eigenvalues near zero.
    """

    damping: float = 0.0
    own: float = 0.0
    rms: float = 0.0
    by_top: bool = False
    for_few: bool = False


class Problem(NamedTuple):
    """Hermitian or, for polar, tall matrices, whose norms are far from overflow and underflow.

    `damping` is a number or a column. `epsilon` is that of the precision that they came in.
    """

    matrices: Tensor
    damping: float | Tensor
    epsilon: float
    floors: Sequence[Floor] = ()

    @property
    def is_damped(self) -> bool:
        return isinstance(self.damping, Tensor) or self.damping > 0

    @property
    def rounding(self) -> float:
        """One rounding of the Frobenius norm, in units of the rms eigenvalue."""
        return self.epsilon * self.matrices.shape[-1] ** 0.5


class Opened(NamedTuple):
    """`start` is the damped matrix over `size`, or that matrix's upper Cholesky factor.

    `size` is (batch, 1). `raised` is what was added to each diagonal, before that division.
    If there are `findings`, a member fails where `refuses(*findings)` is True anywhere in its row.
    They are kept apart so that a caller can judge them on the host, which launches nothing.
    """

    start: Tensor
    size: Tensor
    raised: Tensor | None = None
    findings: Sequence[Tensor] = ()
    refuses: Callable[..., Tensor] = Tensor.bool


def rms(A: Tensor) -> Tensor:
    """A column with each member's root-mean-square eigenvalue or singular value."""
    return frobenius(A)[:, None] * A.shape[-1] ** -0.5


def raises_evenly(function: Function) -> bool:
    """A root gives an even raise back. An inverse cannot, so it spares its small features."""
    return max(function.powers) > 0


def factor_count(opening: Opening, function: Function) -> int:
    """How many matrices it factors, beside the floors."""
    return {"none": 0, "cholesky": 1, "raised": 3 if raises_evenly(function) else 4}[opening]


def open_with(opening: Opening, function: Function, problem: Problem) -> Opened:
    A, floors = problem.matrices, problem.floors
    if opening == "raised" and function.inverts and not problem.is_damped:
        opening = "cholesky"  # since a member with no factor is singular
    damped = factor_count(opening, function) or 1
    stack = A.expand(damped + len(floors), *A.shape).clone(memory_format=torch.contiguous_format)
    diagonals = diagonal(stack).real
    if problem.is_damped:
        diagonals[:damped].add_(problem.damping)
    size = rms(stack[_PLAIN])

    units = size
    needs_units = (opening == "raised" and not raises_evenly(function)) or any(
        f.own for f in floors
    )
    if needs_units or any(floor.by_top for floor in floors):
        over_mean = size / diagonals[_PLAIN].mean(-1, keepdim=True)
        units = diagonal(A).real * over_mean if needs_units else size
    for own, (*shares, by_top, _) in zip(diagonals[damped:], floors, strict=True):
        if shares[0]:
            own.add_(problem.damping, alpha=shares[0])
        for share, amount in zip(shares[1:], (units, size), strict=True):
            if share and by_top:
                own.addcmul_(amount, over_mean, value=share)
            elif share:
                own.add_(amount, alpha=share)

    if opening == "none":
        findings = [_factors(stack[damped:])[1]] if floors else []
        return Opened(stack[_PLAIN] / size[..., None], size, findings=findings)
    if opening == "cholesky":
        factors, infos = _factors(stack)
        return Opened(factors[_PLAIN] * size[..., None].rsqrt(), size, findings=[infos])

    # A factor that one rounding of the diagonal would undo has a pivot that is mere luck.
    diagonals[_LOWERED].mul_(1 - problem.epsilon)
    rounding = problem.rounding
    lesser = min(max(_LESSER_SHARE * rounding, _LEAST_EPSILONS * problem.epsilon), rounding)
    amounts = [size * rounding] if raises_evenly(function) else [units * lesser, units * rounding]
    for own, amount in zip(diagonals[_RAISED:damped], amounts, strict=True):
        own.add_(amount)
    factors, infos = _factors(stack)
    failed, R, amount = infos != 0, factors[damped - 1], amounts[-1]
    if len(amounts) > 1:
        amount = torch.where(failed[:, _RAISED, None], amount, amounts[0])
        R = torch.where(failed[:, _RAISED, None, None], R, factors[_RAISED])
    is_raised = failed[:, _LOWERED, None]
    R = torch.where(is_raised[..., None], R, factors[_PLAIN]).mul_(size[..., None].rsqrt())
    # The highest raise has a factor whenever a lower one has, so it speaks for all.
    raised, infos = amount * is_raised, infos[:, damped - 1 :]
    if floors and floors[-1].for_few:
        refuses = functools.partial(_fails_unless_many, rounding=rounding)
        return Opened(R, size, raised, [infos, diagonal(R).real], refuses)
    return Opened(R, size, raised, [infos])


def _fails_unless_many(infos: Tensor, pivots: Tensor, *, rounding: float) -> Tensor:
    """For each test of the opening. `pivots` is the diagonal of the raised and scaled factor."""
    is_few = (pivots.square() <= _SMALL_PIVOT * rounding).sum(1, keepdim=True) < _MANY
    return torch.cat([infos[:, :-1] != 0, (infos[:, -1:] != 0) & is_few], 1)


def _factors(stack: Tensor) -> tuple[Tensor, Tensor]:
    factors, infos = torch.linalg.cholesky_ex(lapack.factorable(stack), upper=True)
    return factors.to(stack.device), infos.to(stack.device).mT
