"""The best quintic steps for an interval of eigenvalues."""

import functools
import math

from matrl_schedules.stable import Quintic
from matrl_tuner.search import minimax

# A step is fitted to an interval of at most this ratio. A wider fit would send some large
# eigenvalues so near to zero that their rounding shows, and would seldom save a step.
USUAL_RATIO = 50.0
# Rounding may move an eigenvalue out of its interval by this share of that interval's width.
_HEADROOM = 0.005
# On a narrower interval than this, a fit's coefficients are mostly rounding.
_TAYLOR_BELOW = 1e-4

Interval = tuple[float, float]


def fitted(interval: Interval, order: int, ratio: float = USUAL_RATIO) -> tuple[Quintic, Interval]:
    """A step whose h is nearest to m^(-1/order), and the interval that m then lies in."""
    low, high = interval
    if high / low - 1 < _TAYLOR_BELOW:
        q, centre = 1 / order, (low + high) / 2
        a, b, c = (1 + q) * (2 + q) / 2, -q * (2 + q), q * (1 + q) / 2
        step = Quintic(a * centre**-q, b * centre ** (-q - 1), c * centre ** (-q - 2))
    else:
        fit = minimax.polynomial(max(low, high / ratio), high, 2, -1 / order)
        # The fit is c0 + c1 t + c2 (2 t^2 - 1), with t = slope m + offset.
        (c0, c1, c2), slope = fit.coefficients, 2 / (fit.high - fit.low)
        offset = -slope * fit.low - 1
        constant = c0 + c1 * offset + c2 * (2 * offset**2 - 1)
        step = Quintic(constant, slope * (c1 + 4 * c2 * offset), 2 * c2 * slope**2)
    images = [step.image(m, order) for m in (low, high, *_turns(step, order)) if low <= m <= high]
    low, high = min(images), max(images)
    room = 1 + _HEADROOM * (1 - low / high)
    return step, (low / room, high * room)


def _turns(step: Quintic, order: int) -> list[float]:
    """Where m h(m)^order has no slope: at the zeros of h + order m h'."""
    a, b, c = step.a, (1 + order) * step.b, (1 + 2 * order) * step.c
    root = math.sqrt(max(b * b - 4 * a * c, 0.0))
    return [(-b - root) / (2 * c), (-b + root) / (2 * c)]


def is_converged(interval: Interval, defect: float) -> bool:
    return max(1 - interval[0], interval[1] - 1) <= defect


@functools.lru_cache(maxsize=256)
def ladder(interval: Interval, order: int, defect: float) -> tuple[Quintic, ...]:
    """The usual steps, until m is within `defect` of the identity."""
    steps: list[Quintic] = []
    while not (steps and is_converged(interval, defect)):
        step, interval = fitted(interval, order)
        steps.append(step)
    return tuple(steps)
