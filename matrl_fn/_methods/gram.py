"""The polar factors through the Gram matrix: U = A (A^H A)^(-1/2), and H = U^H A.

A^H A has the square of A's condition, so it and its root are in float64. The root comes from the
native eigh or, for a large matrix, from the band. A wide A takes A A^H and the root on its left.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from matrl_fn._answer import Answer, Saved
from matrl_fn._inputs import symmetry
from matrl_fn._inputs.dtypes import TRAITS
from matrl_fn._inputs.request import Request
from matrl_fn._inputs.source import Source
from matrl_fn._inputs.stacks import LARGEST_NORM, SMALLEST_NORM, as_stack
from matrl_fn._methods import protocol, svd
from matrl_fn._methods.band import bounds, symmetric
from matrl_fn._methods.band import method as band
from matrl_fn._methods.band.reduction import Interval, Reduced, Scaled
from matrl_fn._methods.protocol import Attempt, Bound, Kind, Method, Refusal
from matrl_schedules import functions
from matrl_schedules.backends import native, native_direct
from matrl_schedules.backends.hermitian import diagonal, hermitian_part
from matrl_schedules.precision import double_of
from matrl_schedules.scalars import Scalar

_BY_EIGH, _BY_BAND = 5, -3
_DOUBLE_EPSILON = torch.finfo(torch.float64).eps
# U errs by up to this many of float64's epsilons times the Gram matrix's condition.
_GRAM_EPSILONS = 2
# One Newton-Schulz step squares a loss of orthogonality, so up to this loss it restores float32's.
_MOST_LOSS = 1e-3
# A loss within this many epsilons needs no such step.
_HARMLESS_EPSILONS = 8
# The product with the root magnifies rounding by rms(s) rms(1 / s), for the singular values s. Up
# to this factor, it errs no more in float32 than an SVD does.
_MOST_CANCELLATION = 3
# A large A is converted to float64 in slices of this many rows, which saves a copy of all of it.
_SLICE = 512


class _Root(NamedTuple):
    """Of Gram matrices G. `inverse` is G^(-1/2), and `positive` is G^(1/2) if that came with it.

    `loss` estimates how far from orthonormal U will be.
    """

    inverse: Tensor
    positive: Tensor | None = None
    loss: float = 0.0
    saved: Saved | None = None
    declined: Sequence[int] = ()


def _factors(
    A: Tensor,
    root_of: Callable[[Tensor], _Root | None],
    gram_of: Callable[[Tensor], Tensor],
    product: Callable[[Tensor, Tensor], Tensor],
    hermitian_product: Callable[[Tensor, Tensor], Tensor],
) -> Attempt:
    """`gram_of` gives X^H X in float64. The products give A's dtype."""
    is_wide = A.shape[-2] < A.shape[-1]
    if (root := root_of(gram_of(A.mH if is_wide else A))) is None:
        return Attempt()

    def times(X: Tensor, square: Tensor) -> Tensor:
        return product(square, X) if is_wide else product(X, square)

    U, (H, loss, saved, declined) = times(A, root.inverse), root[1:]
    del root
    if loss > _HARMLESS_EPSILONS * TRAITS[A.dtype].epsilon:
        # One Newton-Schulz step: U + U (I - U^H U) / 2.
        step = (hermitian_product(U, U.mH) if is_wide else hermitian_product(U.mH, U)).mul_(-0.5)
        diagonal(step).add_(0.5)
        U.add_(times(U, step))
    H = hermitian_product(U.mH, A) if H is None or is_wide else H
    return Attempt(Answer([U, H], saved), declined)


def _refusal(request: Request) -> Refusal | None:
    if request.function.family != "polar" or request.function.approximate:
        return protocol.OTHER_FUNCTION
    return Refusal("proper needs the singular vectors of both sides") if request.proper else None


def _bind_to_eigh(kind: Kind) -> Bound | Refusal:
    request, n, work = kind.request, kind.size, kind.work
    if refusal := _refusal(request) or protocol.refusal_to_fuse(kind):
        return refusal
    if native_direct.svd_wins(kind.members, *kind.shape[-2:]):
        return Refusal("the native SVD is faster at this size")
    if not native_direct.eigh_wins(kind.members, n, work):
        return Refusal("the native eigh loses at this size")
    roots = functions.lookup("sqrt_and_inv_sqrt")
    skew = symmetry.limits(double_of(work), roots)
    limits = native_direct.Ordinary(skew, SMALLEST_NORM**2, LARGEST_NORM**2, math.inf)
    # A loose tolerance must not cost U its orthonormal columns.
    tol = min(request.tol, TRAITS[work].default_tol)
    rule = native_direct.PlainRule(_GRAM_EPSILONS * _DOUBLE_EPSILON / tol)
    shape, double = torch.Size((kind.members, n, n)), double_of(work)
    kernel = native_direct.by_eigh(shape, 0.0, limits, rule, roots.scalars, keep=request.keep)

    def root_of(gram: Tensor) -> _Root | None:
        results, declined, values, rows, _ = kernel(native_direct.plain_layout(gram))
        if results is None:
            return None
        saved = Saved(as_stack(rows).to(work), values.sqrt(), _BY_EIGH) if request.keep else None
        return _Root(results[1], results[0], saved=saved, declined=declined)

    def run(A: Tensor) -> Attempt:
        found = _factors(A.to(double), root_of, _gram, torch.matmul, _hermitian_product)
        if found.answer is None:
            return found
        results = [native_direct.plain_layout(X.to(work)) for X in found.answer.results]
        return Attempt(Answer(results, found.answer.saved), found.declined)

    return Bound(protocol.fused(run, kind), "native eigh of the Gram matrix ({})")


