"""The general direct route: the band or eigh, products for whole powers, and SVD for polar."""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from matrl_fn._answer import Answer, Saved
from matrl_fn._direct import decompose, graded, judgement, products
from matrl_fn._direct.assemble import functions_of, weighted_product
from matrl_fn._direct.band import route as band
from matrl_fn._direct.decompose import Eigen
from matrl_fn._direct.judgement import Aims, Settled
from matrl_fn._inputs import features
from matrl_fn._inputs.damping import Damping, with_added
from matrl_fn._inputs.request import Request
from matrl_fn._inputs.source import Source
from matrl_fn._inputs.stacks import to_host
from matrl_schedules.backends import lapack
from matrl_schedules.backends.hermitian import diagonal
from matrl_schedules.hardware import has_eigh
from matrl_schedules.precision import doubled, has_double, times
from matrl_schedules.runners.orthogonalize import REACH


def direct(
    source: Source, request: Request, *, spectral: bool = False, eigen: Eigen | None = None
) -> Answer:
    """With `spectral`, what is kept for a derivative is always an eigensystem.

    `eigen` is that of the matrices, if the short path found it before it handed them back.
    """
    family, A, damping = request.function.family, source.matrices, source.damping
    if not (has_double(A) or (has_eigh(A) and request.function.decomposition == "eigh")):
        # The other methods need float64 throughout. eigh's turns to it only where it is in doubt.
        return direct(source._replace(matrices=A.cpu()), request, spectral=spectral).to(A)
    if damping.each is not None and not damping.least:
        # Other rules hold without damping, so those members are answered apart.
        undamped, own = damping.each == 0, functools.partial(direct, spectral=spectral)
        lifted = Damping.from_values(damping.each.masked_fill(undamped, damping.most))
        return _replacing(
            undamped.nonzero()[:, 0].tolist(),
            lambda: own(source._replace(damping=lifted), request),
            lambda part: own(part, request),
            source,
        )
    if not spectral and takes_band(source, request):
        answer = _by_band(source, request)
    elif family == "polar":
        answer = _by_svd(A, request)
    elif not spectral and (exponent := products.exponent_of(request, A.dtype, A.shape[-1])):
        answer = _by_products(source, request, exponent)
    else:
        answer = _by_eigh(source, request, eigen)
    return answer if answer.results[0].dtype == A.dtype else answer.to(A)


def takes_band(source: Source, request: Request) -> bool:
    if not (source.by_band and band.serves(source.matrices, request)):
        return False
    inverted = request.function.inverts and source.damping.least > 0
    return not (inverted and graded.needs_care(source, request))


def _by_band(source: Source, request: Request) -> Answer:
    """The members that it declines are decomposed."""
    A, function = source.matrices, request.function
    results, declined = band.attempt(source, request)

    def decomposed(part: Source) -> Answer:
        if function.family == "polar":
            return _by_svd(part.matrices, request)
        # Those have an eigenvalue near zero, which only float64 can judge.
        is_doubtful = function.odd or (function.inverts and not source.damping.least)
        return _by_eigh(part.doubled() if is_doubtful else part, request)

    if len(declined) == len(A):
        del results
        return decomposed(source)
    n = min(A.shape[-2:])
    answer = Answer(
        results, Saved.of_iteration(A.new_zeros(len(A), n, n)) if request.keep else None
    )
    return answer.overwritten(declined, decomposed(source.of(declined))) if declined else answer


