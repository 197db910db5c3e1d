"""f(A) = V diag(f(w)) V^H, from the eigenvalues w and the eigenvectors V.

Every rule for zero and negative eigenvalues is applied here, so errors and warnings come from here.
"""

import functools
import math

import torch
from torch import Tensor

from matrl_fn._answer import Answer, Saved
from matrl_fn._eigenvalues import graded, judgement
from matrl_fn._eigenvalues.assemble import functions_of
from matrl_fn._eigenvalues.decompose import Eigen
from matrl_fn._eigenvalues.derivative import from_eigensystem
from matrl_fn._eigenvalues.judgement import Needs, Settled
from matrl_fn._inputs import features
from matrl_fn._inputs.damping import Damping, with_added
from matrl_fn._inputs.request import Request
from matrl_fn._inputs.source import Hints, Source
from matrl_fn._inputs.stacks import as_stack, marked
from matrl_fn._methods import protocol
from matrl_fn._methods.protocol import Attempt, Bound, Kind, Method, Point, Refusal
from matrl_schedules.backends import native, native_direct
from matrl_schedules.backends.hermitian import diagonal
from matrl_schedules.hardware import has_eigh
from matrl_schedules.precision import doubled, has_double

_CODE = 2


def _bind_fused(kind: Kind) -> Bound | Refusal:
    request, n = kind.request, kind.size
    function, keep = request.function, request.keep
    if function.family == "polar" or function.is_identity:
        return protocol.OTHER_FUNCTION
    if refusal := protocol.refusal_to_fuse(kind):
        return refusal
    if not native_direct.eigh_wins(kind.members, n, kind.dtype):
        return Refusal("the native eigh loses at this size")
    if graded.is_too_coarse(request, kind.work, n):
        return Refusal("this tol needs eigenvectors in float64")
    limits = protocol.ordinary_limits(kind)
    if Needs.of(request, is_damped=request.damping > 0).small_digits:
        limits = limits._replace(greatest_spread=graded.double_from(request, is_native=True))
    rule = judgement.plain_rule(request, kind.dtype, n)
    scalars = () if function.family == "given" else function.scalars
    kernel = native_direct.by_eigh(kind.shape, request.damping, limits, rule, scalars, keep=keep)

    def run(A: Tensor) -> Attempt:
        results, declined, values, rows, ratio = kernel(A)
        if results is not None:
            saved = Saved(as_stack(rows), values, _CODE) if keep else None
            return Attempt(Answer(results, saved), declined)
        return Attempt(
            hints=None if math.isnan(ratio) else Hints(Eigen(values, as_stack(rows), ratio))
        )

    return Bound(protocol.fused(run, kind), "native eigh ({}), in one call with the input tests")


def _bind(kind: Kind) -> Bound | Refusal:
    if kind.request.function.family == "polar":
        return protocol.OTHER_FUNCTION
    run = functools.partial(_run, kind.request)
    # It turns to float64 only where it is in doubt, so it can start on a device that has none.
    on_tested = protocol.on_tested(run, can_run_on=lambda A: has_double(A) or has_eigh(A))
    return Bound(on_tested, kernels_of(kind))


def kernels_of(kind: Kind) -> str:
    n = kind.size
    if kind.reach is None:
        return "torch"
    if native_direct.eigh_wins(kind.members, n, kind.dtype):
        return "native eigh ({})"
    has_products = not kind.dtype.is_complex and (
        native.multiplies_faster(n) or native.tiles_size(n)
    )
    return "torch's eigh, native products ({})" if has_products else "torch"


def _run(request: Request, source: Source) -> Attempt:
    damping = source.damping
    if request.function.is_identity and not request.leaves_out:
        return Attempt(_identity(source.matrices, request))
    if damping.each is not None and not damping.least:
        # Other rules hold without damping, so the undamped members take a turn of their own.
        undamped = damping.each == 0
        damped = Damping.from_values(damping.each.masked_fill(undamped, damping.most))
        answer, declined, hints, _ = _run(request, source._replace(damping=damped))
        return Attempt(answer, sorted({*declined, *marked(undamped[:, 0])}), hints, again=True)

    needs = Needs.of(request, is_damped=damping.least > 0)
    eigen = source.eigen or graded.eigensystem(source, request, inverted=needs.small_digits)
    # A negative eigenvalue is as good as any other, unless it is clamped or damped.
    keeps_negatives = not (request.semidefinite or damping.most)
    level = judgement.doubt_level(request, source.dtype)
    if needs.nothing or max(eigen.least_ratio, eigen.least_size * keeps_negatives) > level:
        return Attempt(_as_they_are(eigen, damping, request))
    if not (needs.zeros_for_result or needs.zeros_for_derivative):
        return _by_rules(eigen, source, request)
    # Only the members with an eigenvalue near or below zero pay for the search.
    sizes = eigen.values.abs() if keeps_negatives else eigen.values
    doubtful = marked(sizes.amin(-1) <= level * sizes.amax(-1).clamp_(min=0))
    if len(doubtful) < len(sizes):
        # The copy comes first, since assembling may overwrite the eigenvectors.
        hints = Hints(eigen.of(doubtful)) if doubtful else None
        return Attempt(_as_they_are(eigen, damping, request), doubtful, hints, again=True)
    return (_without_zeros if needs.zeros_for_result else _with_null_space)(eigen, source, request)


