"""The distance between large covariances, from Cholesky factors and eigenvalues alone.

With S = F^H F for each, the trace of sqrtm(S1 S2) is the sum of the singular values of F1 F2^H.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from matrl_fn._eigenvalues import judgement
from matrl_fn._inputs.dtypes import TRAITS
from matrl_schedules.backends import native
from matrl_schedules.backends.constants import Stream, gaussian_rows
from matrl_schedules.backends.hermitian import diagonal, frobenius
from matrl_schedules.backends.kernels import Kernels
from matrl_schedules.precision import doubled

_DOUBLE = TRAITS[torch.float64]
# A round of the pivoted factor looks at this many features. It takes the directions among them
# that have this share of the largest variance left, since a smaller pivot would magnify rounding.
_BLOCK, _LEAST_SHARE = 128, 0.05
# With fewer directions a round than this, on average, eigh is as fast.
_LEAST_PROGRESS = 16
_PROBES = 4


class Factor(NamedTuple):
    """A covariance less its rounding is rows^H rows. A root's rows are not independent."""

    rows: Tensor
    is_upper: bool = False
    is_independent: bool = True

    @property
    def live(self) -> Tensor:
        """Which features vary."""
        return self.rows.any(0)

    @property
    def is_definite(self) -> bool:
        return self.is_independent and len(self.rows) == self.rows.shape[1]


def factorise(S: Tensor) -> Factor | None:
    """Takes one Hermitian matrix. None if only its eigenvalues can tell which part is rounding."""
    level, n, dtype = judgement.pivot_level(S.dtype, len(S)), len(S), S.dtype
    S = doubled(S)
    dead = diagonal(S) == 0
    has_dead = bool(dead.any())
    if has_dead and S[dead].any():
        return None
    lower, failed = torch.linalg.cholesky_ex((S + dead.diag() if has_dead else S).mH)
    # Without pivoting, the rounding of a zero may show up n times as large.
    if not failed and (diagonal(lower).real.square() > n * level * diagonal(S).real).all():
        # Upper triangular still, without the rows of the features that never vary.
        return Factor(lower.mH[~dead] if has_dead else lower.mH, is_upper=True)
    return _pivoted(S, dtype) if S.isfinite().all() else None


