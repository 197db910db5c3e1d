"""What a matrix function does to one eigenvalue, and the derivatives of that.

native/kernels/scalars.h does the same for the native kernels.
"""

from typing import Literal, NamedTuple

import torch
from torch import Tensor

# Nearer than this, the difference of two values would cancel digits.
_NEAR = 0.5
# The roots whose slopes have a formula with no logarithm, which is quicker.
_SIMPLE_ORDERS = (1, 2, 3, 4)
# A caller's own function is taken to round its values by up to this many epsilons.
_TABLE_EPSILONS = 2


class Scalar(NamedTuple):
    """`power` counts for the kind "power" alone.

    A zero stands for an eigenvalue that is left out. So all but exp send 0 to 0, and a derivative
    that is infinite there counts as 0.
    """

    kind: Literal["power", "sign", "log", "exp"]
    power: float = 0.0

    def value(self, x: Tensor) -> Tensor:
        if self.kind == "sign":
            return x.sign()
        if self.kind == "exp":
            return x.exp()
        y = x.log() if self.kind == "log" else x.pow(self.power)
        return y if self.power > 0 else y.masked_fill_(x == 0, 0.0)

    def derivative(self, x: Tensor, order: int = 1) -> Tensor:
        """The first or the second."""
        if self.kind == "exp":
            return x.exp()
        factor = 1.0 if self.kind == "log" else self.power
        factor *= self.power - 1 if order == 2 else 1
        if not factor:
            return torch.zeros_like(x)
        y = x.pow(self.power - order).mul_(factor)
        return y if self.power >= order else y.masked_fill_(x == 0, 0.0)

    def slope(self, a: Tensor, b: Tensor) -> Tensor:
        """(f(a) - f(b)) / (a - b), without cancellation where a is near b."""
        if self.kind == "sign":
            jump = a.sign() - b.sign()
            return torch.where(jump == 0, 0.0, jump / (a - b))
        for order in _SIMPLE_ORDERS:
            if abs(self.power) == 1 / order:
                return _slope_of_root(a, b, order, inverse=self.power < 0)
        gap, at_b = a - b, self.value(b)
        step = gap if self.kind == "exp" else gap / b
        if self.kind == "exp":
            rise = at_b * step.expm1()
        elif self.kind == "log":
            rise = step.log1p()
        else:
            rise = at_b * (self.power * step.log1p()).expm1()
        near = step.abs() * max(1.0, abs(self.power)) < _NEAR
        slope = torch.where(near, rise, self.value(a) - at_b) / gap
        return torch.where(gap == 0, self.derivative(b), slope)


class Table(NamedTuple):
    """A function that is known only by its values and derivatives at each member's eigenvalues.

    Between two eigenvalues, the difference quotient is right but for the values' rounding. The mean
    of the two derivatives is taken instead wherever it explains the values up to that `rounding`.
    A function may round worse than its value shows, as log(1 + x) does near 0. So where the two
    derivatives agree, the member's `most_rounding` is allowed. The second derivatives, or
    `curvatures`, sharpen the mean. They are zeros where they are not known.
    """

    at: Tensor
    values: Tensor
    derivatives: Tensor
    rounding: Tensor
    most_rounding: Tensor
    curvatures: Tensor

    @staticmethod
    def of(
        at: Tensor, values: Tensor, derivatives: Tensor, curvatures: Tensor | None = None
    ) -> "Table":
        sizes = (values.abs() + (at * derivatives).abs()).detach()
        rounding = _TABLE_EPSILONS * torch.finfo(values.dtype).eps * sizes
        most = 2 * rounding.amax(-1, keepdim=True).expand_as(rounding)
        curvatures = torch.zeros_like(values) if curvatures is None else curvatures
        return Table(at, values, derivatives, rounding, most, curvatures)

    @property
    def agreement(self) -> float:
        """For derivatives this near, for their size, the mean and the quotient err alike."""
        return torch.finfo(self.values.dtype).eps ** (1 / 3)

    def slopes(self) -> Tensor:
        """Between every two of a member's eigenvalues."""
        a, b = (Table(*(X.unsqueeze(dim) for X in self)) for dim in (-1, -2))
        gap, rise, mean = a.at - b.at, a.values - b.values, (a.derivatives + b.derivatives) / 2
        mean = mean - gap * (a.curvatures - b.curvatures) / 12
        agree = (a.derivatives - b.derivatives).abs() <= self.agreement * mean.abs()
        rounding = torch.where(agree, a.most_rounding, a.rounding + b.rounding)
        is_near = (gap == 0) | ((rise - mean * gap).abs() <= rounding)
        return torch.where(is_near, mean, rise / torch.where(is_near, 1.0, gap))


def _slope_of_root(a: Tensor, b: Tensor, p: int, *, inverse: bool) -> Tensor:
    first, second = (a, b) if p == 1 else (a.pow(1 / p), b.pow(1 / p))
    slope = _geometric_sum(first, second, p).reciprocal_().nan_to_num_(torch.nan, 0.0)
    if not inverse:
        return slope
    # 1/x - 1/y = -(x - y) / (x y), where neither is 0. Where one is, only the other's term remains.
    first, second = (torch.where(root == 0, 0.0, 1 / root) for root in (first, second))
    return slope * (first * (first * (b == 0) - second)).addcmul_(second, second * (a == 0))


def _geometric_sum(a: Tensor, b: Tensor, count: int) -> Tensor:
    """(a^count - b^count) / (a - b), by doubling."""
    if count <= 2:
        return a + b if count == 2 else torch.ones_like(a + b)
    if count % 2:
        return _geometric_sum(a, b, count - 1) * a + b ** (count - 1)
    return _geometric_sum(a, b, count // 2) * (a ** (count // 2) + b ** (count // 2))
