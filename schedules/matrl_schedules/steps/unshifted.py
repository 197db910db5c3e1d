"""Keeps multiples of the identity out of the matrices, which bfloat16 needs.

A Gram matrix's eigenvalues are mostly tiny. Adding a constant to its diagonal would round them
away, so the constant is carried beside the matrix and multiplied out.
"""

from collections.abc import Sequence
from typing import Generic

from matrl_schedules.steps.algebra import Algebra, V

Split = tuple[V, float]


class Unshifted(Generic[V]):
    """An algebra on pairs (matrix, constant) that stand for matrix + constant * I."""

    def __init__(self, inner: Algebra[V]) -> None:
        self._inner = inner

    def whole(self, value: Split[V]) -> V:
        return self._inner.combine([(1.0, value[0])], value[1])

    def combine(self, terms: Sequence[tuple[float, Split[V]]], shift: float = 0.0) -> Split[V]:
        matrix = self._inner.combine([(weight, value[0]) for weight, value in terms])
        return matrix, shift + sum(weight * value[1] for weight, value in terms)

    def symmetric(self, left: Split[V], right: Split[V], *, coarse: bool = False) -> Split[V]:
        (X, x), (Y, y) = left, right
        return self._inner.combine([(1.0, self._inner.symmetric(X, Y)), (y, X), (x, Y)]), x * y

    def product(self, left: Split[V], right: Split[V]) -> Split[V]:
        return self._inner.product(self.whole(left), self.whole(right)), 0.0

    def gram(self, rectangle: Split[V]) -> Split[V]:
        return self._inner.gram(rectangle[0]), 0.0

    def apply(self, rectangle: Split[V], square: Split[V]) -> Split[V]:
        return self._inner.apply(rectangle[0], self.whole(square)), 0.0

    def inverse(self, value: Split[V]) -> Split[V]:
        return self._inner.inverse(self.whole(value)), 0.0

    def spd_inverse(self, value: Split[V]) -> Split[V]:
        return self._inner.spd_inverse(self.whole(value)), 0.0