def _by_eigh(source: Source, request: Request, eigen: Eigen | None = None) -> Answer:
    damping = source.damping
    if request.function.is_identity and not request.leaves_out:
        return _identity(source.matrices, request)
    aims = Aims.of(request, is_damped=damping.least > 0)
    eigen = eigen or graded.eigensystem(source, request, inverted=aims.inverted)
    # A negative eigenvalue is as good as any other, unless it is clamped or damped.
    keeps_negatives = not (request.semidefinite or damping.most)
    least = max(eigen.least_ratio, eigen.least_size * keeps_negatives)
    level = judgement.doubt_level(request, source.dtype)

    def as_they_are() -> Answer:
        values = eigen.values + damping.beside(eigen.values) if damping.most else eigen.values
        return _assembled(Settled(values), eigen.rows, request)

    if aims.takes_any or least > level:
        return as_they_are()
    judged = _with_null_space if aims.for_derivative else _by_rules
    judged = _without_zeros if aims.for_result else judged
    if judged is _by_rules and not eigen.values.is_cpu:
        # Picking out members would cost a wait, and the rules alone cost less.
        return judged(eigen, source, request)
    # Only the members with an eigenvalue near or below zero pay for the rules.
    doubtful = _reaching(eigen.values.abs() if keeps_negatives else eigen.values, level)
    if len(doubtful) == len(eigen.values):
        return judged(eigen, source, request)
    # These come first, since assembling may overwrite the eigenvectors.
    found = judged(eigen.of(doubtful), source.of(doubtful), request) if doubtful else None
    return as_they_are().overwritten(doubtful, found) if found else as_they_are()


def _by_rules(eigen: Eigen, source: Source, request: Request) -> Answer:
    """For a call that need not tell which eigenvalues are zero."""
    eigen, lowest = judgement.lifted(eigen) if request.lift else (eigen, None)
    settled = judgement.settle(eigen, request, source)._replace(lowest=lowest)
    return _assembled(_unmagnified(settled, eigen, source, request), eigen.rows, request)


def _unmagnified(settled: Settled, eigen: Eigen, source: Source, request: Request) -> Settled:
    aims = Aims.of(request, is_damped=source.damping.least > 0)
    if not (aims.magnifies and eigen.values.dtype == torch.float64 != source.dtype):
        return settled
    units = doubled(features.units(source.matrices))
    zero = judgement.exact_zeros(settled.values, eigen.rows, units)
    return settled._replace(values=settled.values.masked_fill(zero, 0.0))


def _reaching(values: Tensor, level: float) -> list[int]:
    """The members whose lowest value is no more than that share of their highest."""
    return _marked(values.amin(-1) <= level * values.amax(-1).clamp_(min=0))


def _marked(marks: Tensor) -> list[int]:
    """A host synchronisation."""
    return np.flatnonzero(to_host(marks)).tolist()


def _with_zeros_marked(eigen: Eigen, source: Source, request: Request) -> tuple[Settled, Tensor]:
    units = features.units(source.matrices).to(eigen.values)
    units, raised, lowest = judgement.live_units(units, request, source.dtype), eigen, None
    if request.lift:
        # Lifting by mere rounding would raise the other zeros, and make them look real.
        spared = judgement.lowest_is_zero(eigen, units, request, source.dtype)
        raised, lowest = judgement.lifted(eigen, spared)
    settled = judgement.settle(raised, request, source)._replace(lowest=lowest)
    return settled, judgement.zeros(eigen, units, request, source.dtype, lowest)


def _with_null_space(eigen: Eigen, source: Source, request: Request) -> Answer:
    """With exact zeros among the saved eigenvalues, since a root's derivative is infinite there."""
    settled, zero = _with_zeros_marked(eigen, source, request)
    if source.dtype.to_real() == torch.float64 and source.spread > graded.MIXES_FROM:
        # With no digits to spare, eigh's own error can exceed a small feature's rounding.
        unlifted = True if settled.lowest is None else ~settled.lowest.any(-1, keepdim=True)
        zero |= graded.zeros(eigen.values, source, request) & unlifted
    settled = _unmagnified(settled, eigen, source, request)
    results, saved = _assembled(settled, eigen.rows, request)
    assert saved is not None
    values = saved.values.masked_fill(zero, 0.0)
    answer = Answer(results, saved._replace(values=values, dropped=saved.values - values))
    if values.dtype == torch.float64:
        return answer
    # In single precision, an eigenvalue just above those zeros may be one too.
    level = judgement.doubt_level(request, source.dtype) * eigen.values.abs().amax(-1, keepdim=True)
    doubtful = _marked(((values > 0) & (values <= level)).any(-1))
    if not doubtful:
        return answer
    closer = _by_eigh(source.of(doubtful).doubled()._replace(quiet=True), request)
    return answer.overwritten(doubtful, closer)


