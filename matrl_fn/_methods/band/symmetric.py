"""Powers, the logarithm and the sign of one symmetric matrix, from its band.

A band has no eigenvectors, so it cannot treat one eigenvalue apart from the rest. Where the rules
in judgement.py might do that, these functions decline, and eigh answers.
"""

import math

import torch
from torch import Tensor

from matrl_fn._eigenvalues import judgement
from matrl_fn._inputs import features
from matrl_fn._inputs.damping import with_added
from matrl_fn._inputs.dtypes import TRAITS
from matrl_fn._inputs.request import Request
from matrl_fn._methods.band import bounds, fractions
from matrl_fn._methods.band.derivative import State
from matrl_fn._methods.band.reduction import Interval, Reduced, Scaled, live_features
from matrl_schedules.backends import native
from matrl_schedules.backends.constants import Stream, gaussian_rows
from matrl_schedules.backends.hermitian import diagonal
from matrl_schedules.backends.native import PartialFractions
from matrl_schedules.scalars import Scalar

# A power beyond 1/2 is a lower one, squared. Beyond this, those products use up the gain.
HIGHEST_POWER = 4
# The sums aim for this many epsilons, and must be within this share of the tolerance.
_TARGET_EPSILONS, _SHARE_OF_TOL = 4, 0.25
# A fit rounds off the corner at zero by a share of the lowest eigenvalue. Up to this many epsilons
# of the largest one, that share is below LAPACK's own rounding.
_NEGATIVE_EPSILONS = 3
# That fit's terms cancel, which magnifies the factors' rounding thousands of times. So the corner
# must be this share of the largest eigenvalue, which in float64 it never is.
_LEAST_CORNER = 2**14 * bounds.FACTORING_ERROR
# Otherwise the shift must be at least this * -min(w).
_CLEARANCE = 1.1
# A wider spectrum takes over a hundred poles.
_MOST_CONDITION = 0.1 / bounds.RESOLUTION
# A result that is more doublings than this from 1 is scaled at the end. It would leave too little
# room below overflow, or above the denormal numbers, which are flushed.
_MOST_DOUBLINGS = 40
# A sign in float64 is checked on this many random vectors.
_PROBES = 8
_DOUBLE_EPSILON = TRAITS[torch.float64].epsilon


def evaluate(
    A: Scaled,
    damping: float,
    request: Request,
    dtype: torch.dtype,
    outs: list[Tensor],
    saved: Tensor | None = None,
) -> bool:
    """Fills `outs`, unless it declines. `dtype` is the caller's.

    `saved` gets the derivative's state, if there is one. With a gradient, there must be.
    """
    function, live = request.function, live_features(A.matrix)
    is_whole = len(live) == A.matrix.shape[-1]
    if not is_whole and (request.grad or (function.inverts and not damping)):
        return False
    if not live:
        return _of_zeros(damping, request, dtype, outs)
    # Those who ask for `clamp` expect negative eigenvalues, and half types make them.
    is_suspect = request.clamp or (dtype != A.matrix.dtype and function.semidefinite)
    rounding = _NEGATIVE_EPSILONS * TRAITS[A.matrix.dtype].epsilon * A.norm
    if is_suspect and not request.lift and not may_be_above(A.matrix, -rounding):
        return False
    reduced = Reduced.of(A, live)
    if function.odd:
        return _sign(reduced, request, dtype, outs[0])
    interval = _interval(reduced, A.matrix, damping / reduced.unit, request)
    if interval is None:
        return False
    is_regular = damping > 0 or _has_no_zero(reduced, interval, A.matrix, request, dtype)
    if function.inverts and not is_regular:
        return False
    if saved is not None:
        if state := is_whole and is_regular and State.of(reduced, interval, request):
            state.write(saved)
        elif request.grad:
            return False
    return all(
        write(f, reduced, interval, request.tol, dtype, out)
        for f, out in zip(function.scalars, outs, strict=True)
    )


def _of_zeros(damping: float, request: Request, dtype: torch.dtype, outs: list[Tensor]) -> bool:
    values = [_value_at(f, damping) for f in request.function.scalars]
    if max(values) > torch.finfo(dtype).max / 2:
        return False
    for out, value in zip(outs, values, strict=True):
        diagonal(out.zero_()).fill_(value)
    return True


def may_be_above(A: Tensor, floor: float) -> bool:
    """False if the leading half has an eigenvalue below `floor`, since then A has one too.

    That takes a tenth of the reduction's time, and catches most matrices that would be declined.
    """
    half = (A.shape[-1] + 1) // 2
    return native.are_definite(with_added(A[:, :half, :half], -floor))[0]


def _has_no_zero(
    reduced: Reduced, interval: Interval, A: Tensor, request: Request, dtype: torch.dtype
) -> bool:
    n = A.shape[-1]
    reach = reduced.norm / math.sqrt(n) / interval.high * features.spread(diagonal(A), 0.0)
    level = judgement.nonzero_level(request, dtype, n, reach)
    return reduced.rows == n and interval.low > level * interval.high


