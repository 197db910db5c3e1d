"""The derivative of a stable schedule's result, in a number of steps that is known beforehand.

It rests on the Sylvester equation L Y + Y L = G, for a positive definite L. The sign of the block
matrix [[L, G], [0, -L]] is [[I, 2 Y], [0, -I]] (Higham, Functions of Matrices, section 2.4), and
quintic steps find it by products alone. So nothing here waits for the device, and the steps grow
only with the logarithm of the condition.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial.chebyshev import chebpts1
from torch import Tensor

from matrl_fn._answer import Reach, Saved
from matrl_fn._eigenvalues import judgement
from matrl_fn._eigenvalues.polar_derivative import change_of_u
from matrl_fn._inputs.request import Request
from matrl_fn._inputs.stacks import safe_unit
from matrl_fn._methods.schedule.iterative import solver_tol
from matrl_schedules.backends.hermitian import diagonal, frobenius, hermitian_part, plus_adjoint
from matrl_schedules.backends.kernels import Kernels
from matrl_schedules.precision import times
from matrl_schedules.runners.opening import rms
from matrl_schedules.stable import Quintic
from matrl_tuner.search import quintics

# The bounds on L's eigenvalues get this factor of room, for rounding and for a raise given back.
_ROOM_BELOW, _ROOM_ABOVE = 2.0, 1.05
# The steps aim for this share of the tolerance.
_SHARE_OF_TOL = 0.25
# A dead feature counts as having this share of the mean variance, when zeros are looked for.
_LEAST_UNITS = 1 / 8
# Those steps resolve an eigenvalue that is this share of the level of zero away from it.
_RESOLUTION = 1e-2
# No live feature may have a variance below this many times the level of zero.
_CLEAR_OF_ZERO = 100
# Polar's H is differentiated while its rms condition times epsilon is at most this.
_MOST_LOSS = 1e-3


class _Solver(NamedTuple):
    """For matrices with eigenvalues in [`low`, 1]. Whatever it cannot vouch for is NaN."""

    low: float
    tol: float
    kernels: Kernels

    def steps(self) -> tuple[Quintic, ...]:
        # A power of two, so that calls share their steps.
        low = 2.0 ** math.floor(math.log2(self.low))
        return quintics.ladder((low**2, _ROOM_ABOVE**2), 2, _SHARE_OF_TOL * self.tol)

    def sign(self, S: Tensor) -> Tensor:
        product, added = self.kernels.product, self.kernels.added
        for step in self.steps():
            m = product(S, S)
            S = added(step.a, S, 1.0, S, added(step.b, m, step.c, m, m))
        return self._unless_off(hermitian_part(S), product(S, S))

    def sylvester(self, L: Tensor, G: Tensor) -> Tensor:
        """Y with L Y + Y L = G. With S = [[D, C], [0, -D]], S^2 is [[m, N], [0, m]]."""
        product, added, D, C = self.kernels.product, self.kernels.added, L, G
        for step in self.steps():
            m, N = product(D, D), added(1.0, product(D, C), -1.0, C, D)
            T = added(step.b, m, step.c, m, m)
            corner = added(1.0, added(step.b, N, step.c, m, N), step.c, N, m)
            C = added(1.0, added(step.a, C, 1.0, C, T), 1.0, D, corner)
            D = added(step.a, D, 1.0, D, T)
        Y = C / 2
        residual = frobenius(added(1.0, added(-1.0, G, 1.0, L, Y), 1.0, Y, L))
        is_solved = residual <= self.tol * (frobenius(G) + frobenius(Y))
        return self._unless_off(Y.masked_fill_(~is_solved[:, None, None], torch.nan), D)

    def squared(self) -> "_Solver":
        return self._replace(low=self.low**2)

    def _unless_off(self, X: Tensor, limit: Tensor) -> Tensor:
        """`limit` should have come to the identity. It is overwritten."""
        diagonal(limit).sub_(1)
        return X.masked_fill_(~(rms(limit) <= self.tol)[..., None], torch.nan)


def by_signs(
    A: Tensor,
    result: Tensor,
    saved: Saved,
    G: Tensor,
    request: Request,
    index: int,
    condition: float,
    *,
    adjoint: bool,
) -> Tensor:
    """NaN for a member that needs a decomposition. `condition` is the greatest in any `Reach`."""
    function, reach = request.function, Reach.of(saved)
    order = 1 if function.odd else function.p
    kernels, weight = Kernels.usual(min(A.shape[-2:])), safe_unit(G, 0.0)[:, None, None]
    solver = _Solver(condition ** (-1 / order) / _ROOM_BELOW, solver_tol(request, A.dtype), kernels)
    top, G = reach.highest[..., None].pow(1 / order), G * weight
    if function.family == "polar" and index:
        return _of_positive_factor(A / top, result, G, solver, adjoint=adjoint).div_(weight)
    if function.family == "polar":
        return _of_polar_factor(A / top, result, G, solver).div_(top).div_(weight)
    if function.family == "sign":
        # S S = I, so the derivative anticommutes with S. The rest is rounding, magnified.
        change = _of_polar_factor(A / top, result, hermitian_part(G), solver)
        return hermitian_part(change - times(result, change, result)).div_(2 * top).div_(weight)

    X, Z = (saved.basis, result) if function.powers[0] < 0 else (result, saved.basis)
    p, L, G = function.p, X / top, hermitian_part(G)
    if function.powers[0] > 0:
        # The root gave back d Z^(p-1), of which only a p-th was the raise's effect on it.
        rest = functools.reduce(kernels.product, [Z * top] * (p - 1))
        L.addcmul_(rest, (reach.raised / reach.highest)[..., None], value=1 - 1 / p)
    share = judgement.zero_share(request, A.dtype, A.shape[-1])
    may_have_zeros = condition * share * math.sqrt(A.shape[-1]) > 1
    if may_have_zeros and not (function.inverts or request.damping):
        Y = _without_null_space(L, G, p, _null_space(A, share, request, solver), solver)
    else:
        Y = _of_root(L, G, p, solver)
    if function.powers[index] < 0:
        Y = times(Z, Y, Z).neg_()
    return hermitian_part(Y).div_(top.pow(p - 1)).div_(weight)


def _of_root(L: Tensor, G: Tensor, p: int, solver: _Solver) -> Tensor:
    """Solves sum_k L^k Y L^(p-1-k) = G for Y. In L's eigenbasis, that divides entry by entry."""
    if p == 2:
        return solver.sylvester(L, G)
    square = times(L, L)
    if p == 4:  # by (x + y) (x^2 + y^2)
        return solver.sylvester(L, solver.squared().sylvester(square, G))
    # x^2 + x y + y^2 is 1 to 1.5 times x^2 + y^2. Chebyshev's iteration gains a digit each round.
    Y = torch.zeros_like(G)
    for node in chebpts1(math.ceil(np.log10(2 / solver.tol))).tolist():
        residual = G - plus_adjoint(times(square, Y)) - times(L, Y, L)
        Y.add_(hermitian_part(solver.squared().sylvester(square, residual)), alpha=4 / (5 + node))
    return Y


