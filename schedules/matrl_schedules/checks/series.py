"""The check of a logarithm or a real power, which has no equation to put the result into.

The function's own Chebyshev series is summed on the probes instead, well beyond the schedule's
degree. The last term's size shows that no eigenvalue lies far outside the interval, and so bounds
all the terms that follow. docs/promise.md has the derivation.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import Chebyshev
from torch import Tensor

from matrl_schedules.backends.constants import Stream, gaussian_rows
from matrl_schedules.backends.hermitian import frobenius
from matrl_schedules.backends.kernels import Kernels
from matrl_schedules.checks.bounds import PROBE_MARGIN, PROBES, Bounds
from matrl_schedules.scalars import Scalar
from matrl_schedules.steps import Series

_MOST_TERMS = 256
# The terms left out should come to this share of the schedule's own error, or of this floor.
_TAIL_SHARE, _LEAST_ERROR = 0.1, 1e-15
# The coefficients are bounded on an ellipse that reaches this share of the way to zero, in its log.
_ELLIPSE_REACH = 0.9
# What the probes show of the last term, in roots of the size, when all eigenvalues are inside.
_USUAL_LAST_TERM, _USUAL_SIZE = 1.5, 1024
_SAMPLES = 512


class Expansion(NamedTuple):
    """Each coefficient k of the whole series is at most `bound` / `rate`^k."""

    coefficients: list[float]
    rate: float
    bound: float


def fitted(f: Scalar, low: float, high: float, degree: int) -> Chebyshev:
    """The start of the function's Chebyshev series on that interval."""
    angles = (np.arange(_SAMPLES) + 0.5) * np.pi / _SAMPLES
    values = f.value(torch.from_numpy(low + (high - low) * (1 + np.cos(angles)) / 2)).numpy()
    # A cosine transform, by way of the mirrored samples.
    spectrum = np.fft.rfft(np.concatenate([values, values[::-1]]))[: degree + 1]
    coefficients = (spectrum * np.exp(-1j * angles[0] * np.arange(degree + 1))).real / _SAMPLES
    coefficients[0] /= 2
    return Chebyshev(coefficients, (low, high))


@functools.lru_cache(maxsize=256)
def expansion(f: Scalar, step: Series) -> Expansion:
    """The step gives only the interval, and a hint of how many terms are worth their time."""
    low, high = step.low, step.high
    root = math.sqrt(high / low)
    rate = ((root + 1) / (root - 1)) ** _ELLIPSE_REACH
    ends = (high + low) / 2 + (high - low) / 4 * (rate + 1 / rate) * np.array([-1, 1])
    largest = float(f.value(torch.from_numpy(ends)).abs().max()) + (f.kind == "log") * math.pi / 2
    whole, points = fitted(f, low, high, _MOST_TERMS), np.linspace(low, high, _SAMPLES)
    own = np.abs(Chebyshev(step.coefficients, (low, high))(points) - whole(points)).max()
    wanted = _TAIL_SHARE * max(own, _LEAST_ERROR) * _USUAL_SIZE**0.5
    last = torch.tensor(_USUAL_LAST_TERM * _USUAL_SIZE**0.5, dtype=torch.float64, device="cpu")
    for degree in range(max(step.degree, 1), _MOST_TERMS + 1):
        found = Expansion(whole.coef[: degree + 1].tolist(), rate, 2 * largest)
        if _tail(found, last, _USUAL_SIZE) <= wanted:
            break
    return found


def _tail(series: Expansion, last: Tensor, n: int) -> Tensor:
    """The norm of all the later terms, from that of the last Chebyshev polynomial summed."""
    degree = len(series.coefficients) - 1
    # Outside the interval a term grows by at most this factor from one degree to the next.
    growth = (2 * last).clamp(min=1) ** (1 / degree)
    ratio = growth / series.rate
    return (last + n**0.5) * (series.bound * series.rate**-degree) * ratio / (1 - ratio).relu()


def bounds(
    A: Tensor,
    damping: Tensor | None,
    size: Tensor,
    X: Tensor,
    f: Scalar,
    step: Series,
    kernels: Kernels,
) -> Bounds:
    """X is to be f(A + damping I). The step's interval is in units of each member's `size`."""
    series, probes = expansion(f, step), gaussian_rows(PROBES, A, Stream.CHECK)
    size, half = size[:, None, None], (step.high - step.low) / 2
    scale, shift = 1 / (half * size), torch.full_like(size, -1 - step.low / half)
    shift = shift if damping is None else shift + damping[..., None] * scale

    def by_argument(rows: Tensor) -> Tensor:
        return kernels.rows_times(rows, A).mul_(scale).addcmul_(rows, shift)

    before, term = probes, by_argument(probes)
    total = series.coefficients[0] * before + series.coefficients[1] * term
    for coefficient in series.coefficients[2:]:
        before, term = term, by_argument(term).mul_(2).sub_(before)
        total.add_(term, alpha=coefficient)
    if f.kind == "log":
        total.addcmul_(probes, size.log())
    # In the steps' own units, in which no square underflows.
    unit, margin = size.pow(-f.power), PROBE_MARGIN / PROBES**0.5
    error = margin * frobenius(kernels.rows_times(probes, X).mul_(unit).sub_(total))
    error += _tail(series, margin * frobenius(term), A.shape[-1])
    norm = frobenius(X) * unit[:, 0, 0]
    yield torch.where(norm.isfinite(), error / (norm - error).relu(), torch.inf)
