"""A symmetric matrix as a band, B = Q^T A Q. Every tensor is a stack of one matrix."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from matrl_schedules.backends import native
from matrl_schedules.backends.native import PartialFractions


class Scaled(NamedTuple):
    """`matrix` is A / `unit`. That is a power of two, which keeps `norm` far from overflow."""

    matrix: Tensor
    norm: float
    unit: float = 1.0


class Reduced(NamedTuple):
    """`band` is B over `unit`, a power of two, and its `norm` lies between 1/2 and 1.

    It is made from the live `features` alone. If it has fewer rows than there are of those, the
    rest of B is zero but for rounding.
    """

    band: Tensor
    norm: float
    unit: float
    basis: Tensor
    features: list[int]

    @staticmethod
    def of(A: Scaled, features: list[int]) -> "Reduced":
        norm, exponent = math.frexp(A.norm)
        band, basis = native.reduce_to_band(A.matrix, features, A.norm, 2.0**-exponent)
        return Reduced(band, norm, A.unit * 2.0**exponent, basis, features)

    @property
    def rows(self) -> int:
        return self.band.shape[1]

    def write(self, fractions: PartialFractions, at_zero: float, out: Tensor) -> None:
        """Fills `out` with Q f(B) Q^T. `at_zero` is f of the zeros that the band leaves out."""
        rows = self.rows
        native.sum_inverses(self.band, fractions, out[:, :rows, :rows])
        native.restore_from_band(out, rows, at_zero, self.basis, self.features)


class Interval(NamedTuple):
    """The band's eigenvalues lie between `low` and `high`, and f is applied to each plus `shift`.

    With `clamps`, the negative ones count as zero. They are known to reach down to the first of
    `reached`, and up to the second. The zeros that the band leaves out get `shift_of_zeros`.
    `lift` is the part of the shift that raises the lowest to zero. All are in the band's units.
    """

    low: float
    high: float
    reached: tuple[float, float]
    shift: float = 0.0
    shift_of_zeros: float = 0.0
    clamps: bool = False
    lift: float = 0.0

    def settled(self, eigenvalue: float) -> float:
        return (max(eigenvalue, 0.0) if self.clamps else eigenvalue) + self.shift


def live_features(A: Tensor) -> list[int]:
    """Those whose rows are not all zero. Leaving the others out keeps their zeros exact."""
    rows = A[0].numpy()
    is_live = rows.diagonal() != 0
    for feature in np.flatnonzero(~is_live):
        is_live[feature] = rows[feature].any()
    return np.flatnonzero(is_live).tolist()
