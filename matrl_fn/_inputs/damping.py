"""What is added to the eigenvalues, once its values have been read."""

from typing import NamedTuple

import torch
from torch import Tensor


class Damping(NamedTuple):
    """The least and the most over a stack.

    Where those differ, `each` is a column of float64 on the host, with a row for each member.
    """

    least: float = 0.0
    most: float = 0.0
    each: Tensor | None = None

    @staticmethod
    def from_values(values: Tensor) -> "Damping":
        """From finite float64 values on the host."""
        least, most = map(float, values.aminmax())
        if least < 0:
            raise ValueError(f"damping must be at least 0, but the tensor holds {least:g}")
        return Damping(least, most, None if least == most else values.reshape(-1, 1).contiguous())

    @property
    def on_host(self) -> float | Tensor:
        return self.least if self.each is None else self.each

    def beside(self, X: Tensor) -> float | Tensor:
        """In the form to add to X, which has a row for each member."""
        return self.least if self.each is None else self.each.to(X.real)

    def listed(self, count: int, step: int) -> list[float]:
        """For every `step`-th of `count` members."""
        if self.each is None:
            return [self.least] * len(range(0, count, step))
        return self.each[::step, 0].tolist()


def with_added(A: Tensor, damping: float | Tensor) -> Tensor:
    """A copy of a stack, with a number or a column of them added to the diagonals."""
    damped = A.clone(memory_format=torch.contiguous_format)
    damped.diagonal(0, -2, -1).add_(damping)
    return damped
