"""eigh and SVD that try again when they fail to converge."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from matrl_fn._inputs.stacks import Members, safe_unit, to_host
from matrl_schedules.backends import lapack, native_direct
from matrl_schedules.precision import doubled


class Eigen(NamedTuple):
    """Ascending eigenvalues w, perhaps in float64, and the eigenvectors as rows.

    `least_ratio` is the least min(w) / max|w| of any member. `least_size` is the least min|w| /
    max|w|, or 0 if that is not known.
    """

    values: Tensor
    rows: Tensor
    least_ratio: float
    least_size: float = 0.0

    def of(self, members: Members) -> "Eigen":
        """A copy. Its `least_ratio` and `least_size` are still those of the whole stack."""
        places = torch.as_tensor(members, device=self.rows.device)
        return self._replace(values=self.values[places], rows=self.rows[places])


def eigh(A: Tensor) -> Eigen:
    return natively(A) if is_native(A) else on_torch(A)


def natively(A: Tensor) -> Eigen:
    found = Eigen(*native_direct.eigh(native_direct.plain_layout(A)))
    return on_torch(A) if math.isnan(found.least_ratio) else found


def is_native(A: Tensor) -> bool:
    return native_direct.serves(A) and native_direct.eigh_wins(len(A), A.shape[-1], A.dtype)


def on_torch(A: Tensor) -> Eigen:
    (values, vectors), seen = _persist(lapack.eigh, A, 0)
    sizes = np.abs(seen)
    largest = sizes.max(1).clip(min=np.finfo(seen.dtype).tiny)
    ratios = (float((least / largest).min()) for least in (seen[:, 0], sizes.min(1)))
    return Eigen(values, vectors.mT, *ratios)


def svd(A: Tensor) -> Sequence[Tensor]:
    return _persist(lambda B: torch.linalg.svd(B, full_matrices=False), A, 1)[0]


def _persist(
    decompose: Callable[[Tensor], Any], A: Tensor, values_at: int
) -> tuple[Sequence[Tensor], NDArray[Any]]:
    """As given, then rescaled, then in double precision, then on the CPU.

    The values also come back on the host, which is a synchronisation.
    """
    try:
        parts = decompose(A)
        seen = to_host(parts[values_at].detach())
        # LAPACK can also fail by returning NaN for any one value, as MKL does on dead features.
        if not np.isnan(seen).any():
            return parts, seen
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
            return parts, to_host(values.detach())
    raise torch.linalg.LinAlgError(
        "torch's decomposition did not converge, even rescaled, in float64 and on the CPU; "
        "scipy.linalg has other algorithms"
    )
