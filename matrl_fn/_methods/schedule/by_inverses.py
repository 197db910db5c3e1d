"""A pinned logarithm or real power, as a sum of weighted inverses of the whole matrix.

Those functions have no schedules. Unlike the direct route, this decides nothing on the host.
"""

import math

import torch
from torch import Tensor

from matrl_fn._inputs.damping import with_added
from matrl_fn._methods.band import fractions
from matrl_schedules.backends.hermitian import diagonal, frobenius, hermitian_part
from matrl_schedules.backends.kernels import Kernels
from matrl_schedules.precision import widest
from matrl_schedules.runners.on_torch import Batch
from matrl_schedules.scalars import Scalar
from matrl_schedules.storage.entry import Envelope

# The fit takes this share of the tolerance, which leaves room for a result of small norm.
_SHARE_OF_TOL = 1e-3
# An inverse errs by up to this many epsilons, times its condition.
_INVERSE_EPSILONS = 2


def run(
    f: Scalar, envelope: Envelope, batch: Batch, unit: Tensor, tol: float
) -> tuple[Tensor, Tensor]:
    """f(batch / unit), and a bound on each member's error. That is NaN out of range."""
    A, (part, squarings), low, high = (
        batch.matrices,
        fractions.halved(f),
        envelope.low,
        envelope.high,
    )
    dtype, kernels = widest(A), Kernels.usual(A.shape[-1])
    damping = None if batch.damping is None else batch.damping.to(widest(unit))
    wide = Batch(A.to(dtype), damping, batch.size.to(widest(unit)))
    M, epsilon = wide.normalised(), torch.finfo(dtype).eps
    terms, error, _ = fractions.smooth(part, 0.0, low, high, max(_SHARE_OF_TOL * tol, epsilon))

    largest = 1.0 if f.kind == "log" else max(low**part.power, high**part.power)
    X, error = with_added(torch.zeros_like(M), terms.constant), error * largest
    for shift, weight in zip(terms.shifts, terms.weights, strict=True):
        X.add_(kernels.spd_inverse(with_added(M, shift)), alpha=weight)
        error += _INVERSE_EPSILONS * epsilon * abs(weight) * (high + shift) / (low + shift) ** 2
    for _ in range(squarings):
        X, error, largest = kernels.product(X, X), 2 * largest * error, largest * largest

    size = wide.size / unit.to(wide.size)
    if f.kind == "log":
        diagonal(X).add_(size.log()[:, None])
    errors = error * math.sqrt(A.shape[-1]) / frobenius(X)
    for inside in (with_added(M, -low), with_added(-M, high)):
        errors += kernels.factor(inside).nan_unless_definite()
    X = hermitian_part(X).mul_(size.pow(f.power)[:, None, None]).to(A.dtype)
    return X, errors.masked_fill(~X.isfinite().flatten(1).all(1), torch.nan)