def _gram(X: Tensor) -> Tensor:
    return X.mH @ X


def _hermitian_product(left: Tensor, right: Tensor) -> Tensor:
    return hermitian_part(left @ right)


def _bind_to_band(kind: Kind) -> Bound | Refusal:
    run = protocol.on_tested(functools.partial(_on_band, kind.request))
    refusal = _refusal(kind.request) or band.refusal(kind, has_derivative=False)
    return refusal or Bound(run, "native band of the Gram matrix ({})")


def _on_band(request: Request, source: Source) -> Attempt:
    """One member at a time."""
    A, found, declined = source.matrices, [], []
    count, rows, columns = A.shape
    for member, own in enumerate(A.split(1)):
        answer = None
        if scaled := band.scaled(own, 0.0):
            root_of = functools.partial(_root_on_band, scaled, request.tol)
            products = _gram_in_slices, _product_in_slices, _symmetric_product
            answer = _factors(scaled.matrix, root_of, *products).answer
        if scaled and answer:
            U, H = answer.results
            found.append((U, H if scaled.unit == 1 else H.mul_(scaled.unit)))
        else:
            declined.append(member)
            found.append((own, own.new_empty(()).expand(1, columns, columns)))
    if len(declined) == count:
        return Attempt()
    results = [parts[0] if count == 1 else torch.cat(parts) for parts in zip(*found, strict=True)]
    n = min(rows, columns)
    saved = Saved.without_values(A.new_zeros(count, n, n), _BY_BAND) if request.keep else None
    return Attempt(Answer(results, saved), declined)


def _gram_in_slices(X: Tensor) -> Tensor:
    n = X.shape[-1]
    gram = native.new_empty(X.new_empty(0, dtype=torch.float64), (1, n, n))
    for place, part in enumerate(part.double() for part in X.split(_SLICE, 1)):
        native.multiply(gram, part.mT, part, terms=[(1.0, gram)] if place else [], symmetric=True)
    return gram


def _product_in_slices(left: Tensor, right: Tensor) -> Tensor:
    """If only the square factor is in float64, the other is converted a slice at a time."""
    like = left if left.dtype == torch.float32 else right
    out = native.new_empty(like, (1, left.shape[1], right.shape[2]))
    if left.dtype == right.dtype:
        return native.multiply(out, left, right)
    long = 1 if like is left else 2
    for target, part in zip(out.split(_SLICE, long), like.split(_SLICE, long), strict=True):
        factors = (part.double(), right) if like is left else (left, part.double())
        target.copy_(native.multiply(factors[0].new_empty(target.shape), *factors))
    return out


def _symmetric_product(left: Tensor, right: Tensor) -> Tensor:
    out = native.new_empty(left, (1, left.shape[1], right.shape[2]))
    return native.multiply(out, left, right, symmetric=True)


def _root_on_band(A: Scaled, tol: float, gram: Tensor) -> _Root | None:
    """None if the matrix is too nearly singular. It overwrites `gram`."""
    n, dtype, norm = gram.shape[-1], A.matrix.dtype, native.norm(gram)
    # The Gram matrix's rounding also turns U, which no step mends. That is less than the SVD's
    # rounding does in float32, but not in float64.
    most_loss = tol if dtype == torch.float64 else _MOST_LOSS
    if not symmetric.may_be_above(gram, _DOUBLE_EPSILON / most_loss * norm / n**0.5):
        return None
    reduced = Reduced.of(Scaled(gram, norm), list(range(n)))
    low, high = bounds.lowest(reduced.band).outer, bounds.largest(reduced.band).outer
    if reduced.rows < n or _DOUBLE_EPSILON * high > most_loss * low:
        return None
    interval, root = Interval(low, high, (low, high)), gram
    if not symmetric.write(Scalar("power", -0.5), reduced, interval, tol, dtype, root):
        return None
    root_norm = native.norm(root)
    # eps |G| rms(eigenvalues of G^-1), in which |G^-1|_F <= |G^(-1/2)|_F / sqrt(low).
    loss = _DOUBLE_EPSILON * high * root_norm * (reduced.unit / low / n) ** 0.5
    return _Root(
        root.to(dtype) if A.norm * root_norm / n <= _MOST_CANCELLATION else root, loss=loss
    )


BY_EIGH = Method("Gram", _BY_EIGH, _bind_to_eigh, svd.derivative, "by eigh")
BY_BAND = Method("Gram", _BY_BAND, _bind_to_band, protocol.no_derivative, "on the band")
