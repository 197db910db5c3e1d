"""Bounds on the relative Frobenius error of a result, from that call's input.

To first order the error is a Newton correction M (a residual times a weight): its norm is at most
||M||, and at most the sharper sqrt(tr M^2). Small matrices form M; large ones see it through
probes. docs/promise.md derives each case.
"""

import functools
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from matrl_schedules.backends.constants import Stream, gaussian_rows, identity_like
from matrl_schedules.backends.hermitian import diagonal, frobenius, shift_
from matrl_schedules.backends.kernels import Kernels

# Up to this size, forming a residual in full costs no more than twice as much as probing it.
EXACT_UP_TO = 64
PROBES = 32
# 32 probes underestimate a norm by more than this with probability 5e-6 at worst.
PROBE_MARGIN = 2.0
# Any factor that is no power of two makes a second evaluation round differently.
_OTHER_SCALE = 0.7
# Sign's last bound splits the eigenvalues at s, this share of their mean. With t = a / (a + s), and
# u likewise for b, these weights make 4ab / (a + b)^2 <= LARGE t u + SMALL (1 - t)^2 (1 - u)^2.
_SHIFT_SHARE, LARGE_WEIGHT, SMALL_WEIGHT = 0.1, 4, 3

Operator = Callable[[Tensor], Tensor]


Bounds = Iterator[Tensor]
"""Ever sharper and dearer bounds for each member; NaN or infinite where nothing can be said."""


def settle(bounds: Bounds, tol: float | None) -> Tensor:
    """Stop at the first bound within `tol`, at one host synchronisation each. None takes all."""
    best = next(bounds)
    while tol is None or not best.max().item() <= tol:
        if (sharper := next(bounds, None)) is None:
            break
        best = torch.minimum(best, sharper)
    return best


