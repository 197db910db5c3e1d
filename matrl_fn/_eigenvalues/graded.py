"""Decompositions that keep the small eigenvalues of features in very different units.

An ordinary eigh errs by a share of the largest eigenvalue, which may be more than a small
feature's whole variance.
"""

import torch
from torch import Tensor

from matrl_fn._eigenvalues import decompose, judgement
from matrl_fn._eigenvalues.decompose import Eigen
from matrl_fn._inputs import features
from matrl_fn._inputs.damping import Damping, with_added
from matrl_fn._inputs.dtypes import TRAITS
from matrl_fn._inputs.request import Request
from matrl_fn._inputs.source import Source
from matrl_schedules.backends import lapack, native
from matrl_schedules.backends.hermitian import diagonal
from matrl_schedules.precision import doubled

# From this spread of the diagonal, a large feature's rounding can hide a small one's eigenvalue.
MIXES_FROM = 1e3
# From this spread, not even an eigh in float64 whitens the small features.
_FACTOR_FROM = 1e12
# Float64 takes twice as long. So it is used only if A - this * diag(A) is positive definite, which
# means that no feature is nearly a combination of the others.
_INDEPENDENCE = 1e-6
# The same where some features are dead. That marks an optimizer's statistics, for which only speed
# and the norm of the error count.
_INDEPENDENCE_WITH_DEAD = 2e-2


def eigensystem(source: Source, request: Request, *, inverted: bool) -> Eigen:
    """One decomposition. If small eigenvalues will be `inverted`, it is chosen to keep them."""
    A, is_native = source.matrices, decompose.is_native(source.matrices)
    in_double = inverted and needs_care(source, request, is_native=is_native)
    by_factor = in_double and source.spread > _FACTOR_FROM
    if by_factor and (found := _by_factor(doubled(A), source.damping)):
        return found
    if not is_native:
        # MKL's single-precision eigh can fail, and corrupt memory, unless dead features come last.
        if in_double or (A.is_cpu and not diagonal(A).all()):
            return _largest_first(doubled(A) if in_double else A)
        return decompose.on_torch(A)
    # The native eigh puts float64 features in order itself.
    if in_double or is_too_coarse(request, A.dtype, A.shape[-1]):
        A = doubled(A)
    return decompose.natively(A)


def needs_care(source: Source, request: Request, *, is_native: bool = False) -> bool:
    """Whether the features' units differ so much that inverting needs float64, largest first."""
    A = source.matrices
    if source.spread <= double_from(request, is_native=is_native):
        return False
    return A.real.dtype == torch.float64 or _any_independent(_halves(A, source.damping))


def double_from(request: Request, *, is_native: bool) -> float:
    """The native eigh rounds only eigenvectors, which shows against the result's own spread."""
    function = request.function
    if not (is_native and function.inverts and function.order > 2):
        return judgement.GRADED_FROM
    return judgement.GRADED_FROM ** (min(function.order, 4) / 2)


def is_too_coarse(request: Request, work: torch.dtype, n: int) -> bool:
    """Whether the native eigh needs float64 eigenvectors to meet the tolerance."""
    # Twice what float32 ones were measured to cost f(A), at most.
    rounding = TRAITS[torch.float32].epsilon * (16 + 2 * n**0.5)
    return work.to_real() == torch.float32 and request.tol < rounding


def _halves(A: Tensor, damping: Damping) -> Tensor:
    """The damped blocks of the even features, and of the odd ones. Dead features stay dead.

    A few dependent features, as centring or a one-hot code leaves, do not spoil both. And float64
    still helps all the others.
    """
    end = A.shape[-1] // 2 * 2
    halves = torch.stack([A[:, first:end:2, first:end:2] for first in (0, 1)])
    sizes = diagonal(halves)
    sizes.copy_(torch.where(sizes == 0, sizes, sizes + damping.beside(A)))
    return halves.flatten(0, 1)


def _any_independent(A: Tensor) -> bool:
    """Whether some member's digits determine its small eigenvalues, so that float64 can help.

    A Cholesky factor does not depend on the features' units, so none need be divided out.
    """
    if native.serves(A) and (native.multiplies_faster(n := A.shape[-1]) or native.tiles_size(n)):
        return native.any_definite(A.contiguous(), _INDEPENDENCE, _INDEPENDENCE_WITH_DEAD)
    sizes = diagonal(A).real
    dead = sizes == 0
    margin = torch.where(dead.any(-1, keepdim=True), _INDEPENDENCE_WITH_DEAD, _INDEPENDENCE)
    lowered = A.clone()
    diagonal(lowered).copy_(torch.where(dead, 1.0, sizes * (1 - margin)))
    return bool(lapack.is_definite(lowered).any())


def _largest_first(A: Tensor) -> Eigen:
    """LAPACK keeps far more digits of the small eigenvalues with the features in that order."""
    order = diagonal(A).abs().argsort(dim=-1, descending=True, stable=True)
    across = order[:, None].expand_as(A)
    eigen = decompose.on_torch(A.gather(2, across).gather(1, across.mT))
    return eigen._replace(rows=torch.empty_like(A).scatter_(2, across, eigen.rows))


def _by_factor(A: Tensor, damping: Damping) -> Eigen | None:
    """A factor's singular values keep twice the digits. None unless all members have one."""
    factor, failed = torch.linalg.cholesky_ex(with_added(A, damping.beside(A)))
    if failed.any():
        return None
    values, rows = _squared(factor)
    return Eigen(values - damping.beside(values), rows, least_ratio=0.0)


def _squared(factor: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues, descending, and the eigenvectors of F F^H, for the factor F."""
    left, roots, _ = decompose.svd(factor)
    return roots.square(), left.mT


def without_rounding(source: Source, request: Request) -> tuple[Tensor, Tensor]:
    """Eigenvalues and eigenvectors of the matrices less their rounding, with exact zeros.

    The zeros are found with every feature scaled to one unit, and the matrices are rebuilt without
    them. Otherwise a large feature's rounding would mix with a small feature.
    """
    units, scaled, zero = _in_one_unit(source, request)
    kept = judgement.with_exact_zeros(scaled.values, zero, request, source)[:, None]
    is_refused, kept = kept.isnan().any(-1), kept.nan_to_num(1.0)
    columns = units.sqrt()[..., None] * scaled.rows.mT
    if (kept >= 0).all():
        values, rows = _squared(columns * kept.sqrt())
    else:
        values, rows, *_ = _largest_first((columns * kept) @ columns.mH)
    values = values.masked_fill(_lowest(values.abs(), zero), 0.0)
    return values.masked_fill(is_refused, torch.nan), rows


def zeros(values: Tensor, source: Source, request: Request) -> Tensor:
    """Which of a root's eigenvalues are not above zero. Scaling the features keeps their number."""
    return _lowest(values, _in_one_unit(source, request)[2])


def _in_one_unit(source: Source, request: Request) -> tuple[Tensor, Eigen, Tensor]:
    """The features' units, the eigensystem with those divided out, and which of it is zero."""
    A = doubled(source.matrices)
    units = judgement.live_units(features.units(A), request, source.dtype)
    weights = torch.where(units > 0, units.rsqrt(), 0.0)
    scaled = decompose.eigh(A * weights[..., None] * weights[:, None])
    return units, scaled, judgement.zeros(scaled, units.sign(), request, source.dtype)


def _lowest(values: Tensor, marks: Tensor) -> Tensor:
    """Marks as many of each member's lowest values as it has `marks`."""
    return values.argsort(stable=True).argsort() < marks.sum(-1, keepdim=True)
