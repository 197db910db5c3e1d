"""A function's results from eigenvalues and eigenvectors."""

import torch
from torch import Tensor

from matrl_schedules.backends import native, native_direct
from matrl_schedules.backends.kernels import ONEDNN_FROM, Kernels
from matrl_schedules.precision import times
from matrl_schedules.scalars import Scalar


def functions_of(
    values: Tensor, rows: Tensor, scalars: tuple[Scalar, ...], *, spare: bool
) -> list[Tensor]:
    """`rows` are the eigenvectors, which are overwritten if they are `spare`."""
    # A complex matrix is multiplied as a real one of twice the size.
    size = rows.shape[-1] * (1 + rows.is_complex())
    if native.multiplies_faster(size) and native_direct.serves(rows):
        rows, results = native_direct.plain_layout(rows), []
        for f in scalars:
            out = rows if spare and f is scalars[-1] else torch.empty_like(rows)
            results.append(native_direct.assemble(rows, values, f, out))
        return results
    vectors = rows.mT
    return [weighted_product(vectors, f.value(values).to(rows.real), vectors) for f in scalars]


def weighted_product(left: Tensor, weights: Tensor, right: Tensor) -> Tensor:
    """left diag(weights) right^H"""
    if left.shape[-1] < ONEDNN_FROM:
        if left.shape[0] == 1:
            return times(left[0] * weights, right[0].mH).unsqueeze(0)
        return times(left * weights.unsqueeze(-2), right.mH)
    kernels, weights = Kernels.usual(left.shape[-1]), weights.unsqueeze(-2)
    if left is not right or not kernels.mirrors(left):
        return kernels.product(left * weights, right.mH)
    if kernels.tiles(left) or (weights < 0).any():
        return kernels.hermitian_product(left * weights, right)
    # One factor serves for both sides, in the layout that the kernels want, which saves two copies.
    half = torch.mul(left, weights.sqrt(), out=left.new_empty(left.shape))
    return kernels.hermitian_product(half, half)
