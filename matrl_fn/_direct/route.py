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
from matrl_fn._direct.judgement import Settled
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
    aims = judgement.Aims.of(request, is_damped=damping.least > 0)
    eigen = eigen or graded.eigensystem(source, request, inverted=aims.inverted)
    eigen, lowest = judgement.lifted(eigen) if request.lift else (eigen, None)
    # A negative eigenvalue is as good as any other, unless it is clamped or damped.
    keeps_negatives = not (request.semidefinite or damping.most)
    least = max(eigen.least_ratio, eigen.least_size * keeps_negatives)
    if aims.takes_any or least > judgement.doubt_level(request, source.dtype):
        values = eigen.values + damping.beside(eigen.values) if damping.most else eigen.values
        return _assembled(Settled(values), eigen.rows, request)

    settled = judgement.settle(eigen, request, source)._replace(lowest=lowest)
    if aims.for_result:
        return _without_zeros(eigen, settled, source, request)
    if aims.magnifies and eigen.values.dtype == torch.float64 != source.dtype:
        zero = judgement.exact_zeros(eigen, doubled(diagonal(source.matrices).abs()))
        settled = settled._replace(values=settled.values.masked_fill(zero, 0.0))
    answer = _assembled(settled, eigen.rows, request)
    return _with_null_space(answer, eigen, source, request) if aims.for_derivative else answer


def _with_null_space(answer: Answer, eigen: Eigen, source: Source, request: Request) -> Answer:
    """With exact zeros among the saved eigenvalues, since a root's derivative is infinite there."""
    assert answer.saved is not None
    values = answer.saved.values.masked_fill(_zeros(eigen, source, request), 0.0)
    answer = answer._replace(
        saved=answer.saved._replace(values=values, dropped=answer.saved.values - values)
    )
    if values.dtype == torch.float64:
        return answer
    # In single precision, an eigenvalue just above those zeros may be one too.
    level = judgement.doubt_level(request, source.dtype) * values.amax(-1, keepdim=True)
    doubtful = np.flatnonzero(to_host(((values > 0) & (values <= level)).any(-1))).tolist()
    if not doubtful:
        return answer
    closer = _by_eigh(source.of(doubtful).doubled()._replace(quiet=True), request)
    return answer.overwritten(doubtful, closer)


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


def _zeros(eigen: Eigen, source: Source, request: Request) -> Tensor:
    A = source.matrices
    units = diagonal(A).abs() if request.semidefinite else features.units(A)
    units = judgement.live_units(units.to(eigen.values), request, source.dtype)
    return judgement.zeros(eigen, units, request, source.dtype)


def _without_zeros(eigen: Eigen, settled: Settled, source: Source, request: Request) -> Answer:
    """Members with a doubtful eigenvalue need float64, and graded ones need rebuilding."""
    sizes, level = settled.values.abs(), judgement.doubt_level(request, source.dtype)
    doubtful = np.flatnonzero(to_host(sizes.amin(-1) <= level * sizes.amax(-1))).tolist()
    if not doubtful:
        return _assembled(settled, eigen.rows, request)
    # Rebuilding would not keep to `clamp` or `lift`, which act on the matrix's own eigenvalues.
    is_clamped = request.clamp and judgement.is_indefinite(eigen, source.dtype)
    rebuild = not is_clamped and settled.lowest is None and source.spread > graded.MIXES_FROM
    if eigen.values.dtype == torch.float64 and not rebuild:
        values = judgement.with_exact_zeros(
            settled.values, _zeros(eigen, source, request), request, source
        )
        return _assembled(settled._replace(values=values), eigen.rows, request)

    def closely(part: Source) -> Answer:
        if not rebuild:
            return _by_eigh(part.doubled()._replace(quiet=True), request)
        values, rows = graded.without_rounding(part, request)
        return _assembled(Settled(values), rows, request)

    return _replacing(doubtful, lambda: _assembled(settled, eigen.rows, request), closely, source)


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
