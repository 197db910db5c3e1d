"""From the caller's tensor to a finite, exactly Hermitian stack."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from matrl_fn._request import PRECISIONS, Request
from matrl_schedules.hermitian import frobenius, hermitian_part, is_hermitian
from matrl_schedules.run import Batch

# Between these norms, no square that the checks form overflows or underflows in float32.
_SMALLEST, _LARGEST = 2.0**-30, 2.0**30
_MAX_ASYMMETRY = 1e-3


class Prepared(NamedTuple):
    """`matrices` is a stack in the working dtype, and may alias the caller's tensor.

    `unit` is a power of two for each member that brings it into a safe range, where any needs
    one. `norms` are taken after that scaling. `broken` members had a NaN or an infinity, and
    have been replaced by the identity.
    """

    matrices: Tensor
    dtype: torch.dtype
    batch_shape: tuple[int, ...]
    norms: Tensor
    host_norms: list[float]
    unit: Tensor | None = None
    broken: Tensor | None = None

    def name(self, member: int) -> str:
        if not self.batch_shape:
            return "the matrix"
        index = tuple(int(i) for i in np.unravel_index(member, self.batch_shape))
        return f"batch member {index[0] if len(index) == 1 else index}"

    def scaled(self) -> Tensor:
        return self.matrices if self.unit is None else self.matrices * self.unit[:, None, None]

    def batch(self, damping: float) -> Batch:
        """What a schedule runs on: in the safe range, and tall."""
        return as_batch(self.scaled(), damping, self.unit, self.norms)


def as_batch(scaled: Tensor, damping: float, unit: Tensor | None, norms: Tensor | None) -> Batch:
    if scaled.shape[-2] < scaled.shape[-1]:
        scaled = scaled.mH.resolve_conj()
    if not damping:
        return Batch.of(scaled, None, norms)
    ones = scaled.real.new_ones(len(scaled)) if unit is None else unit
    return Batch.of(scaled, (ones * damping)[:, None], norms)


def as_stack(A: Tensor) -> Tensor:
    stack = A if A.ndim == 3 else A.unsqueeze(0) if A.ndim == 2 else A.flatten(0, -3)
    work = PRECISIONS[A.dtype].work
    if stack.dtype != work:
        stack = stack.to(work)
    if stack.is_conj() or stack.is_neg():
        stack = stack.resolve_conj().resolve_neg()
    return stack.contiguous()


def to_host(X: Tensor) -> NDArray[Any]:
    """A host synchronisation."""
    return X.numpy() if X.is_cpu else X.cpu().numpy()


def in_safe_range(norms: list[float], damping: float) -> bool:
    finite = math.isfinite(sum(norms))
    return finite and min(norms) > _SMALLEST and max(*norms, damping) < _LARGEST


def safe_unit(stack: Tensor, damping: float) -> Tensor:
    """The power of two that brings each member's largest entry near 1."""
    largest = stack.abs().amax((-2, -1)).clamp(min=damping)
    limit = -math.log2(torch.finfo(largest.dtype).tiny)
    exponent = torch.where(largest > 0, largest.log2().round(), 0.0)
    return torch.exp2(-exponent.clamp(-limit, limit))


def prepare(A: Tensor, request: Request, warn: bool = True) -> Prepared:
    stack = as_stack(A)
    norms = frobenius(stack)
    host = norms.tolist()  # a host synchronisation
    prepared = Prepared(stack, A.dtype, A.shape[:-2], norms, host)
    if not in_safe_range(host, request.damping):
        prepared = _tame(prepared, request, warn)
    if request.function.family == "polar" or is_hermitian(prepared.matrices):
        return prepared
    return _symmetrise(prepared, request)


def _tame(prepared: Prepared, request: Request, warn: bool) -> Prepared:
    stack = prepared.matrices
    broken = ~stack.isfinite().flatten(1).all(1)
    members = broken.nonzero()[:, 0].tolist()
    if members:
        eye = torch.eye(*stack.shape[-2:], dtype=stack.dtype, device=stack.device)
        prepared = prepared._replace(
            matrices=torch.where(broken[:, None, None], eye, stack), broken=broken
        )
    if members and warn:
        names = ", ".join(prepared.name(member) for member in members[:5])
        more = f" and {len(members) - 5} more" if len(members) > 5 else ""
        message = f"{request.function.name}: NaN or inf in {names}{more}; that result is all NaN"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    prepared = prepared._replace(unit=safe_unit(prepared.matrices, request.damping))
    norms = frobenius(prepared.scaled())
    return prepared._replace(norms=norms, host_norms=norms.tolist())


def asymmetry_limit(dtype: torch.dtype) -> float:
    return max(_MAX_ASYMMETRY, 4 * PRECISIONS[dtype].epsilon)


def _symmetrise(prepared: Prepared, request: Request) -> Prepared:
    symmetric = hermitian_part(prepared.matrices)
    skew = frobenius(prepared._replace(matrices=prepared.matrices - symmetric).scaled())
    distances = to_host(skew)
    beyond = distances > asymmetry_limit(prepared.dtype) * np.array(prepared.host_norms)
    if beyond.any():
        member = int(beyond.argmax())
        raise ValueError(
            f"{request.function.name}: {prepared.name(member)} is not symmetric (or Hermitian): "
            f"its skew part is {distances[member] / prepared.host_norms[member]:.2g} of its norm. "
            "Pass UPLO='L' or 'U' to read one triangle. For a product of covariances, as in the "
            "Fréchet (FID) distance, use R = sqrt(S1) and then sqrt(R @ S2 @ R): see "
            "examples/frechet.py."
        )
    return prepared._replace(matrices=symmetric)
