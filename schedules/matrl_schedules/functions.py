"""The table of matrix functions."""

import functools
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

Family = Literal["root", "inverse", "sign", "polar"]


@dataclass(frozen=True)
class Function:
    """A matrix function. Its family fixes the steps, the check and the direct route.

    `p` is the order of the root that the steps take: of A, or for sign and polar of A^H A. `powers`
    has one exponent for each result that a schedule computes; 0 stands for the sign. `method` says
    how schedules are found and run, and names a row of matrl_fn/_routing/methods.py.
    """

    name: str
    family: Family
    p: int
    powers: tuple[float, ...]
    returns_positive_factor: bool = False
    method: Literal["to_tolerance", "to_quality"] = "to_tolerance"

    @property
    def approximate(self) -> bool:
        """Whether it has a quality and no tolerance. It then has no derivative and no plans."""
        return self.method == "to_quality"

    @property
    def decomposition(self) -> str:
        """The name of its direct route."""
        return {"inverse": "LU", "polar": "SVD"}.get(self.family, "eigh")

    @functools.cached_property
    def odd(self) -> bool:
        """Whether it sends every singular value to 1."""
        return self.family in ("sign", "polar")

    @functools.cached_property
    def inverts(self) -> bool:
        return min(self.powers) < 0

    @functools.cached_property
    def schedulable(self) -> bool:
        return self.family != "root" or self.p in (2, 3, 4)

    @functools.cached_property
    def result_count(self) -> int:
        return len(self.powers) + self.returns_positive_factor


_TABLE = {
    function.name: function
    for function in [
        Function("sqrt", "root", 2, (0.5,)),
        Function("inv_sqrt", "root", 2, (-0.5,)),
        Function("sqrt_and_inv_sqrt", "root", 2, (0.5, -0.5)),
        Function("inv", "inverse", 1, (-1.0,)),
        Function("sign", "sign", 2, (0.0,)),
        Function("polar", "polar", 2, (0.0,), returns_positive_factor=True),
        Function("orthogonalize", "polar", 2, (0.0,), method="to_quality"),
    ]
}
NAMES = (*_TABLE, "root", "inv_root")


def lookup(name: str, p: int = 2) -> Function:
    """The function called `name`. `p` counts for `root` and `inv_root` alone."""
    if name in _TABLE:
        return _TABLE[name]
    if name not in NAMES:
        raise ValueError(f"there is no function {name!r}; choose from {', '.join(NAMES)}")
    if p == 2:
        return _TABLE[name.replace("root", "sqrt")]
    return _root(name, p)


@functools.lru_cache(maxsize=256)
def _root(name: str, p: int) -> Function:
    return Function(name, "root", p, (1 / p if name == "root" else -1 / p,))


def scalar(values: Tensor, power: float) -> Tensor:
    """The function on eigenvalues."""
    return values.sign() if power == 0 else values.pow(power)


def divided_difference(a: Tensor, b: Tensor, power: float) -> Tensor:
    """(f(a) - f(b)) / (a - b), without cancellation where a is near b.

    f(0) counts as 0, and so does an infinite derivative at 0.
    """
    if power == 1:
        return torch.ones_like(a + b)
    if power == 0:
        jump = a.sign() - b.sign()
        return torch.where(jump == 0, 0.0, jump / (a - b))
    p = round(1 / abs(power))
    first, second = (a, b) if p == 1 else (a.pow(1 / p), b.pow(1 / p))
    total = _geometric_sum(first, second, p)
    slope = total.reciprocal_().nan_to_num_(torch.nan, 0.0)
    if power > 0:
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
