"""Is an eigenvalue zero, negative or just small? docs/api.md has these rules as a table.

Every route and every derivative takes its answer from this file.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from matrl_fn._eigenvalues.decompose import Eigen
from matrl_fn._inputs.dtypes import TRAITS
from matrl_fn._inputs.request import Request
from matrl_fn._inputs.source import Source
from matrl_fn._inputs.stacks import to_host
from matrl_schedules import caller
from matrl_schedules.backends.native_direct import PlainRule

# Negative eigenvalues. A decomposition errs by at most this * sqrt(n) * eps * max|w|.
_ROUNDING_EPSILONS = 16
# Forming a matrix in a half type, or by a long sum, can leave one as low as -this * max|w|.
FORMING_ERROR = 0.01

# Small eigenvalues, in the units of their own features. Up to this many epsilons of the rms
# eigenvalue, one is the rounding of the entries.
_ZERO_EPSILONS = 10
# A `noisy` request inverts nothing, and only wants the nearest result. So it keeps an eigenvalue
# above this many, unless a negative one shows that rounding reaches further.
_NOISY_ZERO_EPSILONS = 1
# Rounding moves a zero up as far as down, so a negative eigenvalue shows how high it may reach.
_REACH_OF_NOISE = 2
# A sum of many terms errs by up to this many epsilons. With `pseudo`, eigenvalues that low are left
# out too, if a gap of this factor sets them apart from the rest.
_LONG_SUM_EPSILONS, GAP = 512, 100
# A decomposition finds a zero to within this many of its own epsilons of the largest eigenvalue.
_ARITHMETIC_EPSILONS = 4
# Above this many epsilons of the largest, no rule but that for long sums can apply.
_DOUBT_EPSILONS = 64
# From this spread of the diagonal, float32 no longer whitens the small features. They are then
# decomposed in float64 and largest first, which keeps the digits of their eigenvalues.
GRADED_FROM = 1e5


class Settled(NamedTuple):
    """The eigenvalues that the function is applied to: damped, and with exact zeros to leave out.

    `moved` is how far `clamp` or `rtol` took each from its true place, and `lowest` marks those
    that `lift` raised to zero. The derivative needs both.
    """

    values: Tensor
    moved: Tensor | None = None
    lowest: Tensor | None = None


class Needs(NamedTuple):
    """What a call needs to know of its small eigenvalues.

    It needs `nothing` if it takes every eigenvalue as it is. With damping or `rtol`, zeros need no
    detecting. Otherwise it needs the `zeros_for_result` if it inverts them, drops them or takes
    their sign, and else the `zeros_for_derivative` of a root. A high root in low precision still
    needs the `exact_zeros`, since it would magnify float64's rounding of them. It needs the
    `small_digits` of eigenvalues that it inverts.
    """

    nothing: bool
    zeros_for_result: bool
    zeros_for_derivative: bool
    exact_zeros: bool
    small_digits: bool

    @staticmethod
    def of(request: Request, *, is_damped: bool) -> "Needs":
        function, detects = request.function, not (is_damped or request.has_rtol)
        has_rules = request.semidefinite or request.leaves_out or function.inverts or function.odd
        for_result = detects and (function.inverts or function.odd or request.pseudo)
        for_derivative = detects and not for_result and request.keep and function.family == "root"
        digits = (function.inverts and not for_result) or for_derivative
        return Needs(
            not has_rules, for_result, for_derivative, detects and function.order > 2, digits
        )


@functools.cache
def _epsilons(dtype: torch.dtype) -> tuple[float, float]:
    """The epsilon of the arithmetic, and that of the input if it is a half type, or else 0."""
    traits = TRAITS[dtype]
    work = TRAITS[traits.work].epsilon
    return work, traits.epsilon if traits.epsilon > work else 0.0


def doubt_level(request: Request, dtype: torch.dtype) -> float:
    """Eigenvalues above this share of the largest are taken as they are."""
    if request.has_rtol:
        return request.rtol
    work, half = _epsilons(dtype)
    epsilons = _LONG_SUM_EPSILONS if request.pseudo else _DOUBT_EPSILONS
    return epsilons * work + (half / 2 if request.function.inverts else 0.0)


def nonzero_level(request: Request, dtype: torch.dtype, n: int, reach: float) -> float:
    """No eigenvalue above this share of the largest counts as zero, whatever its eigenvector.

    `reach` is rms(w) / max(w) * max(diag A) / min(diag A).
    """
    arithmetic = _ARITHMETIC_EPSILONS * _epsilons(dtype)[0]
    return min(doubt_level(request, dtype), arithmetic + zero_share(request, dtype, n) * reach)


def zero_share(request: Request, dtype: torch.dtype, n: int) -> float:
    """Up to this share of the rms eigenvalue, in its own features' units, an eigenvalue is zero."""
    work, half = _epsilons(dtype)
    epsilons = _NOISY_ZERO_EPSILONS if request.noisy else _ZERO_EPSILONS
    share = epsilons * work + (half / 2 if request.function.inverts else 0.0)
    return share + _ARITHMETIC_EPSILONS * n * torch.finfo(torch.float64).eps


