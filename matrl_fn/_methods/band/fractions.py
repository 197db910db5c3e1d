"""Powers, the logarithm and the sign as sums of weighted inverses.

The real poles are Zolotarev's, which are the best for the powers 1/2 and -1/2, moved a little for
other powers. The weights are fitted, and the error is measured, not assumed. NumPy's own products
are avoided, since its threads go on spinning after them and then compete with torch's.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from matrl_fn._methods.band.bounds import FACTORING_ERROR
from matrl_schedules.backends.native import PartialFractions
from matrl_schedules.scalars import Scalar
from matrl_tuner.search.minimax import jacobi_sc

Array = NDArray[np.float64]

# A root's error counts against its value, or against this share of its largest value if that is
# more. The small values add little to the result's norm, and the sum cancels there.
_LEAST_SHARE = 1 / 64
# Poles are added until the error meets its target, or has not fallen in this many tries.
_PATIENCE = 3
# More would take longer than eigh does.
_MOST_POLES = 96
# The error is measured at this many points for each weight.
_POINTS_A_WEIGHT = 8
# Against a shift this large, x / (x^2 + shift^2) is x / shift^2 to the last digit.
_FAR = 1e9

# The corner of a clamp takes poles on the imaginary axis. These are for negatives down to -1.
_CORNER_SHIFTS = np.geomspace(1, 1 / 128, 8)
# Such a fit takes milliseconds, so it adds as many poles at a time as the widest vector holds.
_LANES = 8
# The poles round the corner off about as much as moving each eigenvalue by this would.
_BLUR = 1 / 32


class Fit(NamedTuple):
    """`error` is absolute for the logarithm, and otherwise relative.

    Rounding in the sum itself explains up to `floor` of it, and more poles cannot lower that.
    """

    terms: PartialFractions
    error: float
    floor: float = 0.0


def halved(f: Scalar) -> tuple[Scalar, int]:
    """A power of at most 1/2 in size, and how often that must be squared to give f."""
    squarings = math.ceil(math.log2(max(2 * abs(f.power), 1.0)))
    return f._replace(power=f.power / 2**squarings), squarings


def smooth(
    f: Scalar, shift: float, low: float, high: float, target: float, squarings: int = 0
) -> Fit:
    """f(x + shift), where x + shift is in [low, high], and f is log or a power within 1/2.

    If the result will be squared, its small values count for less.
    """
    doublings = max(math.ceil(math.log2(high / low)), 1)
    terms, error, _ = _smooth(f, doublings, math.floor(math.log2(target)), squarings)
    terms = rescaled(f, terms, high, of_argument=high)
    return Fit(terms._replace(shifts=[own + shift for own in terms.shifts]), error)


def slope(f: Scalar, shift: float, low: float, high: float, target: float) -> Fit:
    """f'((x + shift) / high) as the sum of weight / (x + pole)^2, for the f and x of `smooth`.

    A divided difference is a mean of slopes, which have one sign, so its relative error is no more.
    """
    doublings = max(math.ceil(math.log2(high / low)), 1)
    terms, error, _ = _slope(f, doublings, math.floor(math.log2(target)))
    shifts = [own * high + shift for own in terms.shifts]
    return Fit(PartialFractions(0.0, shifts, [own * high**2 for own in terms.weights]), error)


def clamped(f: Scalar, damping: float, depth: float, high: float, target: float) -> Fit:
    """f(max(x, 0) + damping), for x in [-depth, high].

    It ignores errors smaller than moving x by depth / 32 would cause.
    """
    # With the damping a power of two in these units, few fits serve all calls.
    base = damping or 1.0
    unit = base * 2.0 ** math.ceil(math.log2(depth / base))
    doublings = 2 * max(math.ceil(math.log(high / unit, 4)), 1)
    terms, error, _ = _clamped(f, damping / unit, doublings, math.floor(math.log2(target)))
    return Fit(rescaled(f, terms, unit, of_argument=unit), error)


def sign(low: float, high: float, target: float) -> PartialFractions:
    """For sizes in [low, high]. The sign is x (x^2)^(-1/2).

    x / (x^2 + s) is the real part of 1 / (x + i sqrt(s)), which does not square the condition.
    """
    root = smooth(Scalar("power", -0.5), 0.0, low**2, high**2, target).terms
    shifts, weights = [*map(math.sqrt, root.shifts), _FAR], [*root.weights, root.constant * _FAR**2]
    return PartialFractions(0.0, [], [], shifts, weights)


def rescaled(
    f: Scalar, terms: PartialFractions, unit: float, *, of_argument: float = 1.0
) -> PartialFractions:
    """From the terms of f(x), those of f(unit x / of_argument)."""
    factor, offset = unit**f.power, math.log(unit) if f.kind == "log" else 0.0
    return PartialFractions(
        terms.constant * factor + offset,
        [shift * of_argument for shift in terms.shifts],
        [weight * (factor * of_argument) for weight in terms.weights],
        [shift * of_argument for shift in terms.imaginary_shifts],
        [weight * (factor * of_argument) for weight in terms.complex_weights],
    )


@functools.lru_cache(maxsize=256)
def _smooth(f: Scalar, doublings: int, log2_target: int, squarings: int) -> Fit:
    """From 2^-doublings to 1."""
    low = 2.0**-doublings

    def interpolated(count: int) -> Fit:
        shifts, x = _poles(f, low, count), _points(low, count)
        sizes = _sizes(f, _values(f, x), squarings)
        basis, wanted = _real_basis(x, shifts) / sizes[:, None], _values(f, x) / sizes
        nodes = slice(_POINTS_A_WEIGHT // 2, None, _POINTS_A_WEIGHT)
        solution = _least_squares(basis[nodes], wanted[nodes])
        residual = wanted - np.einsum("ij,j->i", basis, solution)
        terms = PartialFractions(solution[0], shifts.tolist(), (solution[1:] * shifts).tolist())
        floor = np.finfo(float).eps * np.abs(basis * solution).sum(1).max()
        # The true weights have one sign. With too many poles the fitted ones alternate and cancel,
        # which magnifies the rounding of each pole's factor up to 10,000 times.
        cancels = min(terms.weights) < 0 < max(terms.weights)
        return Fit(terms, math.inf if cancels else float(np.abs(residual).max()), float(floor))

    return _with_enough_poles(interpolated, low, 2.0**log2_target, step=1)


@functools.lru_cache(maxsize=256)
def _slope(f: Scalar, doublings: int, log2_target: int) -> Fit:
    """From 2^-doublings to 1."""
    low = 2.0**-doublings

    def fitted(count: int) -> Fit:
        shifts, x = _poles(f, low, count), _points(low, count)[:, None]
        basis = x ** (1 - f.power) / (x + shifts) ** 2
        solution = _least_squares(basis, np.ones(len(x)))
        error = np.abs(1 - np.einsum("ij,j->i", basis, solution)).max()
        weights = (solution * (f.power or 1.0)).tolist()
        terms = PartialFractions(0.0, shifts.tolist(), weights)
        return Fit(terms, float(error) if solution.min() > 0 else math.inf)

    return _with_enough_poles(fitted, low, 2.0**log2_target, step=1)


@functools.lru_cache(maxsize=256)
def _clamped(f: Scalar, damping: float, doublings: int, log2_target: int) -> Fit:
    """From -1 to 2^doublings."""
    high, target, corner = 2.0**doublings, 2.0**log2_target, _CORNER_SHIFTS
    # The real poles begin as far below the interval as that reaches below zero.
    low = 1 / (high + 2)

    def at(x: Array) -> Array:
        return _values(f, np.maximum(x, 0) + damping)

    def fitted(count: int) -> Fit:
        shifts = _poles(f, low, count) / low + 2
        # Evenly in the logarithm on both sides of zero, but crowding towards the ends.
        even = np.linspace(0, 1, (count + 2 * len(corner)) * _POINTS_A_WEIGHT)
        ends = np.arcsinh(np.array([-1, high]) / corner[-1])
        x = corner[-1] * np.sinh(np.interp(even - np.sin(2 * np.pi * even) / 8, [0, 1], ends))
        values, column = at(x), x[:, None]
        blurred = np.maximum(
            np.abs(at(np.maximum(x, 0) + _BLUR) - values), np.abs(at(x - _BLUR) - values)
        )
        sizes = _sizes(f, values) + blurred * _BLUR / (_BLUR - np.minimum(x, 0)) / target
        bumps = corner / (column**2 + corner**2)
        basis = np.hstack([_real_basis(x, shifts), bumps * column, bumps * corner]) / sizes[:, None]
        solution = _least_squares(basis, values / sizes)
        residual = values / sizes - np.einsum("ij,j->i", basis, solution)
        real, odd, even = np.split(solution[1:], [count, count + len(corner)])
        weights = (real * shifts).tolist(), corner.tolist(), ((odd + 1j * even) * corner).tolist()
        terms = PartialFractions(solution[0], shifts.tolist(), *weights)
        # Each pole's factor rounds in its own way, so terms that cancel here may not there.
        errors = np.abs(residual) + FACTORING_ERROR * high * _steepness(terms, x) / sizes
        return Fit(terms, float(errors.max()))

    return _with_enough_poles(fitted, low, target, step=_LANES)


def _steepness(terms: PartialFractions, x: Array) -> Array:
    """The sum of |weight| / |x + pole|^2 over the terms."""
    poles = np.concatenate([terms.shifts, 1j * np.array(terms.imaginary_shifts)])
    weights = np.abs([*terms.weights, *terms.complex_weights])
    return (weights / np.abs(x[:, None] + poles) ** 2).sum(1)


def _with_enough_poles(fit: Callable[[int], Fit], low: float, target: float, step: int) -> Fit:
    # Zolotarev's error is about 4 exp(-pi^2 (2 count + 1) / log(16 / low)).
    wanted = math.log(4 / target) * math.log(16 / low) / (2 * math.pi**2) - 1
    best, count, tries = None, 0, 0
    while best is None or (
        best.error > max(target, best.floor) and tries < _PATIENCE and count < _MOST_POLES
    ):
        count = min(step * math.ceil(max(wanted, count + 1) / step), _MOST_POLES)
        found = fit(count)
        best, tries = (found, 0) if best is None or found.error < best.error else (best, tries + 1)
        # The error falls about geometrically with the count.
        goal = max(target, best.floor)
        wanted = count * math.log(goal) / math.log(min(max(found.error, goal), goal**0.5))
    return best


def _poles(f: Scalar, low: float, count: int) -> Array:
    """Their distances below zero, for the interval from `low` to 1."""
    places = (2 * np.arange(1, count + 1) - 0.5 + f.power) / (2 * count + 1)
    return low * jacobi_sc(places, math.sqrt(low)) ** 2


def _points(low: float, count: int) -> Array:
    """They crowd towards the ends as Zolotarev's nodes do, and every few is one of those."""
    steps = (count + 1) * _POINTS_A_WEIGHT
    squares = jacobi_sc(np.arange(1, steps) / steps, math.sqrt(low)) ** 2
    return np.concatenate([[1.0], (1 + low * squares) / (1 + squares), [low]])


def _real_basis(x: Array, shifts: Array) -> Array:
    return np.column_stack([np.ones_like(x), shifts / (x[:, None] + shifts)])


def _values(f: Scalar, x: Array) -> Array:
    return np.log(x) if f.kind == "log" else x**f.power


def _sizes(f: Scalar, values: Array, squarings: int = 0) -> Array:
    """What an error counts against."""
    if f.kind == "log":
        return np.ones_like(values)
    return np.maximum(values, _LEAST_SHARE ** (0.5**squarings) * values.max())


def _least_squares(basis: Array, wanted: Array) -> Array:
    """By modified Gram-Schmidt, whose bits depend on neither NumPy's threads nor its LAPACK."""
    rows = np.vstack([basis.T, wanted])
    count = len(rows) - 1
    triangle, solution = np.zeros((count, count + 1)), np.zeros(count)
    for k in range(count):
        products = np.einsum("ij,j->i", rows[k:], rows[k])
        triangle[k, k:] = products / products[0]
        rows[k + 1 :] -= triangle[k, k + 1 :, None] * rows[k]
    for k in reversed(range(count)):
        solution[k] = triangle[k, -1] - (triangle[k, :-1] * solution).sum()
    return solution