def _interval(reduced: Reduced, A: Tensor, damping: float, request: Request) -> Interval | None:
    n, top, bottom = A.shape[-1], bounds.largest(reduced.band), bounds.lowest(reduced.band)
    depth, rounding = max(-bottom.outer, 0.0), TRAITS[A.dtype].epsilon * top.outer
    # The largest size is that of the highest eigenvalue, unless the lowest is far below zero.
    reached = bottom.inner, top.inner if depth < top.inner else bottom.inner
    plain = Interval(bottom.outer, top.outer, reached, damping, damping)
    # Beside this much damping, a negative eigenvalue changes nothing.
    if depth <= min(TRAITS[A.dtype].epsilon * damping, rounding):
        return plain
    if request.lift:
        # The lowest eigenvalue must land on the damping. LAPACK's does exactly, but its next one
        # errs by the rounding, and may lie no more than the depth away.
        allowed = max(_SHARE_OF_TOL * request.tol, min(rounding / depth, 1.0) / math.sqrt(n))
        if 2 * bounds.FACTORING_ERROR * top.outer > allowed * damping:
            return None
        lowest = bounds.lowest(reduced.band, to_all_digits=True).outer
        lift = max(-lowest, 0.0)
        shift = damping + lift
        return plain._replace(low=lowest, shift=shift, shift_of_zeros=shift, lift=lift)
    # A negative variance is no rounding, and LAPACK might find it exactly.
    if depth > _NEGATIVE_EPSILONS * rounding or diagonal(A).min() < 0:
        return None
    if depth >= _LEAST_CORNER * top.outer:
        return plain._replace(clamps=True)
    # What is left is the factors' own rounding, which only has to stay clear of the poles.
    if damping >= _CLEARANCE * depth:
        return plain
    return None if request.function.inverts else plain._replace(shift=_CLEARANCE * depth)


def write(
    f: Scalar, reduced: Reduced, interval: Interval, tol: float, dtype: torch.dtype, out: Tensor
) -> bool:
    """Fills `out` with f of the matrix, unless that cannot be done within `tol`."""
    n, unit, limits = out.shape[-1], reduced.unit, torch.finfo(dtype)
    part, squarings = fractions.halved(f)
    allowed, log2_size = _SHARE_OF_TOL * tol / 2**squarings, 0.0
    if f.kind == "log":
        # Its error is absolute, and counts against a result that is small near the identity.
        below, above = (math.log(interval.settled(end) * unit) for end in interval.reached)
        allowed *= max(-below, above, 0.0) / math.sqrt(n)
    else:
        least = min(interval.low, 0.0) if reduced.rows < n else interval.low
        end = interval.settled(interval.high if f.power > 0 else least)
        log2_size = f.power * math.log2(end * unit)
    if not math.log2(limits.tiny) < log2_size < math.log2(limits.max) - 1:
        return False
    if (terms := _fitted(part, squarings, interval, allowed, dtype)) is None:
        return False

    held_back = round(log2_size) if abs(log2_size) > _MOST_DOUBLINGS else 0
    scale = unit * 2.0 ** (-held_back / f.power) if held_back else unit
    at_zero = _value_at(part, interval.shift_of_zeros * scale)
    reduced.write(fractions.rescaled(part, terms, scale), at_zero, out)
    root = native.new_empty(out, out.shape) if squarings else out
    for _ in range(squarings):
        native.multiply(out, root.copy_(out), root, symmetric=True, flushes=True)
    if held_back:
        out.mul_(2.0**held_back)
    return True


def _fitted(
    f: Scalar, squarings: int, interval: Interval, allowed: float, dtype: torch.dtype
) -> PartialFractions | None:
    low, high, shift = interval.low, interval.high, interval.shift
    if allowed < _DOUBLE_EPSILON:
        return None
    if interval.clamps:
        # The rounding that is clamped costs more than this, so there is no need to aim lower.
        target = min(allowed, _SHARE_OF_TOL * TRAITS[TRAITS[dtype].work].default_tol)
        terms, error, _ = fractions.clamped(f, shift, -low, high, target)
    elif high + shift <= _MOST_CONDITION * (low + shift):
        target = _target(allowed, dtype)
        terms, error, _ = fractions.smooth(f, shift, low + shift, high + shift, target, squarings)
    else:
        return None
    return terms if error <= max(allowed, _target(allowed, dtype)) else None


def _sign(reduced: Reduced, request: Request, dtype: torch.dtype, out: Tensor) -> bool:
    """Its eliminations do not pivot, so they round worse than LAPACK, now and then far worse.

    That never shows in float32. In float64 it limits the condition, and the result is checked.
    """
    high, low = bounds.largest(reduced.band).outer, bounds.nearest_zero(reduced.band).outer
    allowed, is_double = _SHARE_OF_TOL * request.tol, out.dtype == torch.float64
    least = max(judgement.doubt_level(request, dtype), is_double * _DOUBLE_EPSILON / allowed)
    if reduced.rows < len(reduced.features) or low <= least * high:
        return False
    reduced.write(fractions.sign(low, high, _target(allowed, dtype)), 0.0, out)
    if not is_double:
        return True
    # X^3 = X holds for a sign, with or without zero eigenvalues.
    images = [gaussian_rows(_PROBES, out, Stream.CHECK)]
    for _ in range(3):
        images.append(native.multiply(torch.empty_like(images[0]), images[-1], out))
    return native.norm(images[3] - images[1]) <= allowed * native.norm(images[1])


def _target(allowed: float, dtype: torch.dtype) -> float:
    """Near the arithmetic's rounding, so that a loose tolerance gives no worse an answer."""
    epsilon = TRAITS[TRAITS[dtype].work].epsilon
    return max(min(allowed, _TARGET_EPSILONS * epsilon), epsilon / 4)


def _value_at(f: Scalar, x: float) -> float:
    return float(f.value(torch.tensor(x, dtype=torch.float64, device="cpu")))