def pivot_level(dtype: torch.dtype, n: int) -> float:
    """Up to this share of its feature's variance, a pivot found in float64 may be rounding."""
    arithmetic = _ARITHMETIC_EPSILONS * n * torch.finfo(torch.float64).eps
    return max(_LONG_SUM_EPSILONS * _epsilons(dtype)[0], arithmetic)


def is_scatter(shares: Tensor, dtype: torch.dtype) -> bool:
    """Whether variances that a factor left over, as shares of their features', are rounding.

    Rounding scatters about zero. Faint noise in the features is positive throughout.
    """
    entries = _NOISY_ZERO_EPSILONS * _epsilons(dtype)[0]
    return bool(shares.mean() <= max(entries, -float(shares.min())))


def lifted(eigen: Eigen, spared: Tensor | None = None) -> tuple[Eigen, Tensor | None]:
    """With the lowest eigenvalues raised to zero, and `Settled.lowest`, or None if none was.

    `spared` is a column that marks the members to leave as they are.
    """
    if eigen.least_ratio > 0:
        return eigen, None
    depth = eigen.values.amin(-1, keepdim=True).clamp(max=0)
    depth = depth if spared is None else depth.masked_fill(spared, 0.0)
    if not ((eigen.least_ratio < 0 and spared is None) or depth.any()):  # a host synchronisation
        return eigen, None
    is_lowest = ((eigen.values == depth) & (depth < 0)).to(depth.dtype)
    shares = is_lowest / is_lowest.sum(-1, keepdim=True).clamp(min=1)
    return Eigen(eigen.values - depth, eigen.rows, least_ratio=0.0), shares


def tie_level(dtype: torch.dtype) -> float:
    """Eigenvalues within this share of the largest may be mixed up, unless found in float64.

    That matters to the derivative with `lift`, which follows the lowest one's vector alone.
    """
    return 0.0 if dtype.to_real() == torch.float64 else _DOUBT_EPSILONS * _epsilons(dtype)[0]


def lowest_is_zero(eigen: Eigen, units: Tensor, request: Request, dtype: torch.dtype) -> Tensor:
    """A column that marks the members whose negative eigenvalues are all rounding."""
    sizes = eigen.values.abs()
    arithmetic = negative_rounding(torch.float64, sizes.shape[-1])[0]
    zero = zeros(eigen._replace(values=sizes), units, request, dtype)
    zero |= sizes <= arithmetic * sizes.amax(-1, keepdim=True)
    return (zero | (eigen.values > 0)).all(-1, keepdim=True)


def negative_rounding(dtype: torch.dtype, n: int) -> tuple[float, float]:
    """How far below zero rounding reaches: that of the arithmetic, and with the input's."""
    work, half = _epsilons(dtype)
    arithmetic = _ROUNDING_EPSILONS * math.sqrt(n) * work
    return arithmetic, arithmetic + 2 * half


def are_indefinite(values: Tensor, dtype: torch.dtype) -> Tensor:
    """For each member, whether it has an eigenvalue that is negative beyond rounding."""
    rounding = negative_rounding(dtype, values.shape[-1])[1]
    return values.amin(-1) < -rounding * values.abs().amax(-1)


def plain_rule(request: Request, dtype: torch.dtype, n: int) -> PlainRule:
    """For the fused eigh: the spectra on which the rules here find no zero, and neither warn nor
    raise. All that is then left of them is to lift, clamp, damp and cut.
    """
    is_damped, doubt = request.damping > 0, doubt_level(request, dtype)
    needs = Needs.of(request, is_damped=is_damped)
    if needs.nothing:
        return PlainRule(-math.inf)
    if not request.semidefinite:
        cuts = request.has_rtol and not request.keep
        return PlainRule(doubt) if is_damped else PlainRule(-math.inf, doubt, cuts=cuts)
    seeks_zeros = needs.zeros_for_result or needs.zeros_for_derivative or request.has_rtol
    may_overflow = request.function.inverts and request.damping < least_finite(request, dtype)
    if seeks_zeros or may_overflow or (needs.exact_zeros and dtype != torch.float64):
        return PlainRule(doubt)
    if request.clamp or request.lift:
        # A derivative needs to know which eigenvalues were moved.
        return PlainRule(0.0 if request.keep else -math.inf, lifts=request.lift, clamps=True)
    return PlainRule(-negative_rounding(dtype, n)[1], clamps=True)


