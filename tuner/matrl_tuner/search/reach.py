"""How far a stable schedule must reach: the ends of a sample's spectrum, and room for drift.

One more step covers about 18 times the condition. That is cheap beside a fallback, so the room is
far wider than that of `spectrum.widen`.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from matrl_schedules.backends import lapack
from matrl_schedules.backends.constants import Stream, gaussian_rows
from matrl_schedules.backends.hermitian import frobenius
from matrl_schedules.functions import Function
from matrl_schedules.precision import times
from matrl_schedules.runners.on_torch import Batch
from matrl_schedules.runners.opening import Problem, open_with
from matrl_schedules.storage.entry import Envelope
from matrl_tuner.search import spectrum
from matrl_tuner.search.minimax import Array

# Power iteration on so many vectors, for so many rounds, finds an end to well within its room.
_VECTORS, _ROUNDS_ABOVE, _ROUNDS_BELOW = 8, 6, 3
# The room at each end is a factor: min(base * condition^growth, cap), in this order.
_BELOW, _ABOVE = (1.5, 0.4, 16.0), (1.3, 0.15, 4.0)
# The steps of sign and polar see squares, so that the same room above would cost twice as much.
_ABOVE_WHEN_ODD = (1.3, 0.15, 2.0)
# An eigenvalue at the level of rounding may be anything down to this many epsilons of the rms.
_LOWEST_PIVOT = 1 / 32
# No eigenvalue exceeds the Frobenius norm, but for rounding.
_ABOVE_THE_NORM = 1.05


class Ends(NamedTuple):
    """For each member read: min |w| / rms(w), max |w| / rms(w), and whether it is served."""

    lows: Array
    highs: Array
    members: NDArray[np.bool_]

    @property
    def interval(self) -> tuple[float, float]:
        return float(self.lows[self.members].min()), float(self.highs[self.members].max())

    @property
    def condition(self) -> float:
        return float((self.highs[self.members] / self.lows[self.members]).max())


def ends(function: Function, problem: Problem, max_condition: float) -> Ends:
    """A root's are those of the matrix that its opening would factor, raised or not."""
    if function.odd:
        return _of_singular_values(function, problem, max_condition)
    opened = open_with("raised", function, problem)
    R = opened.start
    above = below = gaussian_rows(_VECTORS, R, Stream.SPECTRUM).mT
    for _ in range(_ROUNDS_ABOVE):
        above = times(R.mH, times(R, _of_unit_norm(above)))
    for _ in range(_ROUNDS_BELOW):
        below = lapack.over_gram(R, _of_unit_norm(below))
    failed = opened.refuses(*opened.findings).any(1).to(R.real.dtype)
    found = torch.stack([1 / frobenius(below), frobenius(above), failed]).cpu().double().numpy()
    return Ends(found[0], found[1], (found[0] >= lowest_served(problem.epsilon)) & (found[2] == 0))


def _of_singular_values(function: Function, problem: Problem, max_condition: float) -> Ends:
    """Of a few members, which stand for all. A device may take long over a whole batch's."""
    values = np.abs(spectrum.estimated(function, Batch.of(problem.matrices)))
    lows, highs = values.min(1), values.max(1)
    if function.family == "sign":
        served = lows * max_condition > highs
    else:
        lows, served = lows.clip(min=_LOWEST_PIVOT * problem.epsilon), highs > 0
    return Ends(lows, highs, served)


def _of_unit_norm(X: Tensor) -> Tensor:
    return X / frobenius(X)[:, None, None]


def lowest_served(epsilon: float) -> float:
    """Below this, the squares that a check forms could overflow in single precision."""
    return max(epsilon**2.5, 1e-30)


def is_rounding(low: float, n: int, epsilon: float) -> bool:
    """Whether an eigenvalue is within one rounding of the norm, so that a factor may fail."""
    return low < epsilon * math.sqrt(n)


def envelope(
    function: Function,
    interval: tuple[float, float],
    n: int,
    epsilon: float,
    max_condition: float,
    widenings: int = 0,
    covering: Envelope | None = None,
) -> Envelope:
    """With the room squared after one widening, cubed after two, and so on."""
    low, high = interval
    below, above = (
        min(least * (high / low) ** power, most) ** (1 + widenings)
        for least, power, most in (_BELOW, _ABOVE_WHEN_ODD if function.odd else _ABOVE)
    )
    bottom, top = low / below, high * above
    if not function.odd and is_rounding(low, n, epsilon):
        # Such a spectrum may come to be anything, as a statistic does while it fills up.
        bottom, top = min(bottom, _LOWEST_PIVOT * epsilon), math.inf
    if covering is not None:
        bottom, top = min(bottom, covering.low), max(top, covering.high)
    top = min(top, _ABOVE_THE_NORM * math.sqrt(n))
    if function.family == "sign":
        top = min(top, max(high, low * max_condition))
        return Envelope(min(max(bottom, top / max_condition), top), top, indefinite=True)
    return Envelope(max(bottom, lowest_served(epsilon)), top)
