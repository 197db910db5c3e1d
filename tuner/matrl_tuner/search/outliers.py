"""Predicts, from eigenvalues alone, what deflation leaves behind and how far off it is."""

import math
from dataclasses import dataclass

import numpy as np

from matrl_schedules.backends.deflation import Deflation
from matrl_schedules.storage.entry import Envelope
from matrl_tuner.search.minimax import Array
from matrl_tuner.search.spectrum import Spectrum, typical

# Below this size, deflation's small operations cost more than the steps that it saves.
SMALLEST_SIZE = 128
# The ranks that are tried. They and their step are multiples of the vector width.
_RANKS, _RANK_STEP = (8, 16, 32, 64, 96, 128, 192, 256, 384, 512, 768), 16
# Beyond this share of the size, eigh is cheaper than deflation.
_MAX_RANK_SHARE = 1 / 3
# On a smooth decay, only this share of the Ritz values converge well enough to be moved.
_USUAL_MOVED_SHARE = 0.7
# A rank chosen at a gap has this factor and this many vectors more, in case the gap moves.
_GAP_FACTOR, _GAP_SPARE = 1.02, 4
# Subspace iteration needs at least this many vectors beyond those that it must find.
_LEAST_SPARE = 2
# Distances below this are rounding.
_TINY = 1e-7
# Subtracting the outliers blurs the bulk by this many roundings of the whole matrix.
_SUBTRACTION_ROUNDINGS = 50
# The room below the bulk is this share of its width in natural logarithms, up to this cap.
_BELOW_SHARE, _BELOW_CAP = 0.1, 0.4
# To that comes a share of its depth under the mean, which grows with the depth. The mean of a heavy
# tail moves from draw to draw, while damping holds the floor in place.
_BELOW_DEPTH_SHARE, _BELOW_DEPTH_GROWTH = 0.15, 4
# The room above the bulk is this share of its width, up to this cap.
_ABOVE_SHARE, _ABOVE_CAP = 0.25, 0.3
# On a draw with a heavier tail, values that have barely converged are moved too. On Shampoo's
# factors, at a depth of 0.17, that raised the error tenfold.
_ERROR_GROWTH, _MOST_ERROR_GROWTH = 500, 20
# The stored shift may be this far off the next draw's bulk.
_SHIFT_DRIFT = 0.03
# The sine of 45 degrees: a vector further off than that has not converged at all.
_MAX_ANGLE = 0.7
# A residual is at most this many times the angle times the distance from the bulk.
_RESIDUAL_FACTOR = 1.5


@dataclass(frozen=True)
class Prediction:
    deflation: Deflation
    bulk: Envelope
    typical: Array
    error: float


def ranks(spectrum: Spectrum) -> list[tuple[int, float]]:
    """Ranks worth trying, each with the share of its Ritz values that it is usual to move.

    They are spread over the sizes, with one more just past the widest gap.
    """
    n = spectrum.size
    if n < SMALLEST_SIZE or spectrum.envelope.indefinite:
        return []
    spread = [(rank, _USUAL_MOVED_SHARE) for rank in _RANKS if rank <= n * _MAX_RANK_SHARE]
    values = spectrum.profiles[0]
    distance = np.sort(np.abs(values - np.median(values)))[::-1][: n // 2] + _TINY
    gap = int((distance[:-1] / distance[1:]).argmax()) + 1
    past_gap = _RANK_STEP * math.ceil((_GAP_FACTOR * gap + _GAP_SPARE) / _RANK_STEP)
    return [*spread, (past_gap, 1.0)]


def predict(
    spectrum: Spectrum, rank: int, passes: int, moved_share: float, power: float, epsilon: float
) -> Prediction:
    """`moved_share` of the Ritz values are moved; the rest only help those to converge."""
    moved = max(1, min(round(rank * moved_share), rank - _LEAST_SPARE))
    low, high, error = 1.0, 1.0, 0.0
    shift = float(spectrum.profiles[0, spectrum.size // 2])
    for ordered in spectrum.outliers_first:
        mean = float(ordered[rank:].mean())
        values = ordered / mean
        low, high = min(low, values[moved:].min()), max(high, values[moved:].max())
        error = max(error, _error(values, rank, moved, passes, shift / mean, power, spectrum.slack))
    # Residuals couple the moved values to the bulk and spread it, and so does the next draw.
    noise = _SUBTRACTION_ROUNDINGS * epsilon / mean + _TINY
    width = math.log(high / low)
    below = min(_BELOW_SHARE * width, _BELOW_CAP) + noise
    depth = -math.log(low)
    below += min(depth * (_BELOW_DEPTH_SHARE + _BELOW_DEPTH_GROWTH * depth), _BELOW_CAP)
    above = min(_ABOVE_SHARE * width, _ABOVE_CAP) + noise
    bulk = Envelope(
        float(low / math.exp(below * spectrum.slack)),
        float(high * math.exp(above * spectrum.slack)),
    )
    error *= min(1 + _ERROR_GROWTH * depth**2, _MOST_ERROR_GROWTH)
    deflation = Deflation(rank, passes, shift, float(low), float(high), spectrum.size)
    return Prediction(deflation, bulk, typical(np.sort(values.clip(low, high))), error)


def _error(
    values: Array, rank: int, moved: int, passes: int, shift: float, power: float, slack: float
) -> float:
    """What the first-order correction misses, relative to the norm of the result."""
    distance = np.abs(values - 1) + _TINY
    first = np.abs(values - shift) + _SHIFT_DRIFT * slack * shift
    growth = np.log(first) + (passes - 1) * np.log(distance)
    top = growth[rank:].max()
    leak = np.exp(2 * (growth[rank:] - top))
    # The usual bound on subspace iteration from a Gaussian start, with rank - i spare vectors.
    spare = rank - np.arange(moved)
    angle = np.minimum(np.exp(top - growth[:moved]) * np.sqrt(leak.sum() / spare), _MAX_ANGLE)
    leaked_to = float(np.sqrt((leak * distance[rank:] ** 2).sum() / leak.sum()))

    true = values[:moved]
    target = np.clip(true, values[moved:].min(), values[moved:].max())
    change = np.abs(true**power - target**power)
    # The correction takes the leaked directions to lie at the bulk's mean, to first order.
    residual = angle * np.minimum(_RESIDUAL_FACTOR * distance[:moved], 1)
    missed = change * residual * (min(leaked_to, 1) + residual)
    return float(np.sqrt((missed**2).sum() / (values ** (2 * power)).sum()))
