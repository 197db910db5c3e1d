"""A Chebyshev series of degree d in about 2 sqrt(d) products (Paterson-Stockmeyer)."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial.chebyshev import cheb2poly

from matrl_schedules.steps.algebra import Algebra, V


@functools.cache
def block_size(degree: int) -> int:
    """How many Chebyshev polynomials to form. On a tie fewer, which saves memory."""
    sizes = range(min(2, degree), degree + 1)
    return min(sizes, key=lambda size: size + math.ceil(degree / size))


def _blocks(coefficients: Sequence[float], size: int) -> list[list[float]]:
    """Series q_j such that the whole is the sum of q_j(t) T_j(T_size(t))."""
    rest = list(coefficients)
    blocks = []
    for j in range(math.ceil((len(rest) - 1) / size) - 1, 0, -1):
        base = j * size
        block = [rest[base]]
        # T_(base+i) = 2 T_i T_base - T_(base-i)
        for i, weight in enumerate(rest[base + 1 :], 1):
            block.append(2 * weight)
            rest[base - i] -= weight
        blocks.append(block)
        del rest[base:]
    return [rest, *reversed(blocks)]


# The three-product form divides by the leading coefficient, which must not be mere rounding.
_LEAST_LEAD = 1e-12
_TO_POWERS = np.column_stack([np.pad(cheb2poly(np.eye(9)[k]), (0, 8 - k)) for k in range(9)])


def _degree_eight(algebra: Algebra[V], t: V, coefficients: Sequence[float]) -> V:
    """In three products instead of four, after Sastre.

    Made monic, the polynomial is S^2 - D^2 plus a quadratic, for a quartic S and a quadratic D.
    """
    powers = _TO_POWERS @ coefficients
    lead, b = float(powers[8]), (powers / powers[8]).tolist()
    s3 = b[7] / 2
    s2 = (b[6] - s3 * s3) / 2
    s1 = b[5] / 2 - s3 * s2
    rest = b[4] - s2 * s2 - 2 * s3 * s1
    d2 = math.sqrt(abs(rest) + 0.1)  # a free choice, of the size that keeps all terms moderate
    s0 = (rest + d2 * d2) / 2
    d1 = (s3 * s0 + s2 * s1 - b[3] / 2) / d2

    square = algebra.symmetric(t, t)
    top = algebra.symmetric(square, algebra.combine([(1.0, square), (s3, t)]))
    plus = algebra.combine([(1.0, top), (s2 + d2, square), (s1 + d1, t)], s0)
    minus = algebra.combine([(1.0, plus), (-2 * d2, square), (-2 * d1, t)])
    terms = [
        (lead, algebra.symmetric(plus, minus)),
        (lead * (b[2] - s1 * s1 - 2 * s2 * s0 + d1 * d1), square),
        (lead * (b[1] - 2 * s1 * s0), t),
    ]
    return algebra.combine(terms, lead * (b[0] - s0 * s0))


ABOUT_ONE = 3


def powers_about_one(low: float, high: float, coefficients: Sequence[float]) -> list[float]:
    """The series as coefficients of the powers of m - 1."""
    slope, offset = 2 / (high - low), (2 - high - low) / (high - low)
    # Clenshaw's recurrence, on polynomials.
    later, last = [0.0] * len(coefficients), [0.0] * len(coefficients)
    for k, weight in reversed(list(enumerate(coefficients))):
        twice, raised = 2 if k else 1, [0.0, *last]
        new = [
            twice * (offset * a + slope * b) - c
            for a, b, c in zip(last, raised, later, strict=False)
        ]
        later, last = last, [new[0] + weight, *new[1:]]
    return last


def _about_one(algebra: Algebra[V], m: V, powers: Sequence[float], *, all_coarse: bool) -> V:
    """Most eigenvalues of m lie near 1. So here every factor is small, and so is its rounding."""
    size = block_size(len(powers) - 1)
    basis = {1: algebra.combine([(1.0, m)], -1.0)}
    for k in range(2, size + 1):
        basis[k] = algebra.symmetric(basis[k // 2], basis[k - k // 2], coarse=all_coarse)
    partial: list[V] = []  # Horner's rule in the last of those
    for start in reversed(range(0, len(powers) - 1, size)):
        terms = [(w, basis[k]) for k, w in enumerate(powers[start + 1 : start + size + 1], 1)]
        terms += [(1.0, algebra.symmetric(basis[size], rest, coarse=True)) for rest in partial]
        partial = [algebra.combine(terms, 0.0 if start else powers[0])]
    return partial[0]


def evaluate(
    algebra: Algebra[V],
    m: V,
    low: float,
    high: float,
    coefficients: Sequence[float],
    coarse: int,
) -> V:
    """The series on [low, high] at m.

    `coarse` 1 allows bfloat16 in the products that form the terms above the block size, and 2
    in all products. 3 and 4 allow the same, in the form of `_about_one`.
    """
    if coarse >= ABOUT_ONE and len(coefficients) > 2:
        powers = powers_about_one(low, high, coefficients)
        return _about_one(algebra, m, powers, all_coarse=coarse > ABOUT_ONE)
    if len(coefficients) == 1:
        return algebra.combine([], coefficients[0])
    size = min(block_size(len(coefficients) - 1), len(coefficients))
    basis = {1: algebra.combine([(2 / (high - low), m)], -(high + low) / (high - low))}
    if (
        len(coefficients) == 9
        and coefficients[8] > _LEAST_LEAD * abs(coefficients[0])
        and not coarse
    ):
        return _degree_eight(algebra, basis[1], coefficients)
    for k in range(2, size + 1):
        twice = (2.0, algebra.symmetric(basis[k // 2], basis[k - k // 2], coarse=coarse > 1))
        odd = k % 2
        basis[k] = algebra.combine([twice, (-1.0, basis[1])] if odd else [twice], odd - 1.0)

    partial: list[V] = []  # Clenshaw's recurrence in T_size
    for j, block in reversed(list(enumerate(_blocks(coefficients, size)))):
        terms = [(weight, basis[i]) for i, weight in enumerate(block) if i]
        if partial:
            product = algebra.symmetric(basis[size], partial[-1], coarse=coarse > 0)
            terms.append((2.0 if j else 1.0, product))
        if len(partial) > 1:
            terms.append((-1.0, partial[-2]))
        partial.append(algebra.combine(terms, block[0]))
    return partial[-1]
