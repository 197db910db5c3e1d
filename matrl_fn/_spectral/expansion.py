"""A matrix function in plain torch operations, which have its first two derivatives."""

import torch
from torch import Tensor

from matrl_fn._torch.derivatives import refusing_third
from matrl_schedules.precision import widest
from matrl_schedules.scalars import Table


def _hermitian(X: Tensor) -> Tensor:
    """The Hermitian part, in operations that every transform can follow."""
    return (X + X.mH) / 2


def expansion(
    A: Tensor,
    rows: Tensor,
    mapped: Tensor,
    at: Tensor,
    values: Tensor,
    rates: Tensor,
    curvatures: Tensor,
) -> Tensor:
    """Taylor's series to second order in E = V^H (A - A.detach()) V: zero, but with a gradient.

    Entry (i, j) is f[i, j] E_ij + the sum over k of f[i, k, j] E_ik E_kj, in divided differences.
    Where k and j lie apart, E_kj turns the eigenvectors, and the sum is two products. Where they
    tie, f[i, k, j] is f[i, k, k], and it is a third. Float64 keeps autocast and TF32 out of it.
    `values`, `rates` and `curvatures` are f and its two derivatives `at` the eigenvalues.
    """
    table = Table.of(at, values, rates, curvatures)
    V, wide = rows.mT.to(widest(rows)), widest(table.at)
    E = V.mH @ _hermitian((A - A.detach()).to(V.dtype)) @ V
    slopes, first = table.slopes(), table.derivatives.unsqueeze(-2)
    gaps = table.at.unsqueeze(-2) - table.at.unsqueeze(-1)
    # At this relative gap, dividing by it loses as many digits as ignoring it does.
    near = torch.finfo(gaps.dtype).eps ** 0.5
    is_tied = (gaps.abs() <= near * _largest(table.at)) & (
        (first - first.mT).abs() <= near * first.abs()
    )
    is_tied = is_tied | (gaps == 0)
    inverse_gaps = torch.where(is_tied, 0.0, 1 / gaps.to(wide))
    # A mean of derivatives may be right for this f alone, and not as the tensors in f change.
    quotients = (table.values.unsqueeze(-2) - table.values.unsqueeze(-1)) * inverse_gaps
    is_apart = gaps.abs() > table.agreement * _largest(table.at)
    slopes = torch.where(is_apart, slopes.detach() + (quotients - quotients.detach()), slopes)
    confluent = torch.where(is_tied, curvatures.unsqueeze(-2) / 2, (first - slopes) * inverse_gaps)
    turn, linear = E * inverse_gaps, E * slopes
    quadratic = turn @ linear + (E @ turn) * slopes + (E * confluent) @ (E * is_tied)
    inside = torch.diag_embed(mapped) + linear + quadratic + refusing_third(E)
    return _hermitian(V @ inside @ V.mH).to(rows.dtype)


def _largest(values: Tensor) -> Tensor:
    return values.abs().amax(-1, keepdim=True).unsqueeze(-1)