def _pivoted(S: Tensor, dtype: torch.dtype) -> Factor | None:
    """Takes out the largest variances, block by block, until what is left is rounding.

    That is a share of each feature's own variance, set by the `dtype` that S came in.
    """
    n, variances, level = len(S), diagonal(S).real, judgement.pivot_level(dtype, len(S))
    rows, rank, left, least = torch.empty_like(S), 0, variances.clone(), math.inf
    for _ in range(n // _LEAST_PROGRESS):
        open_ = left * (left > level * variances)
        sizes, chosen = open_.topk(min(_BLOCK, n))
        if not len(chosen := chosen[sizes > 0]) or rank == n:
            break
        rest = torch.addmm(S[chosen], rows[:rank, chosen].mH, rows[:rank], alpha=-1)
        values, vectors = torch.linalg.eigh(rest[:, chosen])
        taken = values >= _LEAST_SHARE * sizes[0]
        values, vectors = (
            values[taken].flip(0)[: n - rank],
            vectors[:, taken].flip(1)[:, : n - rank],
        )
        if not len(values):
            return None
        new = rows[rank : rank + len(values)] = (vectors * values.rsqrt()).mH @ rest
        rank, left = rank + len(new), left - (new.conj() * new).real.sum(0)
        least = min(least, float((values / (variances[chosen] @ vectors.abs().square())).min()))
    # What is left out must stand well apart from what is kept.
    is_apart = rank == int((variances > 0).sum()) or least >= judgement.GAP * level
    is_sound = is_apart and least > level and _explains(rows[:rank], S, left, level)
    shares = torch.where(variances > 0, left / variances, 0.0)
    return Factor(rows[:rank]) if is_sound and judgement.is_scatter(shares, dtype) else None


def _explains(rows: Tensor, S: Tensor, left: Tensor, level: float) -> bool:
    """Whether all that is left is rounding. An indefinite rest may show only off the diagonal."""
    variances = diagonal(S).real
    weights = torch.where(variances > 0, variances, variances.amax()).rsqrt().nan_to_num(1, 1)
    probes = gaussian_rows(_PROBES, S[None], Stream.CHECK)[0] * weights
    missed = (probes @ S - probes @ rows.mH @ rows) * weights
    is_small = frobenius(missed) <= level * len(S) * _PROBES**0.5
    return bool(is_small & (left.abs() <= level * variances).all())


def between(first: Factor, second: Factor) -> float:
    """trace(S1 + S2 - 2 sqrtm(S1 S2))"""
    traces = sum(float(frobenius(factor.rows)) ** 2 for factor in (first, second))
    if not (0 < traces < math.inf and len(first.rows) and len(second.rows)):
        return traces
    first, second = sorted((first, second), key=lambda factor: len(factor.rows))
    # Scaled, since the Gram matrix holds the fourth powers of the factors' entries.
    both = product(first, second, 1 / traces)
    total = _by_gram(both, _known_rank(first, second))
    if total is None:
        total = float(torch.linalg.svdvals(both).sum())
    return traces * max(1 - 2 * total, 0.0)


def _known_rank(first: Factor, second: Factor) -> int | None:
    """Of their product, if the second, which has more rows, is definite but for dead features."""
    if not (first.is_independent and second.is_independent):
        return None
    if len(second.rows) == second.rows.shape[1] == len(first.rows):
        return len(first.rows)
    ours, theirs = first.live, second.live
    if len(second.rows) != theirs.sum():
        return None
    if len(first.rows) == ours.sum():
        return int((ours & theirs).sum())
    return None if (ours & ~theirs).any() else len(first.rows)


def product(first: Factor, second: Factor, scale: float) -> Tensor:
    """scale F1 F2^H"""
    dtype = torch.promote_types(first.rows.dtype, second.rows.dtype)
    left, right = first.rows.to(dtype)[None], second.rows.to(dtype).mH[None]
    if not native.tiles_faster(left):
        return (left[0] @ right[0]).mul_(scale)
    out = left.new_empty(1, len(first.rows), len(second.rows))
    return native.multiply(
        out, left, right, scale, left_is_upper=first.is_upper, right_is_lower=second.is_upper
    )[0]


def _by_gram(C: Tensor, rank: int | None) -> float | None:
    """The sum of the singular values, in a third of an SVD's time. None if that loses digits."""
    order = torch.linalg.vector_norm(C, dim=-1).argsort(descending=True)
    rows = C[order][None]
    gram = Kernels.usual(len(order)).hermitian_product(rows, rows)[0].mH
    values = torch.linalg.eigvalsh(gram)
    rank = len(values) if rank is None else rank
    roots = values[len(values) - rank :].clamp(min=0).sqrt()
    # An eigenvalue w errs by eps * max(w), so sqrt(w) errs by about eps * max(w) / sqrt(w).
    is_accurate = (_DOUBLE.epsilon * values[-1] / roots).sum() <= _DOUBLE.default_tol
    return float(roots.sum()) if is_accurate or _is_graded(gram[:rank, :rank]) else None


def _is_graded(gram: Tensor) -> bool:
    """Whether its small eigenvalues come from short rows, and not from long ones that cancel.

    With the longest rows first, LAPACK then keeps their digits: it errs as if each entry G_ii were
    rounded. That moves trace(G^(1/2)) by at most eps * G_ii * sqrt((G^-1)_ii).
    """
    lower, failed = torch.linalg.cholesky_ex(gram)
    if failed:
        return False
    eye = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
    reach = torch.linalg.vector_norm(torch.linalg.solve_triangular(lower, eye, upper=False), dim=0)
    return bool(_DOUBLE.epsilon * (diagonal(gram).real * reach).sum() <= _DOUBLE.default_tol)
