"""eigh and SVD that try again when they fail to converge."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from matrl_fn._inputs import safe_unit


def doubled(A: Tensor) -> Tensor:
    """In double precision, on the CPU if the device has none."""
    return (A.cpu() if A.is_mps else A).to(torch.promote_types(A.dtype, torch.float64))


def eigh(A: Tensor) -> tuple[Tensor, Tensor, list[list[float]]]:
    """Eigenvalues, eigenvectors, and each member's lowest and highest eigenvalue on the host."""
    (values, vectors), ends = _persist(torch.linalg.eigh, A, 0)
    return values, vectors, ends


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