class Checker:
    """Checks results against A + damping I. Operators act on rows, from the right."""

    def __init__(self, A: Tensor, damping: Tensor | None, kernels: Kernels) -> None:
        self._A, self._damping, self._kernels = A, damping, kernels
        n = A.shape[-1]
        self._exact = n <= EXACT_UP_TO
        if self._exact:
            self._rows = identity_like(A).expand(len(A), n, n)
        else:
            self._rows = gaussian_rows(PROBES, A, Stream.CHECK)
        self._margin = 1.0 if self._exact else PROBE_MARGIN / PROBES**0.5

    def inverse_root(self, Z: Tensor, p: int, *, positive: bool) -> Bounds:
        """`positive` says that Z is known to be on the right branch."""
        by_z = self._by(Z)
        before, after = [by_z] * ((p + 1) // 2), [by_z] * (p // 2)

        def residual(rows: Tensor, *chain: Operator) -> Tensor:
            product = _through(rows, *chain)
            return shift_(product, -1.0) if self._exact else product.sub_(rows)

        R = residual(self._rows, *before, self._by_input, *after)
        doubt = self._norm(R)
        if not positive:
            doubt = doubt + self._kernels.factor(Z).nan_unless_definite()

        def adjoint() -> Tensor:
            return residual(by_z(self._rows), *after, self._by_input, *before)

        if self._exact:  # ||R Z|| <= ||R|| ||Z||, which may already do
            yield doubt / _trust(doubt, p)
        yield from self._bounds(by_z(R), adjoint, frobenius(Z), doubt, p)

    def root(self, X: Tensor, p: int, Z: Tensor | None) -> Bounds:
        """Z is a positive definite inverse of X. Without one, a Cholesky factor stands in."""
        by_x, size = self._by(X), frobenius(X)

        def residual(rows: Tensor) -> Tensor:
            return _through(rows, *[by_x] * p).sub_(self._by_input(rows))

        if Z is None:
            left, right = self._halves_of_inverse(X)
            before = [left] * (1 - p % 2) + [right, left] * ((p - 1) // 2)
            after = [right, left] * ((p - 1) // 2) + [right] * (1 - p % 2)
            M = _through(self._rows, *before, residual, *after)
            size = size * _trust(self._norm(left(right(M))), p)
            yield self._norm(M) / size
            if not self._exact:
                yield self._without_rounding(M, *before, residual, *after) / size
            return
        weight = [self._by(Z)] * (p - 1)
        M = _through(self._rows, residual, *weight)
        doubt = self._norm(_through(self._rows, by_x, weight[0]).sub_(self._rows))
        yield from self._bounds(M, lambda: _through(self._rows, *weight, residual), size, doubt, p)

    def polar(self, U: Tensor, H: Tensor, *, is_sign: bool) -> Bounds:
        """For tall or square A, and Hermitian H near U^H A."""
        A, rows, n = self._A, self._rows, H.shape[-1]
        left, right = self._halves_of_inverse(H)
        by_u, by_a = (self._by(U), self._by(A)) if is_sign else (self._by_any(U), self._by_any(A))
        by_uh, by_ah = (by_u, by_a) if is_sign else (self._by_any(U.mH), self._by_any(A.mH))
        rows_uh = by_uh(rows)

        def skew(rows: Tensor) -> Tensor:
            return by_a(by_uh(rows)) - by_u(by_ah(rows))

        stretch = self._norm(by_u(rows_uh) - rows)
        M = _through(rows, left, skew, right)
        turn = self._norm(M)
        squares, doubt = (stretch.square() + turn.square()) / 4, stretch + turn
        if is_sign:
            trust = _trust(doubt, n**0.5)
            yield squares.sqrt() / trust
            if not self._exact:
                yield stretch.hypot(self._without_rounding(M, left, skew, right)) / (2 * trust)
                yield stretch.hypot(self._by_two_scales(H, left, skew, right)) / (2 * trust)
            return
        astray = by_ah(left(right(rows))) - rows_uh
        if A.shape[-2] > n:
            squares = squares + self._norm(astray - by_uh(by_u(astray))).square()
        of_u = squares.sqrt() / _trust(doubt + self._norm(astray), n**0.5)
        of_h = self._norm(by_ah(rows) - by_uh(self._by(H)(rows))) / frobenius(H)
        yield torch.maximum(of_u, of_h)

    def _by_two_scales(self, H: Tensor, left: Operator, skew: Operator, right: Operator) -> Tensor:
        """A sharper norm of the weighted skew part, for the price of one more factor.

        Between eigenvalues a and b of H, the true weight is 2 / (a + b). One factor gives their
        geometric mean, which overstates the turn between a small eigenvalue and a large one.
        """
        shift = _SHIFT_SHARE * diagonal(H).real.mean(-1, keepdim=True)
        lifted = H.clone()
        diagonal(lifted).add_(shift)
        lifted_left, lifted_right = self._halves_of_inverse(lifted)

        def small_part(rows: Tensor) -> Tensor:
            return lifted_left(lifted_right(rows)) * shift[..., None]

        chains = (lifted_left, skew, lifted_right), (left, small_part, skew, small_part, right)
        large, small = (self._without_rounding(_through(self._rows, *c), *c) for c in chains)
        return (LARGE_WEIGHT * large.square() + SMALL_WEIGHT * small.square()).sqrt()

    def _halves_of_inverse(self, H: Tensor) -> tuple[Operator, Operator]:
        """L^-1 and L^-H for H = L L^H. Both give NaN unless H is positive definite."""
        factor = self._kernels.factor(H)
        return factor.over, factor.over_adjoint

    def _by(self, hermitian: Tensor) -> Operator:
        def operator(rows: Tensor) -> Tensor:
            if self._exact and rows is self._rows:
                return hermitian
            return self._kernels.rows_times(rows, hermitian)

        return operator

    def _by_any(self, matrix: Tensor) -> Operator:
        return functools.partial(self._kernels.product, right=matrix)

    def _by_input(self, rows: Tensor) -> Tensor:
        product = self._by(self._A)(rows)
        return product if self._damping is None else product.addcmul(rows, self._damping[..., None])

    def _norm(self, seen: Tensor) -> Tensor:
        norm = frobenius(seen)
        return norm if self._exact else norm * self._margin

    def _root_trace(self, M: Tensor, adjoint: Callable[[], Tensor]) -> Tensor:
        if self._exact:
            return (M * M.mT).sum((-2, -1)).abs().sqrt()
        samples = torch.linalg.vecdot(M, adjoint()).real
        # Unlike a squared norm's, these samples can be negative, so allow for their scatter.
        return PROBE_MARGIN * (samples.mean(-1).abs() + samples.std(-1) / PROBES**0.5).sqrt()

    def _without_rounding(self, M: Tensor, *chain: Operator) -> Tensor:
        """||M||, evaluated twice: the inner product averages out independent rounding."""
        return self._root_trace(
            M, lambda: _through(self._rows * _OTHER_SCALE, *chain) / _OTHER_SCALE
        )

    def _bounds(
        self, M: Tensor, adjoint: Callable[[], Tensor], size: Tensor, doubt: Tensor, p: int
    ) -> Bounds:
        size = size * _trust(doubt, p)
        yield self._norm(M) / size
        yield self._root_trace(M, adjoint) / size


def _through(rows: Tensor, *chain: Operator) -> Tensor:
    for operator in chain:
        rows = operator(rows)
    return rows


def _trust(residual: Tensor, factor: float) -> Tensor:
    """A divisor that covers the terms of second order, and is 0 from a residual of 1/2 on."""
    return torch.rsub(residual, factor, alpha=2 * factor).relu_()