def settle(eigen: Eigen, request: Request, source: Source) -> Settled:
    """Apply the rules for negative eigenvalues, then damping and `rtol`."""
    values, is_root, is_damped = eigen.values, request.semidefinite, source.damping.least > 0
    damping = source.damping.beside(values)
    arithmetic, rounding = negative_rounding(source.dtype, values.shape[-1])
    if not (is_root or is_damped):
        settled = Settled(values)
    elif request.clamp:
        settled = Settled(values.clamp(min=0) + damping, values.clamp(max=0))
    elif eigen.least_ratio >= -rounding or request.noisy or request.lift:
        settled = Settled(values.clamp(min=0).add_(damping) if is_damped else values.clamp(min=0))
    else:
        largest = values.abs().amax(-1, keepdim=True)
        negative = values < -rounding * largest
        if is_root:
            settled = _for_root(values, negative, largest, (arithmetic, rounding), request, source)
        else:
            settled = _damped_indefinite(values, negative, largest, request, source)
    if is_damped and request.function.inverts:
        settled = settled._replace(values=_within_range(settled.values, request, source))
    return _cut(settled, _rtol(request, source, values)) if request.has_rtol else settled


def _rtol(request: Request, source: Source, like: Tensor) -> float | Tensor:
    return request.rtol if source.rtols is None else source.rtols.to(like)


def _for_root(
    values: Tensor,
    negative: Tensor,
    largest: Tensor,
    shares: tuple[float, float],
    request: Request,
    source: Source,
) -> Settled:
    damping = source.damping.beside(values)
    (arithmetic, rounding), damped = shares, values + damping
    exact = negative & (damped > arithmetic * largest)
    stray = negative & ~exact & (damped.abs() > _rtol(request, source, values) * largest)
    clear = stray & (values < -(FORMING_ERROR + rounding) * largest)
    if not request.function.inverts:
        # Damping that lifts a clearly negative eigenvalue just to zero leaves a root of zero.
        exact |= clear & (damped >= -rounding * largest)
    is_refused = (clear & ~exact).any(-1, keepdim=True)
    is_tolerated = (stray & ~clear).any(-1, keepdim=True) & ~is_refused
    refused, tolerated = to_host(torch.cat([is_refused, is_tolerated], 1)).T
    if refused.any() and request.raises:
        member = int(refused.argmax())
        raise torch.linalg.LinAlgError(
            f"{request.function.name}: {source.name(member)} has a negative eigenvalue, "
            f"{float(values[member].min()):.6g}, so the result is not real. Check how it was "
            "built. To count negative eigenvalues as zero, pass "
            f"{_option('clamp', request, source)}. "
            f"To raise them all, pass {_option('lift', request, source)}, or "
            f"damping above {-2 * float(values.min()):.3g}."
        )
    if tolerated.any() and not source.quiet:
        # With no figures in it, Python shows this once and not on every step of a training run.
        caller.warn(
            f"{request.function.name}: a matrix has a negative eigenvalue within 1% of its "
            "largest, as rounding leaves in one that was formed in low precision. It counts as "
            "zero. Pass clamp=True to allow that, and larger ones, without this warning."
        )
    values = torch.where(exact, damped.clamp(min=0), values.clamp(min=0) + damping)
    return Settled(values.masked_fill_(is_refused, torch.nan) if refused.any() else values)


def _option(name: str, request: Request, source: Source) -> str:
    """It leaves an eigenvalue of zero, which some functions can only take with damping."""
    needs_damping = request.function.inverts and not (source.damping.least or request.leaves_out)
    return f"{name}=True with damping > 0" if needs_damping else f"{name}=True"


def _damped_indefinite(
    values: Tensor, negative: Tensor, largest: Tensor, request: Request, source: Source
) -> Settled:
    """An inverse keeps its negative eigenvalues, so damping may cancel one."""
    damped = torch.where(negative, values, values.clamp(min=0)) + source.damping.beside(values)
    level = _ZERO_EPSILONS * _epsilons(source.dtype)[0] * largest
    return Settled(with_exact_zeros(damped, negative & (damped.abs() <= level), request, source))


def least_finite(request: Request, dtype: torch.dtype) -> float:
    """The least eigenvalue at which a function that inverts is finite in the caller's dtype."""
    tiny = torch.finfo(TRAITS[dtype].work).tiny
    return max((2 / torch.finfo(dtype).max) ** request.function.order, 4 * tiny)


def _within_range(values: Tensor, request: Request, source: Source) -> Tensor:
    """However small the damping, keep the result finite."""
    least = least_finite(request, source.dtype)
    if source.damping.least >= least:
        return values
    return values.masked_fill((values >= 0) & (values < least), least)


def _cut(settled: Settled, rtol: float | Tensor) -> Settled:
    values, moved, _ = settled
    dropped = values.abs() <= rtol * values.abs().amax(-1, keepdim=True)
    taken = values * dropped
    return Settled(values.masked_fill(dropped, 0.0), taken if moved is None else moved + taken)