def _null_space(A: Tensor, share: float, request: Request, solver: _Solver) -> Tensor:
    """The projector on the eigenvalues that are zero in their own features' units."""
    S, n = hermitian_part(A), A.shape[-1]
    S.div_(rms(S)[..., None])
    variances = diagonal(S).real
    mean = variances.mean(-1, keepdim=True)
    live = judgement.live_units(variances, request, A.dtype)
    is_graded = ((live > 0) & (live < _CLEAR_OF_ZERO * share)).any(-1)
    variances.sub_(share * (variances / mean + _LEAST_UNITS))
    low = _RESOLUTION * share / math.sqrt(n)
    P = solver._replace(low=low).sign(S.div_(math.sqrt(n))).mul_(-0.5)
    diagonal(P).add_(0.5)
    P.masked_fill_(is_graded[:, None, None], torch.nan)
    if request.dampings is None:
        return P
    return P.masked_fill_(request.dampings.to(P.device).reshape(-1, 1, 1) > 0, 0.0)


def _without_null_space(L: Tensor, G: Tensor, p: int, P: Tensor, solver: _Solver) -> Tensor:
    """Within P's range the derivative is infinite, and is dropped. Across, it is G / x^(p-1)."""
    Q = -P
    diagonal(Q).add_(1)
    L, rows = L + P, times(Q, G)
    inverse = solver.kernels.spd_inverse(L)
    across = times(*[inverse] * (p - 1), rows, P)
    return _of_root(L, times(rows, Q), p, solver).add_(plus_adjoint(across))


def _of_polar_factor(A: Tensor, U: Tensor, G: Tensor, solver: _Solver) -> Tensor:
    """U turns by the K with H K + K H = U^H G - G^H U."""
    if A.shape[-2] < A.shape[-1]:
        return _of_polar_factor(A.mH, U.mH, G.mH, solver).mH
    H, inside = hermitian_part(times(U.mH, A)), times(U.mH, G)
    turn = solver.sylvester(H, inside - inside.mH)
    turn = (turn - turn.mH) / 2
    if A.shape[-2] == A.shape[-1]:
        return times(U, turn)
    return change_of_u(U, G, inside, turn, solver.kernels.spd_inverse(H))


def _of_positive_factor(
    A: Tensor, U: Tensor, G: Tensor, solver: _Solver, *, adjoint: bool
) -> Tensor:
    """H H = A^H A, so H changes by the Y with H Y + Y H = A^H G + G^H A.

    A wide matrix's H is singular. It is solved for within U's rows, and outside them is linear.
    """
    G = hermitian_part(G) if adjoint else G
    is_wide = A.shape[-2] < A.shape[-1]
    H = hermitian_part(times(A, U.mH) if is_wide else times(U.mH, A))
    if not is_wide and adjoint:
        out = 2 * times(A, solver.sylvester(H, G))
    elif not is_wide:
        out = hermitian_part(solver.sylvester(H, plus_adjoint(times(A.mH, G))))
    elif adjoint:
        rows = times(U, G)
        inside = times(rows, U.mH)
        out = 2 * (rows + times(times(H, solver.sylvester(H, inside)) - inside, U))
    else:
        inside = times(G, U.mH)
        half = solver.sylvester(H, plus_adjoint(times(H, inside))) / 2
        out = plus_adjoint(times(U.mH, G + times(half - inside, U)))
    # An SVD keeps this derivative bounded at any condition, and these products do not.
    loss = rms(H) * rms(solver.kernels.spd_inverse(H)) * torch.finfo(A.dtype).eps
    return out.masked_fill_(~(loss <= _MOST_LOSS)[..., None], torch.nan)
