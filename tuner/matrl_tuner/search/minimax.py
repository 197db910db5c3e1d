"""Best relative approximations of m^power on an interval: the interval-optimal steps.

Polynomials and weights come from Remez's exchange, and poles from Zolotarev's formula.
"""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from numpy.typing import NDArray

from matrl_schedules.steps.interval import MAX_DEGREE

Array = NDArray[np.float64]

# Fits are made on these points of [-1, 1], six to each swing of the highest degree.
_GRID = -np.cos(np.linspace(0, np.pi, 385))
_VANDERMONDE = chebvander(_GRID, MAX_DEGREE)
# Intervals whose relative widths are within 2% share a fit, and so do all below the narrowest.
_CLASSES_PER_E, _NARROWEST = 48, 1e-7
# Remez's exchange converges quadratically. It stops within this share of the best possible error.
_REMEZ_ROUNDS, _REMEZ_GAP = 10, 0.01


@dataclass(frozen=True)
class Fit:
    """Coefficients on [low, high], and the largest relative error there."""

    low: float
    high: float
    coefficients: tuple[float, ...]
    error: float
    poles: tuple[float, ...] = ()


def _width_class(low: float, high: float) -> int:
    """Intervals of nearly equal ratio share one fit, which makes the search's fits cacheable."""
    return math.ceil(_CLASSES_PER_E * math.log(max(high / low - 1, _NARROWEST)))


def _unit_low(width_class: int) -> float:
    return 1 / (1 + math.exp(width_class / _CLASSES_PER_E))


def polynomial(low: float, high: float, degree: int, power: float) -> Fit:
    """A Chebyshev series."""
    width_class = _width_class(low, high)
    coefficients, error = _unit_polynomial(width_class, degree, power)
    scaled = tuple((coefficients * high**power).tolist())
    return Fit(_unit_low(width_class) * high, high, scaled, error)


def polynomial_error(low: float, high: float, degree: int, power: float) -> float:
    return _unit_polynomial(_width_class(low, high), degree, power)[1]


def least_degree(low: float, high: float, power: float, error: float) -> int:
    """The least degree that might reach `error`, with no fit. It may exceed MAX_DEGREE.

    The first Chebyshev term left out is about 2 binomial(power, k) / rate^k. The true error is
    within 10% of that up to a condition of 2, and within a factor of 5 at 100.
    """
    rate = 1 + 2 / (math.sqrt(max(high / low, 1 + _NARROWEST)) - 1)
    left_out, degree = 2 * abs(power) / rate, 0
    while left_out > error and degree <= MAX_DEGREE:
        degree += 1
        left_out *= abs(power - degree) / (degree + 1) / rate
    return degree


def least_poles(low: float, high: float, error: float) -> int:
    """At Zolotarev's rate for power -1/2, less a margin, since other powers can do better."""
    order = math.log(2 / error) * math.log(16 * high / low) / math.pi**2
    return max(math.ceil((order - 1) / 2), 1)


def rational(low: float, high: float, count: int, power: float, skew: float = 0.0) -> Fit:
    """A constant, then a weight for each pole. `skew` moves the poles by part of their spacing."""
    width_class = _width_class(low, high)
    weights, poles, error = _unit_rational(width_class, count, power, round(skew, 2))
    scaled = (weights[0] * high**power, *(weights[1:] * high ** (power + 1)))
    coefficients = tuple(float(value) for value in scaled)
    return Fit(
        _unit_low(width_class) * high, high, coefficients, error, (*(poles * high).tolist(),)
    )


@functools.lru_cache(maxsize=1 << 14)
def _unit_polynomial(width_class: int, degree: int, power: float) -> tuple[Array, float]:
    low = _unit_low(width_class)
    m = low + (1 - low) * (_GRID + 1) / 2
    coefficients, error = _remez(_VANDERMONDE[:, : degree + 1] / (m**power)[:, None])
    # Terms that rounding alone produced would still cost products.
    return np.where(np.abs(coefficients) < 1e-16, 0.0, coefficients), error


@functools.lru_cache(maxsize=1 << 12)
def _unit_rational(
    width_class: int, count: int, power: float, skew: float
) -> tuple[Array, Array, float]:
    # Zolotarev's poles are the best for power -1/2, and nearly so for its neighbours.
    low = _unit_low(width_class)
    places = (2 * np.arange(1, count + 1) - 0.5 + power + skew) / (2 * count + 1)
    poles = low * jacobi_sc(places, math.sqrt(low)) ** 2
    m = low ** ((1 - _GRID) / 2)
    basis = np.column_stack([np.ones_like(m), 1 / (m[:, None] + poles)])
    weights, error = _remez(basis / (m**power)[:, None])
    return weights, poles, error


def jacobi_sc(fractions: Array, complement: float) -> Array:
    """sc at fractions of the quarter period, by the arithmetic-geometric mean."""
    a, b, ratios = 1.0, complement, []
    while a - b > 1e-15 * a:
        ratios.append((a - b) / (a + b))
        a, b = (a + b) / 2, math.sqrt(a * b)
    angle = 2.0 ** len(ratios) * fractions * (math.pi / 2)
    for ratio in reversed(ratios):
        angle = (angle + np.arcsin(ratio * np.sin(angle))) / 2
    return np.tan(angle)


def _remez(basis: Array) -> tuple[Array, float]:
    """Coefficients that bring `basis @ c` closest to 1 in the largest row."""
    rows, count = basis.shape
    signs = (-1.0) ** np.arange(count + 1)
    reference = np.linspace(0, rows - 1, count + 1).round().astype(int)
    best, best_error = np.zeros(count), math.inf
    for _ in range(_REMEZ_ROUNDS):
        try:
            solution = np.linalg.solve(np.column_stack([basis[reference], signs]), np.abs(signs))
        except np.linalg.LinAlgError:
            break
        # Not `@`: NumPy's BLAS threads would go on spinning while the finalists are timed.
        residual = np.einsum("ij,j->i", basis, solution[:-1]) - 1
        size = np.abs(residual)
        error = float(size.max())
        if error < best_error:
            best, best_error = solution[:-1], error
        edges = [0, *(np.flatnonzero(np.diff(residual > 0)) + 1).tolist(), rows]
        level = abs(solution[-1])
        if (
            error - level <= _REMEZ_GAP * min(level, 1 - level)
            or not count + 2 <= len(edges) <= 2 * count + 2
        ):
            break
        peaks = [i + int(size[i:j].argmax()) for i, j in itertools.pairwise(edges)]
        reference = np.array(_thinned(peaks, size, count + 1))
    return best, best_error


def _thinned(peaks: list[int], size: Array, count: int) -> list[int]:
    """Drop the lowest peaks, so that the rest still alternate in sign."""
    while len(peaks) > count:
        if len(peaks) == count + 1:
            del peaks[0 if size[peaks[0]] < size[peaks[-1]] else -1]
        else:
            at = int(np.maximum(size[peaks[:-1]], size[peaks[1:]]).argmin())
            del peaks[at : at + 2]
    return peaks
