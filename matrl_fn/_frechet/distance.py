"""The public function, and the route that serves every size and every transform."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from matrl_fn._eigenvalues.judgement import FORMING_ERROR
from matrl_fn._frechet import factors, gradient
from matrl_fn._inputs import arguments, arrays
from matrl_fn._inputs.arrays import Matrices
from matrl_fn._inputs.autocast import without_autocast
from matrl_fn._inputs.dtypes import TRAITS
from matrl_fn._inputs.request import Request, request_for
from matrl_fn._inputs.stacks import as_stack
from matrl_fn._torch.autograd import is_transformed
from matrl_fn._torch.dispatch import call
from matrl_schedules.backends import lapack
from matrl_schedules.backends.hermitian import diagonal, frobenius, hermitian_part, is_hermitian
from matrl_schedules.precision import has_double, widest
from matrl_schedules.torch_internals import is_plain, is_traced

# Below this size, whole batches of eigh and SVD beat factors taken one matrix at a time. They do
# not for one pair with a gradient.
_FACTORS_FROM = 128
# Running sums leave an error of up to this * sqrt(n) * eps * |mean|^2 in a covariance.
_SUM_EPSILONS = 64
_NONE_DEFINITE = "a gradient needs both factors, and one of them definite"


class _Gaussian(NamedTuple):
    """`number` is 1 or 2, as in the arguments' names. Unless it `raises`, a negative one is NaN."""

    mean: Tensor
    cov: Tensor
    number: int
    raises: bool = True


class _Member(NamedTuple):
    """One Gaussian of a batch. It has no factor if only its eigenvalues can tell its rank."""

    gaussian: _Gaussian
    factor: factors.Factor | None


class _Factored(NamedTuple):
    """A pair for each distance, and the shape of those."""

    pairs: list[tuple[_Member, _Member]]
    shape: torch.Size


def frechet_distance(
    mean1: Matrices,
    cov1: Matrices,
    mean2: Matrices,
    cov2: Matrices,
    *,
    on_error: arguments.OnError = "raise",
) -> Matrices:
    """The squared Fréchet distance between two Gaussians, as FID reports it.

    That is |mean1 - mean2|^2 + trace(cov1 + cov2 - 2 sqrtm(cov1 @ cov2)). It is never negative.
    The covariances may be singular, and eigenvalues that are only their rounding count as zero.

    Args:
        mean1, mean2: of shape (*, n).
        cov1, cov2: symmetric or Hermitian, positive semidefinite matrices of shape (*, n, n). The
            leading dimensions of all four broadcast, and give the result its shape. One feature's
            mean and variance may have no dimensions, as `torch.cov` returns it.
        on_error: with "nan", a distance is NaN where it would raise LinAlgError.

    Raises:
        TypeError, ValueError: for a wrong argument, or a matrix that is not symmetric.
        torch.linalg.LinAlgError: for a matrix that is clearly not semidefinite. Under a transform
            or the compiler, such a matrix gives NaN instead, as one that is not symmetric does.

    >>> frechet_distance(torch.zeros(2), torch.eye(2), torch.ones(2), 9 * torch.eye(2))
    tensor(10.)
    """
    distance = _distance(*gaussians(mean1, cov1, mean2, cov2, on_error))
    # Statistics read from a file are often compared with a tensor's, which then keeps its gradient.
    has_tensor = any(isinstance(X, Tensor) for X in (mean1, cov1, mean2, cov2))
    return arrays.like(None if has_tensor else cov1, distance)


def gaussians(
    mean1: Any, cov1: Any, mean2: Any, cov2: Any, on_error: Any = "raise"
) -> list[_Gaussian]:
    """Checks the caller's arguments."""
    raises = arguments.on_error(on_error) == "raise"
    pair = [_gaussian(mean1, cov1, 1, raises=raises), _gaussian(mean2, cov2, 2, raises=raises)]
    _check_shapes(*pair)
    return pair


def _distance(*pair: _Gaussian) -> Tensor:
    (mean1, cov1, *_), (mean2, cov2, *_) = pair
    dtype = functools.reduce(torch.promote_types, [X.dtype for X in (mean1, cov1, mean2, cov2)])
    with without_autocast(cov1):
        found = factored(*pair)
        between = _by_roots(*pair) if isinstance(found, str) else _by_factors(found)
        shift = _widened(mean1) - _widened(mean2)
        distance = (shift * shift.conj()).real.sum(-1) + between
    return distance.to(torch.empty((), dtype=dtype).real.dtype)


