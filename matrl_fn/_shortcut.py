"""The leanest path, for shapes too small for any schedule, where microseconds matter.

It answers only exactly Hermitian, comfortably definite input, and leaves the rest to the engine.
"""

import math

import torch
from torch import Tensor

from matrl_fn import _config, _degenerate
from matrl_fn._fingerprint import has_reduced_matmul
from matrl_fn._request import PRECISIONS, Request
from matrl_fn._routing import REVIEWS
from matrl_fn._stats import count
from matrl_schedules.entry import ANY_SPECTRUM
from matrl_schedules.store import Slot


def remember(A: Tensor, request: Request, slot: Slot) -> None:
    settled = slot.entry.direct and slot.entry.radius == ANY_SPECTRUM and request.plan is None
    plain = A.ndim == 2 and PRECISIONS[A.dtype].work == A.dtype and not request.keep
    if settled and plain and request.function.family == "root":
        _config.store().shortcuts[request, A.shape, A.dtype, A.device] = slot


def answer(A: Tensor, request: Request) -> list[Tensor] | None:
    if A.ndim != 2 or request.plan is not None:
        return None
    slot = _config.store().shortcuts.get((request, A.shape, A.dtype, A.device))
    if slot is None or slot.calls + 1 in REVIEWS or _config.mode() == "direct":
        return None
    if _config.is_reproducible() or has_reduced_matmul(A) or not torch.equal(A, A.mH):
        return None
    try:
        values, vectors = torch.linalg.eigh(A)
    except torch.linalg.LinAlgError:
        return None
    host = values.tolist()
    if not (host[0] > _degenerate.doubtful(A.dtype) * host[-1] and math.isfinite(sum(host))):
        return None
    slot.calls += 1
    count("hits", "direct")
    if request.damping:
        values += request.damping
    return [torch.mm(vectors * values.pow(power), vectors.mH) for power in request.function.powers]
