"""The operations in which the algorithms are written, and their derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

# One matrix for each member of a batch, in whatever form an algebra keeps it.
Matrix = Any
# One real number for each member, or a float for all. It has the four arithmetic operators.
Number = Any
State = TypeVar("State", bound=tuple[Any, ...])


class Algebra(Protocol):
    """NaN spreads through every operation but `less`."""

    def product(self, left: Matrix, right: Matrix, plus: Matrix | None = None) -> Matrix: ...

    def inverse(self, X: Matrix) -> Matrix:
        """Not finite where there is none."""

    def sum(self, *terms: tuple[Number, Matrix], shift: Number = 0.0) -> Matrix:
        """Up to three weighted matrices, plus shift I."""

    def turned(self, X: Matrix, angle: float) -> Matrix:
        """A complex X, times exp(i angle)."""

    def norm(self, X: Matrix) -> Number:
        """Frobenius's."""

    def larger(self, x: Number, y: Number) -> Number: ...

    def less(self, x: Number, y: Number) -> Number:
        """1 where x < y, and otherwise 0."""

    def root(self, x: Number) -> Number: ...

    def octave(self, x: Number) -> Number:
        """The greatest power of two that is not above x."""

    def loop(
        self, is_open: Callable[[State], Number], step: Callable[[State], State], state: State
    ) -> State:
        """Each member takes steps for as long as its own state is open."""


class Pair(NamedTuple):
    value: Matrix
    change: Matrix


class Dual:
    """An algebra on pairs of a matrix and its derivative. Numbers count as constants.

    So a derivative takes the value's own steps, whatever the size of its direction. A dual of a
    dual gives second derivatives.
    """

    def __init__(self, inner: Algebra) -> None:
        self.inner = inner
        self.larger, self.less, self.root = inner.larger, inner.less, inner.root
        self.octave, self.loop = inner.octave, inner.loop

    def product(self, left: Pair, right: Pair, plus: Pair | None = None) -> Pair:
        times, (value, change) = self.inner.product, plus or (None, None)
        change = times(left.value, right.change, times(left.change, right.value, change))
        return Pair(times(left.value, right.value, value), change)

    def inverse(self, X: Pair) -> Pair:
        times, inverse = self.inner.product, self.inner.inverse(X.value)
        return Pair(inverse, self.inner.sum((-1.0, times(times(inverse, X.change), inverse))))

    def sum(self, *terms: tuple[Number, Pair], shift: Number = 0.0) -> Pair:
        value = self.inner.sum(*((weight, X.value) for weight, X in terms), shift=shift)
        return Pair(value, self.inner.sum(*((weight, X.change) for weight, X in terms)))

    def turned(self, X: Pair, angle: float) -> Pair:
        return Pair(*(self.inner.turned(part, angle) for part in X))

    def norm(self, X: Pair) -> Number:
        return self.inner.norm(X.value)


def residual(algebra: Algebra, left: Matrix, right: Matrix, target: Matrix | None = None) -> Number:
    """|left right - target|, or against I with no target. No derivative is computed for it."""
    if isinstance(algebra, Dual):
        return residual(algebra.inner, left.value, right.value, target and target.value)
    found = (1.0, algebra.product(left, right))
    if target is None:
        return algebra.norm(algebra.sum(found, shift=-1.0))
    return algebra.norm(algebra.sum(found, (-1.0, target)))


def with_directions(
    algebra: Algebra, A: Matrix, directions: list[Matrix]
) -> tuple[Algebra, Matrix]:
    """A as a matrix of nested duals. In f of it, the innermost `change` is the mixed derivative."""
    if not directions:
        return algebra, A
    first, *others = directions
    zero = algebra.sum() if others else None
    return with_directions(Dual(algebra), Pair(A, first), [Pair(E, zero) for E in others])


def paired(combine: Callable[..., Any], first: Any, *others: Any) -> Any:
    """Applies `combine` to the corresponding matrices and numbers of some states."""
    if not isinstance(first, tuple):
        return combine(first, *others)
    return type(first)(*(paired(combine, *parts) for parts in zip(first, *others, strict=True)))