def _without_zeros(eigen: Eigen, source: Source, request: Request) -> Answer:
    """Telling a zero needs float64, and a graded member needs rebuilding."""
    if eigen.values.dtype != torch.float64:
        return _by_eigh(source.doubled(), request)
    settled, zero = _with_zeros_marked(eigen, source, request)
    rebuilt: list[int] = []
    if source.spread > graded.MIXES_FROM:
        # Rebuilding would not keep to `clamp` or `lift`, which act on A's own eigenvalues.
        is_moved = judgement.are_indefinite(eigen.values, source.dtype) & request.clamp
        rebuilt = _marked(~(is_moved if settled.lowest is None else settled.lowest.any(-1)))

    def as_they_are() -> Answer:
        zero[rebuilt] = False
        values = judgement.with_exact_zeros(settled.values, zero, request, source)
        return _assembled(settled._replace(values=values), eigen.rows, request)

    def rebuilding(part: Source) -> Answer:
        values, rows = graded.without_rounding(part, request)
        return _assembled(Settled(values), rows, request)

    return _replacing(rebuilt, as_they_are, rebuilding, source) if rebuilt else as_they_are()


def _identity(A: Tensor, request: Request) -> Answer:
    """Power 0, which is exact and needs no decomposition."""
    eye = with_added(torch.zeros_like(A), 1.0)
    return _assembled(Settled(torch.ones_like(diagonal(A).real)), eye, request)


def _assembled(settled: Settled, rows: Tensor, request: Request) -> Answer:
    results = functions_of(settled.values, rows, request.function.scalars, spare=not request.keep)
    if not request.keep:
        return Answer(results)
    saved = Saved(rows, settled.values, spectral=True, moved=settled.moved, lowest=settled.lowest)
    return Answer(results, saved)


def _replacing(
    members: list[int],
    first: Callable[[], Answer],
    second: Callable[[Source], Answer],
    source: Source,
) -> Answer:
    """The second answer for those members, and the first for the rest."""
    if len(members) == len(source.matrices):
        return second(source)
    return first().overwritten(members, second(source.of(members)))


def _by_products(source: Source, request: Request, exponent: int) -> Answer:
    X, doubtful = products.raised(source, request, exponent)
    answer = Answer([X], Saved.of_iteration(torch.zeros_like(X)) if request.keep else None)
    if not doubtful:
        return answer
    return _replacing(
        doubtful, lambda: answer, lambda part: _by_eigh(part.doubled(), request), source
    )


def _by_svd(A: Tensor, request: Request) -> Answer:
    if A.shape[-2] < A.shape[-1]:
        # LAPACK takes twice as long over a wide matrix as over its adjoint.
        right, values, left = decompose.svd(A.mH)
        left = left.mH
    else:
        left, values, right = decompose.svd(A)
        right = right.mH
    if request.function.approximate:
        # Like a schedule, fade out below the reach instead of blowing rounding up to 1.
        relative = values / values[:, :1].clamp(min=torch.finfo(values.dtype).tiny)
        reach = REACH / request.quality * relative.norm(dim=-1, keepdim=True).clamp(min=1)
        return Answer([weighted_product(left, (relative / reach).clamp(max=1), right)])
    if request.proper:
        # Of the ways to make a reflection a rotation, turning the weakest direction costs least.
        flips = lapack.determinant_sign(times(left, right.mH))[:, None]
        left = torch.cat([left[..., :-1], left[..., -1:] * flips[..., None]], -1)
        values = torch.cat([values[:, :-1], values[:, -1:] * flips], -1)
    U = weighted_product(left, torch.ones_like(values), right)
    short = right if A.shape[-2] >= A.shape[-1] else left
    saved = Saved(short.mT.resolve_conj(), values, spectral=True) if request.keep else None
    return Answer([U, weighted_product(right, values, right)], saved)