def live_units(units: Tensor, request: Request, dtype: torch.dtype) -> Tensor:
    """0 for a constant feature, whose variance is no more than the rounding of its mean."""
    if request.function.odd:
        return units
    return units * (units > _epsilons(dtype)[0] ** 2 * units.amax(-1, keepdim=True))


def zeros(
    eigen: Eigen, units: Tensor, request: Request, dtype: torch.dtype, lowest: Tensor | None = None
) -> Tensor:
    """Which eigenvalues are zero to the input's precision, whatever its features' units.

    With `lowest`, as in `Settled`, it is those that are zero once they have been lifted.
    """
    values, is_root = eigen.values, request.semidefinite
    work, largest = _epsilons(dtype)[0], eigen.values.abs().amax(-1, keepdim=True)
    least = torch.where(units > 0, units, torch.inf).amin(-1, keepdim=True)
    # Each eigenvalue is measured against the features that its eigenvector lies in.
    own = (eigen.rows.abs().square_() * units[:, None].to(eigen.rows.real.dtype)).sum(-1)
    own = torch.maximum(own.to(values.dtype), least)
    rms = (values / own).square().mean(-1, keepdim=True).sqrt()
    if lowest is not None:
        # A lifted eigenvalue is a difference of two, and has the rounding of both.
        values = values - (values * lowest).sum(-1, keepdim=True)
        own = own + torch.where(lowest > 0, own * lowest, 0.0).sum(-1, keepdim=True)
    relative = values / own
    sizes = relative if is_root else relative.abs()

    level = zero_share(request, dtype, values.shape[-1]) * rms
    if is_root and not request.clamp:
        noise = -relative.amin(-1, keepdim=True).clamp(min=-FORMING_ERROR)
        level = torch.maximum(level, _REACH_OF_NOISE * noise)
    if request.pseudo and not request.noisy:
        level = torch.maximum(level, _below_gap(sizes, _LONG_SUM_EPSILONS * work))
    # The decomposition itself errs by a share of the largest, whatever an eigenvalue's units.
    magnitudes = values if is_root else values.abs()
    epsilons = max(_ARITHMETIC_EPSILONS, values.shape[-1] ** 0.5 * (values.dtype == torch.float64))
    unresolved = magnitudes <= epsilons * torch.finfo(values.dtype).eps * largest
    if values.dtype == torch.float64:
        # A graded matrix keeps the digits of its small eigenvalues, but only if it is semidefinite.
        is_even = units.amax(-1, keepdim=True) <= GRADED_FROM * least
        unresolved &= is_even | are_indefinite(eigen.values, dtype)[:, None]
    return (sizes <= level) | unresolved


def exact_zeros(values: Tensor, rows: Tensor, units: Tensor) -> Tensor:
    """Which eigenvalues are float64's rounding of a zero, as dead or duplicated features leave.

    A fourth root would turn that rounding into 1e-4.
    """
    shares = rows.abs().square().to(units)
    own, dead = ((shares * each[:, None]).sum(-1) for each in (units, units == 0))
    level = _ARITHMETIC_EPSILONS * values.shape[-1] * torch.finfo(torch.float64).eps
    return (values <= level * values.amax(-1, keepdim=True)) & (
        (values <= level * own) | (dead > 0.5)
    )


def _below_gap(sizes: Tensor, highest: float) -> Tensor:
    """The largest of the sizes up to `highest` that stands far below the next, or else 0."""
    ordered = sizes.sort(-1).values
    following = torch.nn.functional.pad(ordered[:, 1:], (0, 1))
    apart = (ordered <= highest) & (following >= GAP * ordered)
    return (ordered * apart).amax(-1, keepdim=True)


def with_exact_zeros(values: Tensor, zero: Tensor, request: Request, source: Source) -> Tensor:
    """Sets the marked values to zero, and keeps a NaN. If the function would have to invert a zero,
    that raises, or with `on_error="nan"` makes all the member's values NaN.
    """
    function = request.function
    if not function.inverts or request.leaves_out:
        return values.masked_fill(zero & ~values.isnan(), 0.0)
    if not request.raises:
        return values.masked_fill(zero.any(-1, keepdim=True), torch.nan)
    if (counts := to_host(zero.sum(-1))).any():
        member, n = int((counts > 0).argmax()), values.shape[-1]
        remedy = "another damping" if source.damping.least else "damping > 0"
        other = ", or pseudo=True to leave the null space out" * (function.family != "log")
        raise torch.linalg.LinAlgError(
            f"{function.name}: {source.name(member)} is singular to the precision of "
            f"{source.dtype} (rank {n - counts[member]} of {n}). Pass {remedy} to add that to "
            f"every eigenvalue{other}."
        )
    return values