def _gaussian(mean: Any, cov: Any, number: int, *, raises: bool) -> _Gaussian:
    mean = arrays.as_tensor(np.asarray(mean) if isinstance(mean, np.generic) else mean)
    cov = arrays.as_matrices(f"frechet_distance's cov{number}", cov)
    if isinstance(cov, Tensor) and cov.ndim == 0:
        cov = cov.reshape(1, 1)
    arguments.check_matrix(f"frechet_distance's cov{number}", cov, square=True)
    if not isinstance(mean, Tensor):
        raise TypeError(
            f"mean{number} must be a tensor or an array; use torch.as_tensor(mean{number})"
        )
    return _Gaussian(mean if mean.ndim else mean.reshape(1), cov, number, raises)


def _check_shapes(first: _Gaussian, second: _Gaussian) -> None:
    shapes = first.mean.shape, first.cov.shape, second.mean.shape, second.cov.shape
    try:
        _broadcast(shapes[0][:-1], shapes[1][:-2], shapes[2][:-1], shapes[3][:-2])
        fits = all(shape[-1:] == shapes[1][-1:] for shape in shapes)
    except RuntimeError:
        fits = False
    if not fits:
        raise ValueError(
            "frechet_distance takes mean1, cov1, mean2 and cov2 of shapes (*, n) and (*, n, n), "
            f"whose leading dimensions broadcast, but got {[tuple(shape) for shape in shapes]}"
        )


def _broadcast(*shapes: torch.Size) -> torch.Size:
    """`torch.broadcast_shapes` imports SymPy on its first call, which takes half a second."""
    number = torch.empty((), device="cpu")
    return torch.broadcast_tensors(*map(number.expand, shapes))[0].shape


def _widened(X: Tensor) -> Tensor:
    return X.to(widest(X))


def _squared_norm(X: Tensor) -> Tensor:
    return _inner(X, X)


def _inner(X: Tensor, Y: Tensor) -> Tensor:
    return (X.conj() * Y).real.sum((-2, -1))


def call_for_root(gaussian: _Gaussian) -> tuple[Tensor, Request]:
    """Without the eigenvalues that are rounding, whose roots would be far from negligible."""
    cov = gaussian.cov.to(TRAITS[gaussian.cov.dtype].work)
    tol = TRAITS[cov.dtype].default_tol
    return (cov + cov.mH) / 2, Request("sqrt", tol=tol, pseudo=True, noisy=True)


def _root(gaussian: _Gaussian) -> Tensor:
    symmetric, request = call_for_root(gaussian)
    root = _widened(call(symmetric, request)[0])
    is_faulty = _is_faulty(gaussian, symmetric.detach(), _squared_norm(root.detach()))
    # A product, so that the gradient is NaN too.
    return root * torch.where(is_faulty, torch.nan, 1.0)[..., None, None]


def _is_faulty(gaussian: _Gaussian, symmetric: Tensor, kept_trace: Tensor) -> Tensor:
    """Whether each matrix is further from a covariance than rounding explains. Raises if it can."""
    mean, cov, number = gaussian.mean.detach(), gaussian.cov.detach(), gaussian.number
    rounding = _SUM_EPSILONS * TRAITS[symmetric.dtype].epsilon * cov.shape[-1] ** 0.5
    allowed = FORMING_ERROR * kept_trace + rounding * _squared_norm(_widened(mean)[..., None])
    is_skew = frobenius(_widened(cov - symmetric)) > allowed
    # Leaving out negative eigenvalues raises the trace. With none, the norm is within the trace.
    wide = _widened(symmetric)
    raised, excess = kept_trace - diagonal(wide).real.sum(-1), frobenius(wide) - kept_trace
    is_negative = torch.maximum(raised, excess) > allowed
    if not (is_traced(cov) or cov.is_meta):
        if is_skew.any():
            raise ValueError(f"frechet_distance: cov{number} is not symmetric; pass a covariance")
        if gaussian.raises and is_negative.any():
            raise torch.linalg.LinAlgError(
                f"frechet_distance: cov{number} has negative eigenvalues beyond rounding, so it is "
                "no covariance. Check how it was built, and keep running sums in float64."
            )
    return is_skew | is_negative


