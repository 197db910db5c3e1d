"""The operations that steps are written in, and their meaning on eigenvalues."""

from collections.abc import Sequence
from typing import Any, Protocol, TypeVar

V = TypeVar("V")


class Algebra(Protocol[V]):
    """Arithmetic on values that are all functions of one input matrix."""

    def combine(self, terms: Sequence[tuple[float, V]], shift: float = 0.0) -> V:
        """sum of weight * term + shift * I"""

    def product(self, left: V, right: V) -> V:
        """A full product, which keeps the order of its factors under rounding."""

    def symmetric(self, left: V, right: V, *, coarse: bool = False) -> V:
        """A product of which one triangle is enough. `coarse` allows bfloat16."""

    def gram(self, rectangle: V) -> V:
        """The Gram matrix of a rectangle's shorter side."""

    def apply(self, rectangle: V, square: V) -> V:
        """A rectangle multiplied on its shorter side."""

    def inverse(self, value: V) -> V:
        """The inverse, by LU."""

    def spd_inverse(self, value: V) -> V:
        """The inverse of a positive definite value."""


class Spectra:
    """The algebra on arrays of eigenvalues, NumPy's or torch's."""

    def combine(self, terms: Sequence[tuple[float, Any]], shift: float = 0.0) -> Any:
        total: Any = shift
        for weight, value in terms:
            total = total + weight * value
        return total

    def product(self, left: Any, right: Any) -> Any:
        return left * right

    def symmetric(self, left: Any, right: Any, *, coarse: bool = False) -> Any:
        return left * right

    def gram(self, rectangle: Any) -> Any:
        return rectangle * rectangle

    def apply(self, rectangle: Any, square: Any) -> Any:
        return rectangle * square

    def inverse(self, value: Any) -> Any:
        return 1 / value

    def spd_inverse(self, value: Any) -> Any:
        return 1 / value


SPECTRA = Spectra()
