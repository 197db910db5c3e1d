"""eigh and SVD that try again when they fail to converge."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from matrl_fn._inputs.stacks import safe_unit
from matrl_schedules.backends import native
from matrl_schedules.precision import doubled
from matrl_schedules.scalars import Scalar

# The promise allows this factor over torch's error.
_LUCK = 4
# Over this many equally hard members, the worst errors of two sound solvers agree within that.
_ENOUGH_TO_AVERAGE = 8
# Up to this size a member has so few roundings that luck counts for more, so it takes this many.
_TINY, _ENOUGH_WHEN_TINY = 12, 32


class Eigen(NamedTuple):
    """Ascending eigenvalues, perhaps in float64, and the eigenvectors as rows.

    `least_ratio` is the least, over the members, of the lowest eigenvalue over the largest size.
    """

    values: Tensor
    rows: Tensor
    least_ratio: float


def eigh(A: Tensor) -> Eigen:
    return natively(A) if is_native(A) else on_torch(A)


def natively(A: Tensor) -> Eigen:
    found = Eigen(*native.eigh(A.contiguous()))
    return on_torch(A) if math.isnan(found.least_ratio) else found


def with_hardest_redone(
    A: Tensor, found: Eigen, function: Scalar, damped: Tensor, hard_below: float
) -> Eigen:
    """Leave to torch the members that decide a batch's worst error, if they are few.

    `function` is to be applied to the `damped` eigenvalues. Once it magnifies their rounding
    1 / `hard_below` times, the error may exceed the tolerance. The promise there is relative to
    torch's error, and on so few members either solver could be unlucky.
    """
    enough = _ENOUGH_TO_AVERAGE if A.shape[-1] > _TINY else _ENOUGH_WHEN_TINY
    ranked = native.hardest(damped, function, enough)
    # Members that are singular to working precision are all equally hard.
    like_worst = _LUCK * max(ranked[0][0], torch.finfo(torch.float64).eps)
    if sum(ease <= like_worst for ease, _ in ranked) == enough:
        return found
    # Should torch be lucky on the worst, one that is somewhat easier decides.
    members = [member for ease, member in ranked if ease < min(_LUCK * like_worst, hard_below)]
    if not members:
        return found
    # A slice is far quicker than a list, and there is often just one.
    chosen = members if members[1:] else slice(members[0], members[0] + 1)
    found.values[chosen], found.rows[chosen], least = on_torch(A[chosen])
    return found._replace(least_ratio=min(found.least_ratio, least))


def is_native(A: Tensor, hard_below: float = 0.0) -> bool:
    if hard_below and len(A) < _ENOUGH_TO_AVERAGE:
        return False  # `with_hardest_redone` could do all of so short a batch again
    return native.serves(A) and native.decomposes_faster(A.shape[-1])


def on_torch(A: Tensor) -> Eigen:
    (values, vectors), ends = _persist(torch.linalg.eigh, A, 0)
    ratios = (row[0] and row[0] / max(-row[0], row[-1]) for row in ends)
    return Eigen(values, vectors.mT, min(ratios))


def svd(A: Tensor) -> Sequence[Tensor]:
    return _persist(lambda B: torch.linalg.svd(B, full_matrices=False), A, 1)[0]


def _ends(values: Tensor) -> list[list[float]]:
    """Rows that begin and end as these do. A host synchronisation."""
    return (values if values.numel() <= 128 else values[:, :: values.shape[1] - 1 or 1]).tolist()


def _persist(
    decompose: Callable[[Tensor], Any], A: Tensor, values_at: int
) -> tuple[Sequence[Tensor], list[list[float]]]:
    """As given, then rescaled, then in double precision, then on the CPU."""
    try:
        parts = decompose(A)
        ends = _ends(parts[values_at])
        # LAPACK can also fail by returning NaN.
        if not math.isnan(sum(map(sum, ends))):
            return parts, ends
    except torch.linalg.LinAlgError:
        pass
    unit = safe_unit(A, 0.0)[:, None]
    scaled = A * unit[..., None]
    retries: list[Callable[[Tensor], Tensor]] = [lambda B: B, doubled, lambda B: doubled(B.cpu())]
    for convert in retries:
        try:
            parts = list(decompose(convert(scaled)))
        except torch.linalg.LinAlgError:
            continue
        if parts[values_at].isfinite().all():
            values = parts[values_at].to(unit) / unit
            parts = [values if i == values_at else part.to(A) for i, part in enumerate(parts)]
            return parts, _ends(values)
    raise torch.linalg.LinAlgError(
        "the decomposition did not converge, even rescaled, in float64 and on the CPU; add damping"
    )
