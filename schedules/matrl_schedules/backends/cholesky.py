"""Cholesky factors L of Hermitian matrices, by LAPACK or in blocks of native tiled products.

Whatever is computed from a member that is not positive definite holds NaN.
"""

import numpy as np
import torch
from torch import Tensor

from matrl_schedules.backends import lapack, native
from matrl_schedules.backends.hermitian import diagonal, hermitian_part
from matrl_schedules.precision import times

# Only blocks on the diagonal are inverted on the way. Inverting larger ones would lose digits.
_BLOCK = 128


class Factor:
    """By LAPACK, or the device's equivalent."""

    def __init__(self, A: Tensor) -> None:
        # The adjoint is the same matrix in LAPACK's layout, which saves a transposing copy.
        self.lower, failed = torch.linalg.cholesky_ex(lapack.factorable(A).mH)
        self._device = A.device
        diagonal(self.lower).masked_fill_(failed[:, None] != 0, torch.nan)

    def nan_unless_definite(self) -> Tensor:
        """0 for each member that is positive definite, and NaN for the others."""
        return self.lower[:, -1, -1].real.to(self._device) * 0

    def over(self, rows: Tensor) -> Tensor:
        """The rows times L^-1."""
        return self._solved(self.lower, rows, upper=False)

    def over_adjoint(self, rows: Tensor) -> Tensor:
        """The rows times L^-H."""
        return self._solved(self.lower.mH, rows, upper=True)

    def inverse(self) -> Tensor:
        """A^-1, exactly Hermitian. It may use this factor up."""
        L = self.lower
        if L.is_cpu:
            return torch.cholesky_inverse(L).mH.resolve_conj().to(self._device)
        # An accelerator's own routine waits for the device, and leaves its result asymmetric.
        G = self.over(torch.eye(L.shape[-1], dtype=L.dtype, device=L.device))
        return hermitian_part(times(G.mH, G))

    def _solved(self, triangle: Tensor, rows: Tensor, *, upper: bool) -> Tensor:
        X = torch.linalg.solve_triangular(
            triangle, rows.to(triangle.device), upper=upper, left=False
        )
        return X.to(self._device)


class TiledFactor(Factor):
    """`lower` holds the factor, but with each block on its diagonal inverted."""

    def __init__(self, A: Tensor) -> None:
        count, n, _ = A.shape
        self._device = A.device
        self.lower = L = native.new_empty(A, A.shape).zero_()
        self._blocks = [(start, min(n, start + _BLOCK)) for start in range(0, n, _BLOCK)]
        panel = A.new_empty(count, n, _BLOCK)
        for start, stop in self._blocks:
            column, earlier, width = A[:, start:, start:stop], L[:, start:, :start], stop - start
            if start:
                out, above = panel[:, start:, :width], earlier[:, :width].mT
                column = native.multiply(out, earlier, above, -1.0, [(1.0, column)])
            L[:, start:stop, start:stop] = inverse = native.inverse_factor(column[:, :width])
            if stop < n:
                native.multiply(L[:, stop:, start:stop], column[:, width:], inverse.mT)

    def over(self, rows: Tensor) -> Tensor:
        return self._substituted(rows, self.lower, backward=True)

    def over_adjoint(self, rows: Tensor) -> Tensor:
        return self._substituted(rows, self.lower.mT, backward=False)

    def _substituted(self, rows: Tensor, triangle: Tensor, *, backward: bool) -> Tensor:
        X = rows.new_empty(rows.shape)
        for index, (start, stop) in enumerate(self._blocks[:: -1 if backward else 1]):
            own, known = slice(start, stop), slice(stop, None) if backward else slice(start)
            rest = rows[..., own]
            if index:
                factors = X[..., known], triangle[:, known, own]
                rest = native.multiply(rest.new_empty(rest.shape), *factors, -1.0, [(1.0, rest)])
            native.multiply(X[..., own], rest, triangle[:, own, own])
        return X

    def inverse(self) -> Tensor:
        out = native.new_empty(self.lower, self.lower.shape)
        return from_inverse_factor(self.into_inverse(out), out)

    def into_inverse(self, scratch: Tensor) -> Tensor:
        """L^-1, which uses this factor up. `scratch` has its shape."""
        G = self.lower
        for start, stop in self._blocks[1:]:
            rows, half = G[:, start:stop], scratch[:, : stop - start, :start]
            native.multiply(half, rows[..., :start], G[:, :start, :start], right_is_lower=True)
            native.multiply(rows[..., :start], rows[..., start:stop], half, -1.0)
        return G


def from_inverse_factor(G: Tensor, out: Tensor) -> Tensor:
    """A^-1 = G^T G, for G = L^-1, on the tiled products."""
    return native.multiply(out, G.mT, G, symmetric=True, left_is_upper=True)


def inverse(A: Tensor) -> Tensor | None:
    """Exactly Hermitian, or None if no member is positive definite. A host synchronisation."""
    is_tiled = native.tiles_faster(A)
    if is_tiled and native.factors_faster(A.shape[-1]):
        G = native.inverse_factor(A)
        all_failed = np.isnan(G.numpy()[:, 0, 0]).all()
        return None if all_failed else from_inverse_factor(G, torch.empty_like(G))
    factor = TiledFactor(A) if is_tiled else Factor(A)
    return None if factor.nan_unless_definite().isnan().all() else factor.inverse()
