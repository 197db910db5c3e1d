"""eigh and SVD that try again when they fail to converge."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from matrl_fn._inputs import safe_unit


def doubled(A: Tensor) -> Tensor:
    """In double precision, on the CPU if the device has none."""
    return (A.cpu() if A.is_mps else A).to(torch.promote_types(A.dtype, torch.float64))


def eigh(A: Tensor) -> tuple[Tensor, ...]:
    return _persist(torch.linalg.eigh, A, 0)


def svd(A: Tensor) -> tuple[Tensor, ...]:
    return _persist(lambda B: torch.linalg.svd(B, full_matrices=False), A, 1)


def _persist(decompose: Callable[[Tensor], Any], A: Tensor, values_at: int) -> tuple[Tensor, ...]:
    """As given, then rescaled, then in double precision, then on the CPU."""
    try:
        parts = decompose(A)
        # LAPACK can also fail by returning NaN. The sum is a host synchronisation.
        if (total := parts[values_at].sum().item()) == total:
            return parts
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
            return tuple(values if i == values_at else part.to(A) for i, part in enumerate(parts))
    raise torch.linalg.LinAlgError(
        "the decomposition did not converge, even rescaled, in float64 and on the CPU; add damping"
    )
