"""The direct route's native kernels: where they pay, and the calls into them.

These take complex matrices too, and any number of batch dimensions. Every tensor must be one for
which `serves` holds, and be laid out as `plain_layout` leaves it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from matrl_schedules.backends import native
from matrl_schedules.scalars import Scalar, Table

DTYPES = (*native.DTYPES, torch.complex64, torch.complex128)
# The kernels that have only a form with one matrix to a lane fill this many lanes, or more.
_USUAL_LANES = 4
# Up to this size, products are faster with one matrix in each lane.
_MOST_MULTIPLIED_IN_LANES = 16


class Ordinary(NamedTuple):
    """The limits on every member's skew part, norm and spread. `native.extremes` defines those."""

    skew: native.SkewLimits
    least_norm: float
    greatest_norm: float
    greatest_spread: float


class PlainRule(NamedTuple):
    """Which eigenvalues `by_eigh` accepts, and what it does to them before damping them.

    As shares of a member's largest size, the lowest must be above `least_ratio`. If there is a
    `least_size`, all sizes must be above that, unless it `cuts` the others to 0 after damping.
    """

    least_ratio: float
    least_size: float = 0.0
    lifts: bool = False
    clamps: bool = False
    cuts: bool = False


ByEigh = tuple[list[Tensor] | None, list[int], Tensor, Tensor, float]
serves = functools.partial(native.serves, dtypes=DTYPES)


def plain_layout(A: Tensor) -> Tensor:
    """Contiguous, and with no conjugation or negation pending."""
    if A.is_conj() or A.is_neg():
        A = A.resolve_conj().resolve_neg()
    return A.contiguous()


def eigh_wins(count: int, n: int, dtype: torch.dtype) -> bool:
    reach = native.reach()
    if not dtype.is_complex:
        return n <= reach.eigh
    return n <= (reach.complex_lanes if count >= _USUAL_LANES else reach.complex_alone)


def products_win(n: int, dtype: torch.dtype) -> bool:
    """Complex matrices have only lanes."""
    reach = native.reach()
    return n <= (_MOST_MULTIPLIED_IN_LANES if dtype.is_complex else max(reach.eigh, reach.products))


def svd_wins(count: int, rows: int, columns: int, *, full: bool = False) -> bool:
    """Jacobi's work is rows * columns * the short side, or the long one for a `full` basis."""
    reach = native.reach()
    n = reach.svd_lanes if count >= _USUAL_LANES else reach.svd_alone
    return rows * columns * (max if full else min)(rows, columns) <= n**3


