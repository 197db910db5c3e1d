"""Move a few outlying eigenvalues into the bulk, and put their exact values back afterwards.

They are found by randomised subspace iteration and Rayleigh-Ritz, as in Halko, Martinsson and
Tropp, "Finding structure with randomness" (2011).
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from matrl_schedules.backends import lapack
from matrl_schedules.backends.constants import Stream, gaussian_rows
from matrl_schedules.backends.hermitian import diagonal
from matrl_schedules.backends.kernels import Kernels
from matrl_schedules.precision import widest
from matrl_schedules.scalars import Scalar

MAX_PASSES = 16
# A Gram matrix's diagonal is raised by this much, so that its rounding leaves it definite.
_GUARD_EPSILONS = 16


@dataclass(frozen=True)
class Deflation:
    """Subspace iteration for the `rank` eigenvalues farthest from the bulk, on either side.

    `shift` guesses the bulk's mean for the first pass; later passes measure it. Ritz values are
    then clamped to [low, high] times that mean, and the steps see the matrix divided by it.
    For a matrix larger than `size`, the rank grows in proportion.
    """

    rank: int
    passes: int
    shift: float
    low: float
    high: float
    size: int

    def __post_init__(self) -> None:
        if not (
            1 <= self.rank <= self.size
            and 1 <= self.passes <= MAX_PASSES
            and 0 < self.low <= self.high
        ):
            raise ValueError(
                f"deflation needs 1 <= rank <= size, 1 to {MAX_PASSES} passes, low <= high"
            )

    def __str__(self) -> str:
        return f"deflate {self.rank} eigenvalues in {self.passes} passes"


@dataclass(frozen=True)
class Outliers:
    """What `split` took out. Eigenvalues are in units of `mean`, in double precision."""

    mean: Tensor
    rows: Tensor
    values: Tensor
    moved_to: Tensor
    inner_residual: Tensor
    outer_residual: Tensor


def split(A: Tensor, deflation: Deflation, kernels: Kernels) -> Outliers:
    """Turn A, in place, into its bulk with a mean eigenvalue near 1."""
    n = A.shape[-1]
    rank = min(deflation.rank * max(n, deflation.size) // deflation.size, n - 1)
    # On a device with no float64, the check decides whether single precision was enough.
    exact = widest(A)
    real = exact.to_real()
    trace = diagonal(A).real.sum(-1, dtype=real)
    rows = gaussian_rows(rank, A, Stream.DEFLATION)
    image = kernels.rows_times(rows, A)
    mean = trace.new_full(trace.shape, deflation.shift)
    for number in range(1, deflation.passes + 1):
        image.addcmul_(rows, mean.to(A.dtype)[:, None, None], value=-1)
        # Only the first image is ill-conditioned. Later ones are graded, which Cholesky ignores.
        rows = torch.linalg.qr(image.mH).Q.mH if number == 1 else _orthonormal(image, kernels)
        if 1 < number == deflation.passes:
            rows = _orthonormal(rows, kernels, loosely=False)
        image = kernels.rows_times(rows, A)
        captured = torch.linalg.vecdot(rows, image).real.sum(-1, dtype=real)
        mean = (trace - captured) / (n - rank)

    projected = kernels.product(image, rows.mH).to(exact).nan_to_num_(0.0, 0.0, 0.0)
    values, rotation = lapack.eigh(projected)
    # Ascending order adds the largest terms last, which keeps the rounding of the sums small.
    rows = kernels.product(rotation.mH.to(A.dtype), rows)
    values = values / mean[:, None]
    moved_to = values.clamp(deflation.low, deflation.high)
    A.div_(mean.to(A.real.dtype)[:, None, None])
    removed = rows * (values - moved_to).to(A.dtype)[..., None]
    kernels.accumulate_hermitian(A, removed.mH, rows.mH, -1.0, 1.0)

    # Measured on the bulk, the residual also holds the rounding of the subtraction.
    residual = kernels.rows_times(rows, A) - moved_to.to(A.dtype)[..., None] * rows
    inner = kernels.product(residual, rows.mH)
    outer = residual - kernels.product(inner, rows)
    return Outliers(mean, rows, values, moved_to, inner, outer)


def _orthonormal(rows: Tensor, kernels: Kernels, *, loosely: bool = True) -> Tensor:
    """By a Cholesky factor, which takes a third of the time of Householder's reflections.

    A loose result exists even for dependent rows, and a second round makes it exact.
    """
    gram = kernels.hermitian_product(rows, rows)
    if loosely:
        sizes = diagonal(gram)
        sizes.mul_(1 + _GUARD_EPSILONS * torch.finfo(rows.dtype).eps)
    return kernels.product(kernels.inverse_factor(gram), rows)


def restore(
    X: Tensor, scale: float, power: float, outliers: Outliers, reached: Tensor, kernels: Kernels
) -> Tensor:
    """Turn scale * X, the function of the bulk, into that of the whole, in place.

    `reached` is what the steps make of `moved_to`. The residuals enter to first order, through
    divided differences.
    """
    true, moved = outliers.values[..., None], outliers.moved_to[..., None]
    bulk, f = torch.ones_like(true), Scalar("power", power)
    inner = f.slope(true, true.mT) - f.slope(moved, moved.mT)
    outer = f.slope(true, bulk) - f.slope(moved, bulk)
    core = inner * outliers.inner_residual
    diagonal(core).add_(outliers.values.pow(power) - reached)
    half = kernels.product((core / 2).to(X.dtype), outliers.rows)
    half += outer.to(X.dtype) * outliers.outer_residual
    left, right = torch.cat([half, outliers.rows], 1).mH, torch.cat([outliers.rows, half], 1).mH
    return kernels.accumulate_hermitian(X, left, right, 1.0, scale)
