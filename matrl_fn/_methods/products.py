"""Whole powers without eigenvalues: repeated squaring, after an inverse if they are negative."""

import functools
from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from matrl_fn._answer import Answer, Saved
from matrl_fn._eigenvalues import judgement
from matrl_fn._inputs.damping import with_added
from matrl_fn._inputs.dtypes import TRAITS
from matrl_fn._inputs.request import Request
from matrl_fn._inputs.source import Hints, Source
from matrl_fn._inputs.stacks import as_stack, to_host
from matrl_fn._methods import protocol
from matrl_fn._methods.protocol import Attempt, Bound, Kind, Method, Point, Refusal
from matrl_schedules.backends import lapack, native_direct, routines
from matrl_schedules.backends.hermitian import frobenius
from matrl_schedules.backends.kernels import Kernels

_CODE = -1
# Products err by up to this many epsilons for each factor.
_EPSILONS_A_FACTOR = 4
# Beyond this, squaring takes longer than a decomposition.
_HIGHEST_POWER = 64
# |A| |A^-1| overstates the condition by up to n times. So beyond this n * rtol, it would seldom
# show that nothing is cut, and the inverse would be wasted.
_MOST_RTOL_TIMES_SIZE = 1e-4


def refusal(kind: Kind) -> Refusal | None:
    request, power = kind.request, kind.request.function.powers[0]
    if not request.function.is_whole or not power:
        return protocol.OTHER_FUNCTION
    if kind.needs_vectors:
        return Refusal("this call needs eigenvectors")
    if request.semidefinite:
        return Refusal("clamp and lift need eigenvalues")
    # An inverse's norm shows that `pseudo` or a small `rtol` would leave nothing out.
    if (request.leaves_out and power > 0) or kind.size * request.rtol > _MOST_RTOL_TIMES_SIZE:
        return Refusal("only eigenvalues can show what pseudo or rtol leaves out")
    highest = min(request.tol / (_EPSILONS_A_FACTOR * TRAITS[kind.work].epsilon), _HIGHEST_POWER)
    if request.function.family != "inverse" and abs(power) > highest:
        return Refusal("so many products would exceed tol, or take longer than eigh")
    return None


def _bind_fused(kind: Kind) -> Bound | Refusal:
    if refused := refusal(kind) or protocol.refusal_to_fuse(kind):
        return refused
    if not native_direct.products_win(kind.size, kind.dtype):
        return Refusal("the fused kernel loses at this size")
    request, limits = kind.request, protocol.ordinary_limits(kind)
    exponent, most = int(request.function.powers[0]), _most_sizes(request, kind.dtype, kind.size)

    def run(A: Tensor) -> Attempt:
        X, declined = native_direct.by_products(A, request.damping, limits, exponent, most)
        return Attempt() if declined is None else Attempt(_answer(X, request), declined)

    return Bound(protocol.fused(run, kind), "native whole powers ({})")


def _bind(kind: Kind) -> Bound | Refusal:
    kernels = "torch's LU" if kind.request.function.inverts else "torch"
    run = protocol.on_tested(functools.partial(_run, kind.request))
    return refusal(kind) or Bound(run, kernels)


def _answer(X: Tensor, request: Request, code: int = _CODE) -> Answer:
    saved = Saved.without_values(torch.zeros_like(as_stack(X)), code) if request.keep else None
    return Answer([X], saved)


def _most_sizes(request: Request, dtype: torch.dtype, n: int) -> tuple[float, float]:
    """A negative power is sound while two sizes stay below these.

    One is |A| |A^-1| in Frobenius norms, which is at least the condition. The other is the result's
    norm.
    """
    # Never below the dtype's own level, from which LU's result says nothing about the condition.
    level = max(judgement.doubt_level(request, dtype), TRAITS[TRAITS[dtype].work].epsilon)
    if not request.leaves_out:
        # Only a singular matrix is in question then, which is judged by the rms eigenvalue.
        level /= n**0.5
    return 1 / level, torch.finfo(dtype).max / 2


def damped(source: Source) -> Tensor:
    A, damping = source.matrices, source.damping
    return with_added(A, damping.beside(A)) if damping.most else A


def _run(request: Request, source: Source) -> Attempt:
    A, exponent = damped(source), int(request.function.powers[0])
    if exponent > 0:
        return Attempt(_answer(A.clone() if exponent == 1 else _by_squaring(A, exponent), request))
    inverse = lapack.inverse_or_nan(A)
    # LU solves A X = I. So of the ways to square X, it is X X^H whose product with A is accurate.
    base = inverse.mH.resolve_conj() if exponent == -1 else inverse
    return from_inverse(A, base, request, source.dtype)._replace(hints=Hints(in_double=True))


def from_inverse(
    A: Tensor,
    inverse: Tensor,
    request: Request,
    dtype: torch.dtype,
    code: int = _CODE,
    second_look: Callable[[], NDArray[np.bool_]] | None = None,
) -> Attempt:
    """A negative power. It declines the members whose inverse holds NaN, or that may be singular.

    A `second_look` may show that more of them are not.
    """
    X, size = _by_squaring(inverse, -int(request.function.powers[0])), frobenius(inverse)
    found = [size, frobenius(A), size if X is inverse else frobenius(X)]
    most_condition, most_norm = _most_sizes(request, dtype, A.shape[-1])
    sizes, norms, results = to_host(torch.stack(found))
    with np.errstate(all="ignore"):
        # It is NaN or 0 where a norm is beyond the dtype's range.
        condition = sizes * norms
    is_in_range, is_regular = (condition > 0) & (results < most_norm), condition < most_condition
    if second_look and (is_in_range & ~is_regular).any():
        is_regular |= second_look()
    return Attempt(_answer(X, request, code), np.flatnonzero(~(is_in_range & is_regular)).tolist())


def _by_squaring(base: Tensor, exponent: int) -> Tensor:
    X, times = base, Kernels.usual(base.shape[-1]).hermitian_product
    for bit in f"{exponent:b}"[1:]:
        X = times(X, X)
        X = times(X, base) if bit == "1" else X
    return X


def derivative(point: Point, G: Tensor) -> Attempt:
    """The product rule, with d(A^-1) = -A^-1 dA A^-1."""
    A, request = point.A, point.request
    exponent = int(request.function.powers[0])
    if request.dampings is not None:
        # These members passed a test of their condition, so the sum may be rounded.
        A = with_added(A, request.dampings.reshape(-1, 1).to(A.real))
    if native_direct.serves(G) and native_direct.lanes_win(G):
        A, G = map(native_direct.plain_layout, (A, G))
        out = native_direct.differentiate_power(A, request.damping, exponent, G)
    elif exponent == -1:
        out = routines.inverse_derivative(point.result, G)
    else:
        base = with_added(A, request.damping) if request.damping else A
        base = lapack.inverse(base) if exponent < 0 else base
        out = routines.power_derivative(exponent)(base, G)
    return Attempt(Answer([out]))


FUSED = Method("products", _CODE, _bind_fused, derivative, "fused")
METHOD = Method("products", _CODE, _bind, derivative)
