"""The first derivatives of the polar factors, from an SVD: A = L diag(s) V^H.

The formulas are those of Kenney and Laub, "Polar decomposition and matrix sign function condition
estimates" (1991). U's derivative grows as s falls to zero, while H's stays bounded.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from matrl_fn._answer import Saved
from matrl_fn._inputs.dtypes import TRAITS
from matrl_schedules.backends.hermitian import hermitian_part
from matrl_schedules.precision import times

# Up to this many epsilons of the largest singular value, a sum of two is rounding.
_TIE_EPSILONS = 8


class Svd(NamedTuple):
    """U = L V^H, the singular values as a column, and whichever of L and V is square."""

    U: Tensor
    column: Tensor
    square: Tensor

    @staticmethod
    def of(U: Tensor, saved: Saved) -> "Svd":
        return Svd(U, saved.values[..., None].to(U.real.dtype), saved.basis.mT)

    @property
    def is_wide(self) -> bool:
        return self.U.shape[-2] < self.U.shape[-1]

    def vectors(self) -> tuple[Tensor, Tensor]:
        """L and V."""
        if self.is_wide:
            return self.square, times(self.U.mH, self.square)
        return times(self.U, self.square), self.square

    def inverse_sums(self) -> Tensor:
        """1 / (s_i + s_j), or 0 where that is infinite."""
        return _reciprocal(self.column + self.column.mT)

    def inverse_values(self) -> Tensor:
        return _reciprocal(self.column)

    def of_u(self, G: Tensor) -> Tensor:
        """It is its own adjoint."""
        if self.is_wide:
            return self._replace(U=self.U.mH).of_u(G.mH).mH
        V, inside = self.square, times(self.U.mH, G)
        # The skew part is taken last, so that a tiny singular value divides an exact zero.
        rotated = times(V.mH, inside, V)
        turn = times(V, (rotated - rotated.mH) * self.inverse_sums(), V.mH)
        return change_of_u(self.U, G, inside, turn, times(V * self.inverse_values().mT, V.mH))

    def of_h(self, G: Tensor, *, adjoint: bool) -> Tensor:
        """The adjoint is L (F o V^H G V) V^H, where F_ij = 2 s_i / (s_i + s_j).

        A wide matrix has more directions j than V holds, and for those s_j = 0 and F_ij = 2.
        """
        (L, V), sums = self.vectors(), self.column + self.column.mT
        weights = torch.where(sums == 0, 1.0, 2 * (self.column / sums))
        rows = times(V.mH, hermitian_part(G)) if adjoint else times(L.mH, G)
        if self.is_wide:
            rows = 2 * rows + times((weights - 2) * times(rows, V), V.mH)
        else:
            rows = times(weights * times(rows, V), V.mH)
        return times(L, rows) if adjoint else hermitian_part(times(V, rows))


def with_exact_ties(saved: Saved, dtype: torch.dtype) -> Saved:
    """For a proper U, whose last singular value may be negative.

    A sum s_i + s_j that is only rounding becomes exactly 0, so that its infinite part is dropped.
    That is the free turn about the line of collinear points. `dtype` is the caller's.
    """
    values, traits = saved.values, TRAITS[dtype]
    # Rounding A to a half type moves such a sum by less than one of that type's epsilons.
    share = max(_TIE_EPSILONS * TRAITS[traits.work].epsilon, traits.epsilon)
    level = share * values[:, :1].abs()
    others, last = values.tensor_split([-1], -1)
    is_zero = others.abs() <= level
    others, last = others.masked_fill(is_zero, 0.0), last * ~is_zero.any(-1, keepdim=True)
    others = torch.where((others + last).abs() <= level, -last, others)
    return saved._replace(values=torch.cat([others, last], -1))


def _reciprocal(X: Tensor) -> Tensor:
    return torch.where(X == 0, 0.0, 1 / X)


def change_of_u(U: Tensor, G: Tensor, inside: Tensor, turn: Tensor, inverse: Tensor) -> Tensor:
    """A rotation within the range of U, and for a tall matrix a tilt out of it.

    `inside` is U^H G, and `inverse` is that of H.
    """
    if U.shape[-2] == U.shape[-1]:
        return times(U, turn)
    return times(U, turn - times(inside, inverse)) + times(G, inverse)
