"""Whole powers without eigenvalues: repeated squaring, after an LU inverse if they are negative."""

import numpy as np
import torch
from torch import Tensor

from matrl_fn._direct import judgement
from matrl_fn._inputs.damping import with_added
from matrl_fn._inputs.dtypes import TRAITS
from matrl_fn._inputs.request import Request
from matrl_fn._inputs.source import Source
from matrl_fn._inputs.stacks import to_host
from matrl_schedules.backends import lapack
from matrl_schedules.backends.hermitian import frobenius
from matrl_schedules.backends.kernels import Kernels

# Products err by up to this many epsilons for each factor.
_EPSILONS_A_FACTOR = 4
# Beyond this, squaring takes longer than a decomposition.
_HIGHEST_POWER = 64
# The norms in `most_sizes` overstate a condition by up to the size. With more `rtol` than this over
# the size they would seldom show that nothing is cut, and the inverse would be wasted.
_MOST_RTOL_TIMES_SIZE = 1e-4


def exponent_of(request: Request, work: torch.dtype, n: int) -> int:
    """The power, if products compute it. Otherwise 0."""
    function = request.function
    if not function.is_whole or request.semidefinite or n * request.rtol > _MOST_RTOL_TIMES_SIZE:
        return 0
    if function.family == "inverse":
        return -1
    power = function.powers[0]
    # An inverse's norm shows whether `pseudo` or `rtol` would leave anything out.
    needs_eigenvalues = request.leaves_out and power > 0
    highest = min(request.tol / (_EPSILONS_A_FACTOR * TRAITS[work].epsilon), _HIGHEST_POWER)
    return 0 if needs_eigenvalues or abs(power) > highest else int(power)


def most_sizes(request: Request, dtype: torch.dtype, n: int) -> tuple[float, float]:
    """A negative power is sound while two sizes stay below these.

    One is the product of the Frobenius norms of a matrix and its inverse, which is at least its
    condition. The other is the result's norm.
    """
    # Never below the dtype's own level, from which LU's result says nothing about the condition.
    level = max(judgement.doubt_level(request, dtype), TRAITS[TRAITS[dtype].work].epsilon)
    if not request.leaves_out:
        # Only a singular matrix is in question then, which is judged by the rms eigenvalue.
        level /= n**0.5
    return 1 / level, torch.finfo(dtype).max / 2


def raised(source: Source, request: Request, exponent: int) -> tuple[Tensor, list[int]]:
    """The powers, and the members that need their eigenvalues after all."""
    damped = source.matrices
    if source.damping.most or exponent == 1:
        damped = with_added(damped, source.damping.beside(damped))
    if exponent > 0:
        return _by_squaring(damped, exponent), []
    inverse, failed = lapack.inverse(damped)
    # LU solves A X = I. So of the ways to square X, it is X X^H whose product with A is accurate.
    X = inverse.mH.resolve_conj() if exponent == -1 else _by_squaring(inverse, -exponent)
    size = frobenius(inverse.mT).masked_fill_(failed != 0, np.inf)
    found = [size, frobenius(damped), size if exponent == -1 else frobenius(X)]
    sizes, norms, results = to_host(torch.stack(found))
    with np.errstate(all="ignore"):
        # It is NaN or 0 where a norm is beyond the dtype's range.
        condition = sizes * norms
    most_condition, most_norm = most_sizes(request, source.dtype, damped.shape[-1])
    sound = (condition > 0) & (condition < most_condition) & (results < most_norm)
    return X, np.flatnonzero(~sound).tolist()


def _by_squaring(base: Tensor, exponent: int) -> Tensor:
    X, times = base, Kernels.usual(base.shape[-1]).hermitian_product
    for bit in f"{exponent:b}"[1:]:
        X = times(X, X)
        X = times(X, base) if bit == "1" else X
    return X
