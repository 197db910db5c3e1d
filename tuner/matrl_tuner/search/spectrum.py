"""From a sample's eigenvalues to the widened spectrum that a search tunes for."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from matrl_schedules.backends import lapack, native_direct
from matrl_schedules.functions import Function
from matrl_schedules.runners.on_torch import Batch
from matrl_schedules.storage.entry import Envelope
from matrl_tuner.search import lanczos
from matrl_tuner.search.minimax import Array

_TYPICAL_POINTS = 32
_PROFILES = 4
# With fewer members than this that a schedule could serve, the fallbacks would eat the gain.
LEAST_SERVABLE_SHARE = 0.75
# Up to this size eigvalsh costs no more than Lanczos's steps would.
_EXACT_UP_TO = 320
# An estimate reads as many members as this many multiplications allow, within these limits.
_EXACT_WORK, _LEAST_MEMBERS, _MOST_MEMBERS = 1 << 23, 3, 128


class _Margin(NamedTuple):
    """Room for the next draw at one end of a spectrum, as a natural logarithm."""

    share_of_width: float
    most_for_width: float
    most_for_scatter: float


# The low end moves most from draw to draw. The caps keep a few hard members from setting it.
_BELOW, _ABOVE = _Margin(0.12, 0.25, 0.7), _Margin(0.05, 0.08, 0.2)
_LEAST_MARGIN = 0.005
# So few members do not show how the low end scatters, so it gets this much more.
_FEW_MEMBERS, _BELOW_WHEN_FEW = 8, _Margin(0.05, 0.25, 0.7)
# Each widening adds this many times the usual margins.
_SLACK_A_WIDENING = 2
# No eigenvalue exceeds the Frobenius norm, but for rounding.
_ABOVE_THE_NORM = 1.05


@dataclass(frozen=True)
class Spectrum:
    """`profiles` holds the sorted eigenvalues of the most extreme members, scaled to rms 1.

    `slack` is how many times the usual room the envelope has.
    """

    envelope: Envelope
    profiles: Array
    slack: float = 1.0

    @property
    def size(self) -> int:
        return self.profiles.shape[1]

    @functools.cached_property
    def outliers_first(self) -> list[Array]:
        """Each profile, ordered by the distance from its median."""
        return [
            row[np.argsort(-np.abs(row - np.median(row)), kind="stable")] for row in self.profiles
        ]


def eigenvalues(function: Function, batch: Batch) -> Array:
    """Sorted and scaled to rms 1; singular values for polar."""
    A = batch.normalised().nan_to_num_(0.0, 0.0, 0.0)
    if function.family == "polar":
        return torch.linalg.svdvals(A.cpu() if A.is_mps else A).flip(-1).cpu().double().numpy()
    if native_direct.serves(A) and native_direct.eigh_wins(len(A), A.shape[-1], A.dtype):
        values, _, least_ratio = native_direct.eigh(native_direct.plain_layout(A), vectors=False)
        if not math.isnan(least_ratio):
            return values.numpy()
    return lapack.eigvalsh(A).double().numpy()


def estimated(
    function: Function, batch: Batch, first: Sequence[int] = (), *, every: bool = False
) -> Array:
    """As `eigenvalues`, but cheaply: of `every` member, or of a few with `first` among them."""
    count, n = len(batch.size), batch.matrices.shape[-1]
    wanted = count if every else min(max(_EXACT_WORK // n**3, _LEAST_MEMBERS), _MOST_MEMBERS)
    others = np.linspace(0, count - 1, min(wanted, count)).round().astype(int).tolist()
    members = list(dict.fromkeys([*first[: (wanted + 1) // 2], *others]))[:wanted]
    if n <= _EXACT_UP_TO:
        return eigenvalues(function, batch[torch.tensor(members, device=batch.size.device)])
    return np.stack([lanczos.eigenvalues(function, batch[i : i + 1]) for i in members])


def covers(envelope: Envelope, values: Array) -> bool:
    return bool(envelope.low <= np.abs(values).min() and np.abs(values).max() <= envelope.high)


def servable(function: Function, values: Array, max_condition: float) -> NDArray[np.bool_]:
    """Which members a schedule could answer as the direct route does."""
    lowest = values.min(1) if function.semidefinite else np.abs(values).min(1)
    return lowest * max_condition > np.abs(values).max(1)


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
    slack = 1.0 + _SLACK_A_WIDENING * widenings
    below = _room(_BELOW, width, float(np.std(lows))) + _LEAST_MARGIN
    above = _room(_ABOVE, width, float(np.std(highs))) + _LEAST_MARGIN
    if len(size) < _FEW_MEMBERS:
        below += _room(_BELOW_WHEN_FEW, width, _low_gap(size))
    low = max(math.exp(lows.min() - slack * below), floor)
    high = math.exp(highs.max() + slack * above)
    indefinite = bool(eigenvalues.min() < 0)
    if covering is not None:
        low, high = min(low, covering.low), max(high, covering.high)
        indefinite = indefinite or covering.indefinite
    high = min(high, _ABOVE_THE_NORM * math.sqrt(size.shape[1]))
    return Spectrum(Envelope(low, high, indefinite), extreme_members(eigenvalues), slack)


def _room(margin: _Margin, width: float, scatter: float) -> float:
    for_width = min(margin.share_of_width * width, margin.most_for_width)
    return for_width + min(scatter, margin.most_for_scatter)


def _low_gap(size: Array) -> float:
    """The spacing of the three lowest eigenvalues. One that stands apart is one that varies."""
    lowest = np.sort(size, axis=1)[:, :3]
    return float(np.log(lowest[:, -1] / lowest[:, 0]).max()) / 2


def spanning(envelope: Envelope) -> Spectrum:
    """A spectrum known only by its bounds."""
    return Spectrum(envelope, np.geomspace(envelope.low, envelope.high, _TYPICAL_POINTS)[None])
