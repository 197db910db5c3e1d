"""A rough estimate of the rounding that a step adds to the result.

It steers the search away from fragile schedules. It is never evidence: real runs decide.
"""

import math

import numpy as np

from matrl_schedules.functions import Function
from matrl_schedules.steps import Rational, Series, Step, chebyshev
from matrl_schedules.steps.paper import DenmanBeavers, RootNewton, SignHalley, SignNewton
from matrl_tuner.search.minimax import Array

BFLOAT16_EPSILON = 2.0**-8
# The weight of an extreme eigenvalue, which the typical ones leave out: a quarter of one of them.
_RARE_SHARE = 1 / 128
# Fitted to the errors of real runs: the factors on rounding near a pole, in an inverse, and in
# a bfloat16 product.
_NEAR_POLE, _IN_INVERSE, _IN_BFLOAT16 = 0.6, 3, 0.6


def added_by(
    step: Step, before: Array | None, after: Array, function: Function, count: int, epsilon: float
) -> float:
    """`before` and `after` are m; their last `count` points are typical eigenvalues."""
    if before is None:
        # Newton's uncoupled step amplifies earlier rounding, by up to the root's condition.
        return epsilon * (float(after.max() / after.min()) if isinstance(step, RootNewton) else 1)
    # Errors of the size of the multiplier's large eigenvalues land on its small ones.
    h = (after[-count:] / before[-count:]) ** (1 / function.p)
    spread = math.sqrt(float(h @ h) / count) * float((1 / h).sum()) / count
    if isinstance(step, Rational):
        # The few eigenvalues nearest a pole can outweigh all the typical ones.
        m, pole = before[-count:], min(step.poles)
        nearest = _RARE_SHARE / float(before.min() + pole) ** 2
        spread = max(spread, _NEAR_POLE * math.sqrt(float(m @ m) / count * nearest))
    elif isinstance(step, SignNewton | SignHalley | DenmanBeavers):
        largest = float((after / before).max()) ** (1 / function.p)
        spread = max(spread, _IN_INVERSE * math.sqrt(_RARE_SHARE) * largest / float(np.median(h)))
    if not isinstance(step, Series):
        return _IN_INVERSE * epsilon * spread
    return epsilon * spread * math.sqrt(2 + step.degree)


def in_bfloat16(step: Series, m: Array) -> list[tuple[int, float]]:
    """Each value of `coarse` that saves anything, cheapest first, with the rounding that it adds.

    A coarse product errs in proportion to the rms eigenvalues of its two factors.
    """
    powers = chebyshev.powers_about_one(step.low, step.high, step.coefficients)
    sizes = np.sqrt(np.vander((m - 1) ** 2, len(powers), increasing=True).mean(0)).tolist()
    block, unit = (
        chebyshev.block_size(step.degree),
        _IN_BFLOAT16 * BFLOAT16_EPSILON / abs(powers[0]),
    )
    in_block = sum(abs(powers[k]) * sizes[k // 2] * sizes[k - k // 2] for k in range(2, block + 1))
    above = sum(abs(w) * sizes[block] * sizes[k] for k, w in enumerate(powers[block + 1 :], 1))
    options = [(chebyshev.ABOUT_ONE + 1, unit * (in_block + above))]
    return options + [(chebyshev.ABOUT_ONE, unit * above)] * (step.degree > block)