def _as_they_are(eigen: Eigen, damping: Damping, request: Request) -> Answer:
    values = eigen.values + damping.beside(eigen.values) if damping.most else eigen.values
    return assembled(Settled(values), eigen.rows, request)


def _by_rules(eigen: Eigen, source: Source, request: Request) -> Attempt:
    """For a call that need not tell which eigenvalues are zero."""
    raised, lowest = judgement.lifted(eigen) if request.lift else (eigen, None)
    settled = judgement.settle(raised, request, source)._replace(lowest=lowest)
    answer = assembled(_unmagnified(settled, raised, source, request), eigen.rows, request)
    if lowest is None or not request.keep or not (level := judgement.tie_level(eigen.values.dtype)):
        return Attempt(answer)
    near_lowest = raised.values <= level * eigen.values.abs().amax(-1, keepdim=True)
    is_tied = (near_lowest.sum(-1) > 1) & lowest.any(-1)
    return Attempt(answer, marked(is_tied), Hints(in_double=True, quiet=True), again=True)


def _unmagnified(settled: Settled, eigen: Eigen, source: Source, request: Request) -> Settled:
    needs = Needs.of(request, is_damped=source.damping.least > 0)
    if not (needs.exact_zeros and eigen.values.dtype == torch.float64 != source.dtype):
        return settled
    units = doubled(features.units(source.matrices))
    zero = judgement.exact_zeros(settled.values, eigen.rows, units)
    return settled._replace(values=settled.values.masked_fill(zero, 0.0))


def _with_zeros_marked(
    eigen: Eigen, source: Source, request: Request
) -> tuple[Settled, Tensor, Tensor]:
    """Also marks the members in which a large feature's rounding can hide a small one."""
    units = features.units(source.matrices).to(eigen.values)
    is_mixed = units.amax(-1) > graded.MIXES_FROM * units.masked_fill(units == 0, math.inf).amin(-1)
    units, raised, lowest = judgement.live_units(units, request, source.dtype), eigen, None
    if request.lift:
        # Lifting by mere rounding would raise the other zeros, and make them look real.
        spared = judgement.lowest_is_zero(eigen, units, request, source.dtype)
        raised, lowest = judgement.lifted(eigen, spared)
    settled = judgement.settle(raised, request, source)._replace(lowest=lowest)
    return settled, judgement.zeros(eigen, units, request, source.dtype, lowest), is_mixed


def _with_null_space(eigen: Eigen, source: Source, request: Request) -> Attempt:
    """With exact zeros among the saved eigenvalues, since a root's derivative is infinite there."""
    settled, zero, is_mixed = _with_zeros_marked(eigen, source, request)
    if source.dtype.to_real() == torch.float64 and is_mixed.any():
        # With no digits to spare, eigh's own error can exceed a small feature's rounding.
        unlifted = True if settled.lowest is None else ~settled.lowest.any(-1, keepdim=True)
        zero |= graded.zeros(eigen.values, source, request) & unlifted
    results, saved = assembled(_unmagnified(settled, eigen, source, request), eigen.rows, request)
    assert saved is not None
    values = judgement.with_exact_zeros(saved.values, zero, request, source)
    answer = Answer(results, saved._replace(values=values, dropped=saved.values - values))
    if values.dtype == torch.float64:
        return Attempt(answer)
    # In single precision, an eigenvalue just above those zeros may be one too.
    level = judgement.doubt_level(request, source.dtype) * eigen.values.abs().amax(-1, keepdim=True)
    doubtful = marked(((values > 0) & (values <= level)).any(-1))
    return Attempt(answer, doubtful, Hints(in_double=True, quiet=True), again=True)


def _without_zeros(eigen: Eigen, source: Source, request: Request) -> Attempt:
    """Telling a zero needs float64. Members with graded features are left to that method."""
    if eigen.values.dtype != torch.float64:
        return Attempt(hints=Hints(in_double=True), again=True)
    settled, zero, is_mixed = _with_zeros_marked(eigen, source, request)
    # That method would not keep to `clamp` or `lift`, which act on A's own eigenvalues.
    if request.clamp:
        is_mixed &= ~judgement.are_indefinite(eigen.values, source.dtype)
    if settled.lowest is not None:
        is_mixed &= ~settled.lowest.any(-1)
    is_mixed &= ~settled.values[:, 0].isnan()
    if len(declined := marked(is_mixed)) == len(zero):
        return Attempt()
    zero &= ~is_mixed[:, None]
    values = judgement.with_exact_zeros(settled.values, zero, request, source)
    return Attempt(assembled(settled._replace(values=values), eigen.rows, request), declined)


def _identity(A: Tensor, request: Request) -> Answer:
    """Power 0, which is exact and needs no decomposition."""
    eye = with_added(torch.zeros_like(A), 1.0)
    return assembled(Settled(torch.ones_like(diagonal(A).real)), eye, request)


def assembled(settled: Settled, rows: Tensor, request: Request, code: int = _CODE) -> Answer:
    results = functions_of(settled.values, rows, request.function.scalars, spare=not request.keep)
    if not request.keep:
        return Answer(results)
    return Answer(results, Saved(rows, settled.values, code, settled.moved, settled.lowest))


def derivative(point: Point, G: Tensor) -> Attempt:
    _, _, saved, request, index, adjoint, _ = point
    return Attempt(Answer([from_eigensystem(saved, G, request, index, adjoint=adjoint)]))


FUSED = Method("eigh", _CODE, _bind_fused, derivative, "fused")
METHOD = Method("eigh", _CODE, _bind, derivative)
