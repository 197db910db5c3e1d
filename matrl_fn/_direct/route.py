"""The direct route: eigh, LU for the inverse, and SVD for the polar factor."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from matrl_fn._answer import Answer, Saved
from matrl_fn._direct import decompose, degenerate
from matrl_fn._direct.degenerate import Namer
from matrl_fn._inputs.devices import has_reduced_matmul
from matrl_fn._inputs.dtypes import TRAITS
from matrl_fn._inputs.request import Request
from matrl_fn._inputs.stacks import to_host
from matrl_schedules.backends import native
from matrl_schedules.backends.hermitian import diagonal, frobenius
from matrl_schedules.backends.kernels import ONEDNN_FROM, Kernels
from matrl_schedules.functions import scalar
from matrl_schedules.precision import doubled
from matrl_schedules.runners.orthogonalize import REACH


def direct(A: Tensor, request: Request, dtype: torch.dtype, name: Namer) -> Answer:
    """A is a finite stack in the working dtype; `dtype` is the caller's."""
    family = request.function.family
    if family == "polar":
        return _by_svd(A, request)
    if family == "inverse":
        return _by_lu(A, request, dtype, name)
    return _by_eigh(A, request, dtype, name)


def _weighted_product(left: Tensor, weights: Tensor, right: Tensor) -> Tensor:
    """left diag(weights) right^H"""
    if has_reduced_matmul(left):
        exact_left = doubled(left)
        exact_right = exact_left if right is left else doubled(right)
        return _weighted_product(exact_left, weights, exact_right).to(left)
    if left.shape[-1] < ONEDNN_FROM:
        if left.shape[0] == 1:
            return torch.mm(left[0] * weights, right[0].mH).unsqueeze(0)
        return torch.bmm(left * weights.unsqueeze(-2), right.mH)
    kernels, weights = Kernels.usual(left.shape[-1]), weights.unsqueeze(-2)
    if left is not right or not kernels.block:
        return kernels.product(left * weights, right.mH)
    if (weights < 0).any():
        return kernels.hermitian_product(left * weights, right)
    # One factor serves for both sides, in the layout that the kernels want, which saves two copies.
    half = torch.mul(left, weights.sqrt(), out=left.new_empty(left.shape))
    return kernels.hermitian_product(half, half)


def _assemble(values: Tensor, rows: Tensor, request: Request, *, zeros: bool = False) -> Answer:
    """The results, from damped eigenvalues and the eigenvectors as rows, which it may overwrite."""
    results, powers = [], request.function.powers
    natively = native.multiplies_faster(rows.shape[-1]) and native.serves(rows)
    rows = rows.contiguous() if natively else rows
    for power in powers:
        if natively:
            spent = power == powers[-1] and not request.keep
            out = rows if spent else torch.empty_like(rows)
            results.append(native.assemble(rows, values, power, out))
        else:
            vectors, mapped = rows.mT, scalar(values, power)
            mapped = mapped.masked_fill(values == 0, 0.0) if zeros else mapped
            mapped = mapped.to(rows.real.dtype)
            results.append(_weighted_product(vectors, mapped, vectors))
    return Answer(results, Saved.of_spectrum(rows, values) if request.keep else None)


def _invertible(values: Tensor, request: Request, work: torch.dtype, dtype: torch.dtype) -> Tensor:
    """However small the damping, keep the result within the dtype's range."""
    least = max((2 / torch.finfo(dtype).max) ** request.function.p, 4 * torch.finfo(work).tiny)
    return values.masked_fill(values.abs() < least, least)


def _needs_double(A: Tensor, tol: float) -> bool:
    """Whether the native eigh's float32 eigenvectors could cost more than the tolerance.

    At any condition, they cost f(A) under half of this.
    """
    rounding = TRAITS[torch.float32].epsilon * (16 + 2 * A.shape[-1] ** 0.5)
    return A.dtype == torch.float32 and tol < rounding and decompose.is_native(A)