def _by_roots(*pair: _Gaussian) -> Tensor:
    """The least |first - second U^H|^2 over unitary U, for the roots. In it nothing cancels."""
    first, second = map(_root, pair)
    dtype = torch.promote_types(first.dtype, second.dtype)
    first, second = first.to(dtype), second.to(dtype)
    product = first @ second
    # A member that is NaN has had its warning, and stays NaN through the roots.
    product = product.masked_fill(product.isnan(), 0)
    U = call(product, request_for("polar", product))[0]
    best = U.detach()
    # At the least, a change of U counts only to second order. This term is 0, and so is its
    # gradient, which keeps out the huge derivative of U where the product is singular.
    bend = _inner(U - best, product - product.detach())
    return _squared_norm(first - second @ best.mH) - bend


def factored(first: _Gaussian, second: _Gaussian) -> _Factored | str:
    """Or else why the roots must answer."""
    covs, needs_gradient = (first.cov, second.cov), _needs_gradient(first, second)
    for cov in covs:
        if not is_plain(cov) or is_transformed(cov):
            return "it decides on the host, which a transform or the compiler cannot follow"
        if cov.shape[-1] < _FACTORS_FROM and not (needs_gradient and cov.ndim == 2):
            return f"batches of eigh are faster below size {_FACTORS_FROM}"
        if not has_double(cov):
            return "this device has no float64"
    # This takes far less than the pivoted factors, which two singular covariances would waste.
    stacks = (as_stack(cov.detach()) for cov in reversed(covs))
    if needs_gradient and not any(lapack.is_definite(stack).all() for stack in stacks):
        return _NONE_DEFINITE
    (ours, our_places), (theirs, their_places) = _members(first), _members(second)
    places = torch.broadcast_tensors(our_places, their_places)
    indices = zip(*(each.flatten().tolist() for each in places), strict=True)
    pairs = [(ours[i], theirs[j]) for i, j in indices]
    if needs_gradient and not all(gradient.exists(x.factor, y.factor) for x, y in pairs):
        return _NONE_DEFINITE
    return _Factored(pairs, places[0].shape)


def _needs_gradient(first: _Gaussian, second: _Gaussian) -> bool:
    return torch.is_grad_enabled() and (first.cov.requires_grad or second.cov.requires_grad)


def _members(gaussian: _Gaussian) -> tuple[list[_Member], Tensor]:
    """Also their places in that list, in the batch's shape."""
    *batch, _, n = gaussian.cov.shape
    # A mean only says how much rounding to allow. Where several share a covariance, their rms does.
    squares = _widened(gaussian.mean.detach()).abs().square()
    squares = squares.expand(_broadcast(squares.shape, gaussian.cov.shape[:-1]))
    copies = squares.numel() // math.prod(gaussian.cov.shape[:-1])
    means = (squares.sum_to_size(*batch, n) / copies).sqrt()
    pairs = zip(means.reshape(-1, n), gaussian.cov.reshape(-1, n, n), strict=True)
    members = [_factorised(gaussian._replace(mean=mean, cov=cov)) for mean, cov in pairs]
    return members, torch.arange(len(members), device="cpu").reshape(batch)


def _factorised(gaussian: _Gaussian) -> _Member:
    cov = gaussian.cov.detach().to(TRAITS[gaussian.cov.dtype].work)
    symmetric = cov if is_hermitian(cov) else hermitian_part(cov)
    factor = factors.factorise(symmetric)
    if factor is not None and symmetric is not cov:
        _is_faulty(gaussian, symmetric, frobenius(factor.rows).square())
    return _Member(gaussian, factor)


def _by_factors(found: _Factored) -> Tensor:
    roots: dict[int, factors.Factor] = {}

    def factor_of(member: _Member) -> factors.Factor:
        if member.factor is None and id(member) not in roots:
            roots[id(member)] = factors.Factor(_root(member.gaussian), is_independent=False)
        return member.factor or roots[id(member)]

    def between(first: _Member, second: _Member) -> Tensor:
        ours, theirs, both = first.gaussian, second.gaussian, (factor_of(first), factor_of(second))
        if not _needs_gradient(ours, theirs):
            return ours.cov.new_tensor(factors.between(*both), dtype=torch.float64)

        def by_roots(cov1: Tensor, cov2: Tensor) -> Tensor:
            return _by_roots(ours._replace(cov=cov1), theirs._replace(cov=cov2))

        return gradient.Between.apply(ours.cov, theirs.cov, *both, by_roots)

    return torch.stack([between(*pair) for pair in found.pairs]).reshape(found.shape)
