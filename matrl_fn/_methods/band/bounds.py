"""Bounds on the eigenvalues of a band whose norm is below 1, found by counting them."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from matrl_schedules.backends import native

# Each round of a search tries this many points, which fill the vector lanes.
_POINTS = 16
# These find the largest eigenvalue to about 1%, any other to 3%, and one to float64's last digit.
_ROUNDS_FOR_LARGEST, _ROUNDS, _ROUNDS_FOR_ALL_DIGITS = 2, 3, 14
# Points are spread evenly in their logarithm down to this size, and evenly from there to zero.
RESOLUTION = 1e-21
# Safely beyond every eigenvalue.
_BEYOND = 1.01
# Factoring a band errs by up to this share of its diagonal.
FACTORING_ERROR = 2 * float(np.finfo(np.float64).eps)


class Bracket(NamedTuple):
    """An eigenvalue lies between these. Beyond `outer` there is none."""

    outer: float
    inner: float


def largest(band: Tensor) -> Bracket:
    """The largest size of an eigenvalue."""
    n = band.shape[1]

    def is_beyond(sizes: list[float]) -> Iterable[bool]:
        return (count == n for count in _count_within(band, sizes))

    return _search(is_beyond, _BEYOND, 0.49 / math.sqrt(n), _ROUNDS_FOR_LARGEST)


def lowest(band: Tensor, *, to_all_digits: bool = False) -> Bracket:
    """With a margin, so that rounding cannot spoil the factors of B - `outer` * I."""
    lowered = band.clone()
    entries = lowered.numpy()[..., 0]
    entries -= FACTORING_ERROR * np.abs(entries)

    def is_below(points: list[float]) -> Iterable[bool]:
        return (count == 0 for count in native.count_eigenvalues(lowered, points))

    rounds = _ROUNDS_FOR_ALL_DIGITS if to_all_digits else _ROUNDS
    return _search(is_below, -_BEYOND, _BEYOND, rounds)


def nearest_zero(band: Tensor) -> Bracket:
    """The least size of an eigenvalue."""

    def is_within_gap(sizes: list[float]) -> Iterable[bool]:
        return (count == 0 for count in _count_within(band, sizes))

    return _search(is_within_gap, 0.0, _BEYOND, _ROUNDS)


def _count_within(band: Tensor, sizes: list[float]) -> list[int]:
    counts = native.count_eigenvalues(band, [*sizes, *(-size for size in sizes)])
    return [up_to - below for up_to, below in zip(counts, counts[len(sizes) :], strict=False)]


def _search(
    is_outer: Callable[[list[float]], Iterable[bool]], outer: float, inner: float, rounds: int
) -> Bracket:
    """Narrows down the point at which `is_outer` stops holding."""
    shares = np.arange(1, _POINTS + 1) / (_POINTS + 1)
    for done in range(rounds):
        if done < _ROUNDS:
            first, last = math.asinh(outer / RESOLUTION), math.asinh(inner / RESOLUTION)
            points = (RESOLUTION * np.sinh(first + shares * (last - first))).tolist()
        else:
            # The ends are close by now, and a logarithm would lose their last digits.
            points = (outer + shares * (inner - outer)).tolist()
        for point, holds in zip(points, is_outer(points), strict=True):
            if not holds:
                inner = point
                break
            outer = point
    return Bracket(outer, inner)