def _hard_below(request: Request, dtype: torch.dtype) -> float:
    """The inverse of the condition from which float64's rounding may exceed the tolerance."""
    if dtype != torch.float64:
        return 0.0
    reach = min(TRAITS[dtype].epsilon / 2 / request.tol, 1.0)
    power = min(request.function.powers)
    return reach ** (1 / (1 - power)) if 0 < power < 1 else reach


def _by_eigh(A: Tensor, request: Request, dtype: torch.dtype, name: Namer) -> Answer:
    function, damping = request.function, request.damping
    if _needs_double(A, request.tol):
        return _by_eigh(A.double(), request, dtype, name).to(A.dtype)
    values, vectors, least_ratio = decompose.eigh(A, _hard_below(request, dtype))
    level = degenerate.doubtful(dtype if function.inverts else TRAITS[dtype].work)
    if least_ratio > level:
        return _assemble(values + damping if damping else values, vectors, request)
    is_root = function.family == "root" and not function.inverts
    if is_root and least_ratio >= -degenerate.negligible(dtype, A.shape[-1]):
        return _assemble(values.clamp(min=0) + damping, vectors, request)

    highest = values.abs().amax(-1)
    if function.family == "root":
        values = degenerate.damp(values, request, dtype, name)
        if not function.inverts:
            return _assemble(values, vectors, request)
    doubts = to_host(values.abs().amin(-1) <= level * highest)
    if damping:
        values = _invertible(values, request, TRAITS[dtype].work, dtype)
        doubts &= to_host(degenerate.is_graded(A))
    return _look_closer(_assemble(values, vectors, request), A, doubts, request, dtype, name)


def _look_closer(
    answer: Answer,
    A: Tensor,
    doubts: NDArray[np.bool_],
    request: Request,
    dtype: torch.dtype,
    name: Namer,
) -> Answer:
    indices = np.flatnonzero(doubts)
    if len(indices):
        members = torch.from_numpy(indices).to(A.device)
        values, vectors = degenerate.decompose_closely(
            A[members], request, dtype, lambda member: name(int(indices[member]))
        )
        if request.damping:
            values = _invertible(values, request, values.dtype, dtype)
        return answer.overwritten(members, _assemble(values, vectors, request, zeros=True))
    return answer


def _by_lu(A: Tensor, request: Request, dtype: torch.dtype, name: Namer) -> Answer:
    damped = A
    if request.damping:
        damped = A.clone()
        diagonal(damped).add_(request.damping)
    X, failed = torch.linalg.inv_ex(damped)
    X = X.mH.resolve_conj()  # the same matrix, in row order
    size = frobenius(X).masked_fill_(failed != 0, torch.inf)
    sizes, norms = to_host(torch.stack([size, frobenius(damped)]))
    with np.errstate(all="ignore"):
        # The rms eigenvalue over the smallest, or more; NaN or 0 beyond the dtype's range.
        share = sizes * norms * (degenerate.doubtful(dtype) / A.shape[-1] ** 0.5)
    sound = (share > 0) & (share < 1) & (sizes < torch.finfo(dtype).max / 2)
    answer = Answer([X], Saved.of_iteration(torch.zeros_like(X)) if request.keep else None)
    return _look_closer(answer, A, ~sound, request, dtype, name)


def _by_svd(A: Tensor, request: Request) -> Answer:
    left, values, right = decompose.svd(A)
    right = right.mH
    if request.function.approximate:
        # Like a schedule, fade out below the reach instead of blowing rounding up to 1.
        relative = values / values[:, :1].clamp(min=torch.finfo(values.dtype).tiny)
        reach = REACH / request.quality * relative.norm(dim=-1, keepdim=True).clamp(min=1)
        return Answer([_weighted_product(left, (relative / reach).clamp(max=1), right)])
    U = _weighted_product(left, torch.ones_like(values), right)
    short = right if A.shape[-2] >= A.shape[-1] else left
    saved = Saved.of_spectrum(short.mT.resolve_conj(), values) if request.keep else None
    return Answer([U, _weighted_product(right, values, right)], saved)
