"""Predicts, from eigenvalues alone, what deflation leaves behind and how far off it is."""

import math
from dataclasses import dataclass

import numpy as np

from matrl_schedules.deflation import Deflation
from matrl_schedules.entry import Envelope
from matrl_tuner.minimax import Array
from matrl_tuner.spectrum import Spectrum, typical

SMALLEST_SIZE = 128


@dataclass(frozen=True)
class Prediction:
    deflation: Deflation
    bulk: Envelope
    typical: Array
    error: float


def ranks(spectrum: Spectrum) -> list[tuple[int, float]]:
    """Ranks worth trying, each with the share of its Ritz values that it is usual to move.

    They form a ladder, with one more just past the widest gap.
    """
    n = spectrum.size
    if n < SMALLEST_SIZE or spectrum.envelope.indefinite:
        return []
    ladder = {rank for rank in (8, 16, 32, 64, 96, 128, 192, 256, 384, 512, 768) if rank <= n / 3}
    values = spectrum.profiles[0]
    distance = np.sort(np.abs(values - np.median(values)))[::-1][: n // 2] + 1e-7
    gap = int((distance[:-1] / distance[1:]).argmax()) + 1
    return [*((rank, 0.7) for rank in sorted(ladder)), (16 * math.ceil((1.02 * gap + 4) / 16), 1.0)]


def predict(
    spectrum: Spectrum, rank: int, passes: int, moved_share: float, power: float, epsilon: float
) -> Prediction:
    """`moved_share` of the Ritz values are moved; the rest only help those to converge."""
    moved = max(1, min(round(rank * moved_share), rank - 2))
    low, high, error = 1.0, 1.0, 0.0
    shift = float(np.median(spectrum.profiles[0]))
    for profile in spectrum.profiles:
        order = np.argsort(-np.abs(profile - np.median(profile)), kind="stable")
        mean = float(profile[order[rank:]].mean())
        values = profile[order] / mean
        low, high = min(low, values[moved:].min()), max(high, values[moved:].max())
        error = max(error, _error(values, rank, moved, passes, shift / mean, power, spectrum.slack))
    # Residuals couple the moved values to the bulk and spread it, and so does the next draw.
    noise = 50 * epsilon / mean + 1e-7
    width = math.log(high / low)
    below = min(0.1 * width, 0.4) + min(-0.15 * math.log(low), 0.4) + noise
    above = min(0.25 * width, 0.3) + noise
    bulk = Envelope(
        float(low / math.exp(below * spectrum.slack)),
        float(high * math.exp(above * spectrum.slack)),
    )
    deflation = Deflation(rank, passes, shift, float(low), float(high), spectrum.size)
    return Prediction(deflation, bulk, typical(np.sort(values[moved:])), error)


def _error(
    values: Array, rank: int, moved: int, passes: int, shift: float, power: float, slack: float
) -> float:
    """What the first-order correction misses, relative to the norm of the result."""
    distance = np.abs(values - 1) + 1e-7
    first = np.abs(values - shift) + 0.03 * slack * shift
    growth = np.log(first) + (passes - 1) * np.log(distance)
    top = growth[rank:].max()
    leak = np.exp(2 * (growth[rank:] - top))
    # The usual bound on subspace iteration from a Gaussian start, with rank - i spare vectors.
    spare = rank - np.arange(moved)
    angle = np.minimum(np.exp(top - growth[:moved]) * np.sqrt(leak.sum() / spare), 0.7)
    leaked_to = float(np.sqrt((leak * distance[rank:] ** 2).sum() / leak.sum()))

    true = values[:moved]
    target = np.clip(true, values[moved:].min(), values[moved:].max())
    change = np.abs(true**power - target**power)
    # The correction takes the leaked directions to lie at the bulk's mean, to first order.
    residual = angle * np.minimum(1.5 * distance[:moved], 1)
    missed = change * residual * (min(leaked_to, 1) + residual)
    return float(np.sqrt((missed**2).sum() / (values ** (2 * power)).sum()))
