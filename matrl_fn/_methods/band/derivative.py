"""The derivative on the band: that of w (B + s)^-1 along E is -w (B + s)^-1 E (B + s)^-1.

The direction is turned to the band's basis and back by the reduction's own reflectors. The poles
are fitted anew, to the function's slope. Every tensor is a stack of one matrix.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from matrl_fn._eigenvalues.judgement import tie_level
from matrl_fn._inputs.dtypes import TRAITS
from matrl_fn._inputs.request import Request
from matrl_fn._inputs.stacks import in_safe_range, safe_unit
from matrl_fn._methods.band import fractions
from matrl_fn._methods.band.reduction import Interval, Reduced
from matrl_schedules.backends import native
from matrl_schedules.backends.hermitian import diagonal, plus_adjoint
from matrl_schedules.backends.native import PartialFractions
from matrl_schedules.scalars import Scalar

# A derivative may err by 10 tol. The fit takes this share of tol, and magnified rounding this many.
_SHARE_OF_TOL, _TOLS_OF_ROUNDING = 0.25, 5
# Up to this condition, the slopes stay within float32's range, and take under 60 poles.
_MOST_CONDITION = 1e12
# Negative rounding is left as it is. That changes little if the shift is this many times as large.
_CLEARANCE = 4
# The lifted eigenvalue's own slope cancels, and its rounding does not. That is harmless if the next
# eigenvalue's slope is alike, which it is within this many dampings.
_MOST_GAP = 16
# Keeps the inverse at the lowest eigenvalue within range. It is divided out again.
_WEIGHT_OF_LOWEST = 2.0**-50


class State(NamedTuple):
    """f is applied to each eigenvalue of the band plus `shift`, which lies in [`low`, `high`].

    `lift` is the part of the shift that raised the lowest eigenvalue to zero.
    """

    reduced: Reduced
    low: float
    high: float
    shift: float
    lift: float

    @staticmethod
    def of(reduced: Reduced, interval: Interval, request: Request) -> "State | None":
        """None if the derivative must treat an eigenvalue apart, or could not meet its promise."""
        n, shift, lift = len(reduced.features), interval.shift, interval.lift
        low = min(interval.low, 0.0) if reduced.rows < n else interval.low
        if lift:
            gaps = tie_level(reduced.basis.dtype) * interval.high, _MOST_GAP * (shift - lift)
            tied, near = native.count_eigenvalues(reduced.band, [gap - lift for gap in gaps])
            if tied > 1 or near < 2:
                return None
        elif low < 0 and (request.clamp or shift < -_CLEARANCE * low):
            return None
        state = State(reduced, low + shift, interval.high + shift, shift, lift)
        most = min(
            _most_condition(f, request, reduced.basis.dtype) for f in request.function.scalars
        )
        return state if state.high <= most * state.low else None

    def write(self, out: Tensor) -> None:
        """Into one n x n matrix, which is the room that the operators have for it."""
        band, norm, unit, basis, _ = self.reduced
        numbers = band.new_tensor([self.reduced.rows, norm, unit, *self[1:]])
        # The band was computed in the matrix's own dtype, so it loses nothing here.
        parts = numbers.view(out.dtype), basis.flatten(), band.flatten().to(out.dtype)
        torch.cat(parts, out=out.view(-1)[: sum(map(len, parts))])

    @staticmethod
    def read(saved: Tensor) -> "State | None":
        """None from zeros, where nothing was written."""
        n, flat = saved.shape[-1], saved.reshape(-1)
        start = (2 + len(State._fields)) * torch.float64.itemsize // saved.itemsize
        rows, norm, unit, *others = flat[:start].clone().view(torch.float64).tolist()
        if not rows:
            return None
        end, width = start + native.module.basis_entries(n), native.module.BAND_WIDTH + 1
        band = flat[end : end + int(rows) * width].double().view(1, -1, width)
        return State(
            Reduced(band, norm, unit, flat[None, None, start:end], list(range(n))), *others
        )


def _most_condition(f: Scalar, request: Request, dtype: torch.dtype) -> float:
    """A positive power that is squared takes its rounding from its root, which is steeper at 0."""
    steeper = min(f.power, 1.0) - fractions.halved(f)[0].power
    if steeper <= 0:
        return _MOST_CONDITION
    room = math.log(_TOLS_OF_ROUNDING * request.tol / TRAITS[dtype].epsilon)
    return math.exp(min(room / steeper, math.log(_MOST_CONDITION)))


def along(state: State, E: Tensor, request: Request, index: int, *, adjoint: bool) -> Tensor | None:
    """Of result number `index`, along the symmetric part of E. None if no fit is good enough."""
    f, (reduced, low, high, shift, lift) = request.function.scalars[index], state
    part, squarings = fractions.halved(f)
    target = _SHARE_OF_TOL * min(request.tol, TRAITS[E.dtype].default_tol)
    target = max(target, TRAITS[E.dtype].epsilon)
    slope = fractions.slope(part, shift, low, high, target)
    if slope.error > max(target, request.tol):
        return None

    # The kernels flush denormal numbers, so they get a direction and a function of size about 1.
    unit = 1.0 if in_safe_range([native.norm(E)], 0.0) else float(safe_unit(E, 0.0))
    X = plus_adjoint(E if unit == 1 else E * unit, native.new_empty(E, E.shape))
    band = pad(reduced.band, (0, 0, 0, E.shape[-1] - reduced.rows))
    is_lifted = lift > 0 and not request.of_damping
    native.change_basis(X, reduced.rows, reduced.basis, to_band=True)
    if is_lifted and not adjoint:
        diagonal(X).sub_(_lowest_projector(band, lift, X).mul_(X).sum())
    native.solve_both_sides(band, slope.terms.shifts, slope.terms.weights, X)
    if squarings:
        terms = fractions.smooth(part, shift, low, high, target, squarings).terms
        _square(_of_band(band, fractions.rescaled(part, terms, 1 / high), X), X, squarings)
    if is_lifted and adjoint:
        X.sub_(_lowest_projector(band, lift, X).mul_(diagonal(X).sum()))
    native.change_basis(X, reduced.rows, reduced.basis, to_band=False)
    return _times_power_of_two(
        X, (f.power - 1) * math.log2(high * reduced.unit) - math.log2(2 * unit)
    )


def _of_band(band: Tensor, terms: PartialFractions, like: Tensor) -> Tensor:
    native.sum_inverses(band, terms, lower := torch.zeros_like(like))
    diagonal(lower).mul_(0.5)
    return plus_adjoint(lower)


def _lowest_projector(band: Tensor, lift: float, like: Tensor) -> Tensor:
    """v v^T, for the lowest eigenvalue's vector v, which outweighs all others in this inverse."""
    inverse = _of_band(band, PartialFractions(0.0, [lift], [_WEIGHT_OF_LOWEST]), like)
    return inverse.div_(diagonal(inverse).sum())


def _square(root: Tensor, change: Tensor, times: int) -> None:
    """The product rule: as R becomes R R, its `change` C becomes R C + C R."""
    spare = torch.empty_like(root)
    for left in reversed(range(times)):
        plus_adjoint(native.multiply(spare, root, change, flushes=True), change)
        if left:
            root, spare = native.multiply(spare, root, root, symmetric=True, flushes=True), root


def _times_power_of_two(X: Tensor, exponent: float) -> Tensor:
    """In place. The factor itself may be beyond the dtype's range."""
    parts = 1 + int(2 * abs(exponent) // -math.log2(torch.finfo(X.dtype).tiny))
    for _ in range(parts):
        X.mul_(2.0 ** (exponent / parts))
    return X
