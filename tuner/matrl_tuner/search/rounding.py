"""Estimates the rounding in a schedule's result, as its check will see it.

It steers the search away from schedules that would fail. It is never evidence: real runs decide.
The factors were fitted to runs on a language model's weights and activations, and on random
matrices. Those for the input and the Gram matrix leave 40% of room, since a large schedule is
stored without a run.
"""

import math

import numpy as np

from matrl_schedules.functions import Function
from matrl_schedules.steps import Rational, Series, Step, chebyshev
from matrl_schedules.steps.paper import DenmanBeavers, RootNewton, SignHalley, SignNewton
from matrl_schedules.steps.state import State
from matrl_tuner.search.minimax import Array

BFLOAT16_EPSILON = 2.0**-8
# The weight of an extreme eigenvalue, which the typical ones leave out: a quarter of one of them.
_RARE_SHARE = 1 / 128
# The fitted multiplier for rounding near a pole.
_NEAR_POLE = 0.6
# The fitted multiplier for an inverse's rounding.
_IN_INVERSE = 3
# The fitted multiplier for a bfloat16 product's rounding.
_IN_BFLOAT16 = 0.6
# The fitted multiplier for the rounding of polar's Gram matrix.
_IN_GRAM = 2
# Fitted multipliers for the input's rounding. Sign's is covered by its caution.
_OF_INPUT = {"inverse": 4.5, "root": 2.1, "polar": 13, "sign": 0}
# The same for a root that is not inverted, by its order.
_OF_INPUT_TO_ROOT = {2: 40, 3: 14, 4: 14}
# Those for the input and the Gram matrix hold from this size, and below it fall with this power.
_FITTED_FROM, _SIZE_EXPONENT = 500, 0.4


def _rms(values: Array) -> float:
    return math.sqrt(float(np.mean(values * values)))


def _for_size(n: int) -> float:
    return min(n / _FITTED_FROM, 1.0) ** _SIZE_EXPONENT


def of_input(function: Function, profiles: Array) -> float:
    """In units of rounding: what no choice of steps avoids, for the worst of these spectra.

    The input is scaled to an rms eigenvalue of 1, so each entry errs by about eps. An eigenvalue x
    and its powers then have a relative error of about eps / x. A root has small values there, which
    count for less.
    """
    values, power = np.abs(profiles), min(function.powers)
    if power > 0:
        weights = values ** (-1 / 4 if function.p == 2 else -1 / 2)
        rows = zip(weights, values**power, strict=True)
        reach = _OF_INPUT_TO_ROOT[function.p] * max(
            _rms(w) * _rms(w * f) / _rms(f) for w, f in rows
        )
    else:
        reach = _OF_INPUT[function.family] * max(_rms(1 / row) for row in values)
    return reach * _for_size(values.shape[1])


def of_gram(state: State[Array], first: Step, count: int, n: int) -> float:
    """In units of rounding: that of polar's last Gram matrix, as the steps since have lifted it."""

    def rms(values: Array) -> float:
        # The typical points leave out the one extreme eigenvalue, which can outweigh them all.
        return math.hypot(_rms(values[-count:]), float(values.max()) / math.sqrt(n))

    assert state.m is not None and state.z is not None
    gains = np.broadcast_to(state.z**2, state.m.shape)
    gram = state.m / gains
    # A Chebyshev series shifts the matrix by half of its interval, and rounds at that size.
    size = max(rms(gram), float(gram.max()) / 2 if isinstance(first, Series) else 0.0)
    return _IN_GRAM * size * rms(gains) / _rms(state.m[-count:]) * _for_size(n)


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
