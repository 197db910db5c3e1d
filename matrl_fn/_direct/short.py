"""The direct route's short path: an ordinary call is one native call, input tests included.

The kernels judge nothing. They are given the general path's own limits, and hand back whatever
lies beyond them. So every error and every warning comes from the general path.
"""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from matrl_fn._answer import Answer, Saved
from matrl_fn._direct import graded, judgement, products
from matrl_fn._direct.decompose import Eigen
from matrl_fn._inputs import symmetry
from matrl_fn._inputs.dtypes import TRAITS
from matrl_fn._inputs.request import Request
from matrl_fn._inputs.stacks import LARGEST_NORM, SMALLEST_NORM, as_stack
from matrl_schedules import functions
from matrl_schedules.backends import native, native_direct
from matrl_schedules.backends.hermitian import hermitian_part
from matrl_schedules.backends.native_direct import Ordinary, PlainRule
from matrl_schedules.precision import double_of

# Through the Gram matrix, U errs by up to this many epsilons times that matrix's condition.
_GRAM_EPSILONS = 2

Found = Answer | Eigen | None
Path = Callable[[Tensor], Found]


def attempt(A: Tensor, request: Request) -> Found:
    """The answer, in the shape and dtype of A. Or else its eigensystem, if that has been found."""
    if request.dampings is not None or not native.serves(A, TRAITS):
        return None
    path = _path(request, A.dtype, A.shape, native.reach())
    return path and path(native_direct.plain_layout(A))


@functools.lru_cache(maxsize=256)
def _path(request: Request, dtype: torch.dtype, shape: torch.Size, _: native.Reach) -> Path | None:
    """For calls of one kind. All that does not depend on their values is worked out here, once."""
    function, work = request.function, TRAITS[dtype].work
    if function.approximate or request.damping >= LARGEST_NORM:
        return None
    limits = Ordinary(symmetry.limits(dtype, function), SMALLEST_NORM, LARGEST_NORM, math.inf)
    if function.family == "polar":
        path = _by_svd(request, shape) or _by_gram(request, work, shape)
    elif products.exponent_of(request, work, shape[-1]):
        path = _by_products(request, dtype, shape, limits)
    else:
        path = _by_eigh(request, dtype, shape, limits)
    return path if path is None or work == dtype else functools.partial(_in_half, path)


def _in_half(path: Path, A: Tensor) -> Found:
    found = path(A.to(TRAITS[A.dtype].work))
    if isinstance(found, Answer):
        return found._replace(results=[X.to(A.dtype) for X in found.results])
    return found


def _by_eigh(
    request: Request, dtype: torch.dtype, shape: torch.Size, limits: Ordinary
) -> Path | None:
    function, keep, n = request.function, request.keep, shape[-1]
    if function.is_identity or graded.is_too_coarse(request, TRAITS[dtype].work, n):
        return None
    if not native_direct.eigh_wins(shape[:-2].numel(), n, dtype):
        return None
    if judgement.Aims.of(request, is_damped=request.damping > 0).inverted:
        limits = limits._replace(greatest_spread=graded.double_from(request, is_native=True))
    rule = judgement.plain_rule(request, dtype, n)
    scalars = () if function.family == "given" else function.scalars
    kernel = native_direct.by_eigh(shape, request.damping, limits, rule, scalars, keep=keep)

    def path(A: Tensor) -> Found:
        results, values, rows, ratio = kernel(A)
        if results is None:
            return None if math.isnan(ratio) else Eigen(values, as_stack(rows), ratio)
        return Answer(results, Saved(as_stack(rows), values, spectral=True) if keep else None)

    return path


def _by_products(
    request: Request, dtype: torch.dtype, shape: torch.Size, limits: Ordinary
) -> Path | None:
    if not native_direct.products_win(shape[-1], dtype):
        return None
    exponent = products.exponent_of(request, TRAITS[dtype].work, shape[-1])
    most_condition, most_norm = products.most_sizes(request, dtype, shape[-1])

    def path(A: Tensor) -> Found:
        X, sizes = native_direct.by_products(A, request.damping, limits, exponent)
        if not sizes or (exponent < 0 and not (sizes[0] < most_condition and sizes[1] < most_norm)):
            return None
        saved = Saved.of_iteration(torch.zeros_like(as_stack(X))) if request.keep else None
        return Answer([X], saved)

    return path


def _by_svd(request: Request, shape: torch.Size) -> Path | None:
    def path(A: Tensor) -> Found:
        found = native_direct.polar(A, proper=request.proper, keep=request.keep)
        if found is None:
            return None
        return Answer(found[:2], Saved(found[3], found[2], spectral=True) if request.keep else None)

    return path if native_direct.svd_wins(shape[:-2].numel(), *shape[-2:]) else None


def _by_gram(request: Request, work: torch.dtype, shape: torch.Size) -> Path | None:
    """For a tall A, H is the root of A^H A and U = A H^-1. Squaring the condition needs float64."""
    (rows, columns), count, double = shape[-2:], shape[:-2].numel(), double_of(work)
    n, function = min(rows, columns), functions.lookup("sqrt_and_inv_sqrt")
    if request.proper or not native_direct.eigh_wins(count, n, work):
        return None
    limits = Ordinary(
        symmetry.limits(double, function), SMALLEST_NORM**2, LARGEST_NORM**2, math.inf
    )
    # A loose tolerance must not cost U its orthonormal columns.
    tol = min(request.tol, TRAITS[work].default_tol)
    rule = PlainRule(_GRAM_EPSILONS * TRAITS[double].epsilon / tol)
    square = torch.Size((count, n, n))
    kernel = native_direct.by_eigh(square, 0.0, limits, rule, function.scalars, keep=request.keep)

    def path(A: Tensor) -> Found:
        tall = A.to(double).mH if rows < columns else A.to(double)
        results, values, basis, _ = kernel(tall.mH @ tall)
        if not results:
            return None
        U, H = tall @ results[1], results[0]
        if rows < columns:
            U, H = U.mH, hermitian_part(U @ tall.mH)
        saved = (
            Saved(as_stack(basis).to(work), values.sqrt(), spectral=True) if request.keep else None
        )
        return Answer([native_direct.plain_layout(X.to(work)) for X in (U, H)], saved)

    return path