def eigh(
    A: Tensor, *, from_lower: bool = False, vectors: bool = True
) -> tuple[Tensor, Tensor, float]:
    """Ascending float64 eigenvalues w, eigenvectors as rows, and the least min(w) / max|w|.

    That ratio is NaN if any member failed. Without `vectors`, A stands in the place of the rows.
    """
    n = A.shape[-1]
    values = A.new_empty(A.shape[:-1], dtype=torch.float64)
    rows = torch.empty_like(A) if vectors else A
    tensors = to_dlpack(A), to_dlpack(values), to_dlpack(rows) if vectors else None
    in_lanes = native.fills_lanes(A.numel() // (n * n), n)
    return values, rows, native.module.eigh(*tensors, in_lanes, from_lower, torch.get_num_threads())


def assemble(rows: Tensor, values: Tensor, function: Scalar, out: Tensor) -> Tensor:
    """The function of A, from its eigensystem. `out` may be `rows`."""
    threads = torch.get_num_threads()
    native.module.assemble(*_eigensystem(rows, values), function, to_dlpack(out), threads)
    return out


def differentiates_faster(G: Tensor) -> bool:
    """Whether `differentiate` serves this direction, and beats torch's products."""
    if not serves(G):
        return False
    return lanes_win(G) if G.is_complex() else native.multiplies_faster(G.shape[-1])


def lanes_win(A: Tensor) -> bool:
    """Whether a few products in lanes beat those that take one matrix at a time."""
    rows, columns = A.shape[-2:]
    return rows * columns * min(rows, columns) <= _MOST_MULTIPLIED_IN_LANES**3


def differentiate(
    rows: Tensor, values: Tensor, function: Scalar | Table, direction: Tensor
) -> Tensor:
    """The derivative of `assemble` along the direction's Hermitian part."""
    known: tuple[Any, Any] = function, None
    if isinstance(function, Table):
        known = ("power", function.agreement), to_dlpack(torch.stack(function[1:]).double())
    return _along(direction, native.module.differentiate, *_eigensystem(rows, values), *known)


def differentiate_polar(rows: Tensor, values: Tensor, U: Tensor, direction: Tensor) -> Tensor:
    """U's derivative, from what `polar` keeps."""
    return _along(
        direction, native.module.differentiate_polar, *_eigensystem(rows, values), to_dlpack(U)
    )


def differentiate_power(A: Tensor, damping: float, exponent: int, direction: Tensor) -> Tensor:
    """The derivative of `by_products` along the direction's Hermitian part."""
    return _along(direction, native.module.differentiate_power, to_dlpack(A), damping, exponent)


def _along(direction: Tensor, kernel: Callable[..., None], *point: Any) -> Tensor:
    out = torch.empty_like(direction)
    kernel(*point, to_dlpack(direction), to_dlpack(out), torch.get_num_threads())
    return out


def _eigensystem(rows: Tensor, values: Tensor) -> tuple[Any, Any]:
    is_ready = values.dtype == torch.float64 and values.is_contiguous()
    return to_dlpack(rows), to_dlpack(values if is_ready else values.double().contiguous())


def by_eigh(
    shape: torch.Size,
    damping: float,
    limits: Ordinary,
    rule: PlainRule,
    functions: tuple[Scalar, ...],
    *,
    keep: bool,
) -> Callable[[Tensor], ByEigh]:
    """Input tests, `eigh` and `assemble` in one. Only `keep` saves the rows from being overwritten.

    It gives the results, the members that it declined, and then what `eigh` gives. The eigenvalues
    are those that the functions were applied to. It declines members beyond the limits or the rule,
    if they are few. Otherwise the results are None, and the eigensystem is that of A itself, unless
    the ratio is NaN.
    """
    count, n = shape[:-2].numel(), shape[-1]
    settings = native.module.ByEigh(damping, limits, rule, functions, native.fills_lanes(count, n))
    extra = range(len(functions) - (not keep))

    def run(A: Tensor) -> ByEigh:
        rows, values = torch.empty_like(A), A.new_empty(count, n, dtype=torch.float64)
        results = [torch.empty_like(A) for _ in extra] if extra else []
        tensors = to_dlpack(A), to_dlpack(values), to_dlpack(rows), list(map(to_dlpack, results))
        declined, ratio = native.module.by_eigh(settings, *tensors, torch.get_num_threads())
        if declined is None:
            return None, [], values, rows, ratio
        return results if keep else [*results, rows], declined, values, rows, ratio

    return run


def by_products(
    A: Tensor, damping: float, limits: Ordinary, exponent: int, most: tuple[float, float]
) -> tuple[Tensor, list[int] | None]:
    """Input tests and a whole power in one. Also returns the members that it declined, or None for
    all. Those lie beyond the limits, or their PowerSizes (native/kernels.h) are not below `most`.
    """
    out, threads = torch.empty_like(A), torch.get_num_threads()
    given = to_dlpack(A), damping, limits, exponent, *most
    return out, native.module.by_products(*given, to_dlpack(out), threads)


def svd(A: Tensor, *, full: bool = False, vectors: bool = True) -> list[Tensor] | None:
    """U, S and Vh as torch lays them out, or S alone. None if a member is not finite, or fails."""
    *batch, rows, columns = A.shape
    n, threads = min(rows, columns), torch.get_num_threads()
    values = A.new_empty(*batch, n, dtype=A.dtype.to_real())
    tensors = to_dlpack(A), to_dlpack(values)
    if not vectors:
        return [values] if native.module.svd(*tensors, None, None, full, threads) else None
    left = A.new_empty(*batch, rows if full else n, rows)
    right = A.new_empty(*batch, columns, columns if full else n)
    is_done = native.module.svd(*tensors, to_dlpack(left), to_dlpack(right), full, threads)
    return [left.mT.detach(), values, right.mT.detach()] if is_done else None


def polar(A: Tensor, *, proper: bool, keep: bool) -> list[Tensor] | None:
    """U and H, or None as from `svd`.

    `keep` adds two stacks: the singular values, and the shorter side's singular vectors as rows.
    """
    *batch, rows, columns = A.shape
    found = [torch.empty_like(A), A.new_empty(*batch, columns, columns)]
    if keep:
        count, n = A.numel() // (rows * columns), min(rows, columns)
        found += [A.new_empty(count, n, dtype=A.dtype.to_real()), A.new_empty(count, n, n)]
    U, H, values, basis = [*map(to_dlpack, found), None, None][:4]
    threads = torch.get_num_threads()
    return (
        found if native.module.polar(to_dlpack(A), U, H, values, basis, proper, threads) else None
    )
