"""A scale-free guess at the spectrum, from one pass over a few members. It is never evidence."""

import math
from collections.abc import Sequence

import torch

from matrl_fn._inputs.prepared import Prepared, probed_sizes
from matrl_fn._inputs.request import Request
from matrl_schedules.storage.entry import Fingerprint

# Stored entries hold fingerprints, so none of these numbers can change.
_MEMBERS_READ = 8
_DIGITS = 3
# Below this scatter, one short schedule serves every spectrum.
_LEAST_SCATTER = 0.02
# Random probes cannot tell a scatter below this from their own noise.
_LEAST_PROBED_SCATTER = 0.5
# A mean near zero, as of an indefinite matrix, says nothing more by being nearer.
_LEAST_MEAN = 0.01
# Damping below this share of the eigenvalues is lost in rounding.
_LEAST_DAMPING = 1e-7
# Damping above this many times the eigenvalues hides them.
_MOST_DAMPING = 1e3
# A change of damping moves a schedule less than the same change of scatter.
_DAMPING_WEIGHT = 1 / 4
# No real fingerprint comes near this, but one in a file might overflow.
_LARGEST_LOG = 100


def fingerprint_of(prepared: Prepared, request: Request) -> Fingerprint:
    """Logarithms of the spectrum's scatter (standard deviation over mean) and of the damping.

    For sign and polar, the scatter is that of the squared singular values. Muon's schedules serve
    every spectrum, so it has no fingerprint.
    """
    if request.function.approximate:
        return ()
    count, n = prepared.stack.shape[0], min(prepared.stack.shape[-2:])
    step = math.ceil(count / _MEMBERS_READ)
    if request.function.odd:
        return (_log_scatter(_probed(prepared, step, n), _LEAST_PROBED_SCATTER),)
    means_and_sizes, log_damping = [], 0.0
    for norm, trace, damping in zip(*prepared.moments(step), strict=True):
        size = norm / math.sqrt(n)
        means_and_sizes.append((trace / n, size))
        share = damping / size if size else _MOST_DAMPING * bool(damping)
        log_damping += math.log(min(share, _MOST_DAMPING) + _LEAST_DAMPING)
    log_scatter = _log_scatter(means_and_sizes, _LEAST_SCATTER)
    return log_scatter, round(log_damping / len(means_and_sizes) * _DAMPING_WEIGHT, _DIGITS)


def relative_damping(fingerprint: Fingerprint) -> float:
    """The damping over the rms eigenvalue, on a geometric average."""
    return math.exp(min(fingerprint[1] / _DAMPING_WEIGHT, _LARGEST_LOG)) if fingerprint[1:] else 0.0


def scatter(fingerprint: Fingerprint) -> float:
    """The eigenvalues' standard deviation over their mean."""
    return math.exp(min(fingerprint[0], _LARGEST_LOG))


def is_damped(fingerprint: Fingerprint) -> bool:
    return relative_damping(fingerprint) > 2 * _LEAST_DAMPING


def _probed(prepared: Prepared, step: int, n: int) -> list[list[float]]:
    """The mean and the rms of the Gram matrix's eigenvalues, up to a common factor."""
    if prepared.tested.seen is not None:
        norms, sizes = (values[::step] for values in prepared.tested.seen)
    else:
        some, own = prepared.tested.scaled()[::step], prepared.norms[::step]
        norms, sizes = torch.stack([own, probed_sizes(some, own)]).tolist()
    return [[norm / math.sqrt(n), size] for norm, size in zip(norms, sizes, strict=True)]


def _log_scatter(means_and_sizes: Sequence[Sequence[float]], least: float) -> float:
    total = 0.0
    for mean, size in means_and_sizes:
        ratio = size / max(abs(mean), _LEAST_MEAN * size) if size > 0 else 1.0
        total += math.log(max(ratio * ratio - 1, least * least)) / 2
    return round(total / len(means_and_sizes), _DIGITS)
