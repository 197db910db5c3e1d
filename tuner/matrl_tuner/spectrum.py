"""From a sample's eigenvalues to the widened spectrum that a search tunes for."""

import math
from dataclasses import dataclass

import numpy as np

from matrl_schedules.entry import Envelope
from matrl_tuner.minimax import Array

_TYPICAL_POINTS = 32
_PROFILES = 4


@dataclass(frozen=True)
class Spectrum:
    """`profiles` holds the sorted eigenvalues of the most extreme members, scaled to rms 1."""

    envelope: Envelope
    profiles: Array
    slack: float = 1.0

    @property
    def size(self) -> int:
        return self.profiles.shape[1]


def typical(values: Array) -> Array:
    """A few magnitudes that stand for the sorted `values` in averages."""
    places = (np.arange(_TYPICAL_POINTS) + 0.5) * len(values) / _TYPICAL_POINTS
    return np.abs(values[places.astype(int)])


def extreme_members(eigenvalues: Array) -> Array:
    """The rows with the lowest and the highest magnitude, and some ordinary ones."""
    size = np.abs(eigenvalues)
    members = [int(size.min(1).argmin()), int(size.max(1).argmax()), *range(len(size))]
    return eigenvalues[list(dict.fromkeys(members))[:_PROFILES]]


def widen(
    eigenvalues: Array, widenings: int = 0, covering: Envelope | None = None, floor: float = 0.0
) -> Spectrum:
    """Leave room for the next draw, and more room each time that a schedule has had to widen.

    `eigenvalues` has one sorted row for each member, scaled to rms 1.
    """
    size = np.abs(eigenvalues)
    lows, highs = np.log(size.min(1)), np.log(size.max(1))
    width = float(highs.max() - lows.min())
    slack = 1.0 + 2 * widenings
    # The low end moves most from draw to draw. A batch shows by how much, where its scatter does
    # not come from a few hard members.
    below = min(0.25, 0.12 * width) + min(_scatter(lows), 0.7) + 0.005
    above = min(0.08, 0.05 * width) + min(_scatter(highs), 0.2) + 0.005
    if len(size) < 8:
        below += min(0.25, 0.05 * width) + _gap(size)
    low = max(math.exp(lows.min() - slack * below), floor)
    high = math.exp(highs.max() + slack * above)
    indefinite = bool(eigenvalues.min() < 0)
    if covering is not None:
        low, high = min(low, covering.low), max(high, covering.high)
        indefinite = indefinite or covering.indefinite
    # No eigenvalue exceeds the Frobenius norm.
    high = min(high, 1.05 * math.sqrt(size.shape[1]))
    return Spectrum(Envelope(low, high, indefinite), extreme_members(eigenvalues), slack)


def _scatter(values: Array) -> float:
    return float(np.std(values))


def _gap(size: Array) -> float:
    """A lowest eigenvalue that stands apart from the next few is one that varies."""
    lowest = np.sort(size, axis=1)[:, :3]
    return min(0.7, 0.5 * float(np.log(lowest[:, -1] / lowest[:, 0]).max()))


def spanning(envelope: Envelope) -> Spectrum:
    """A spectrum known only by its bounds."""
    return Spectrum(envelope, np.geomspace(envelope.low, envelope.high, _TYPICAL_POINTS)[None])
