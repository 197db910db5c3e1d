"""The table of matrix functions."""

import functools
import math
from dataclasses import dataclass
from typing import Literal, get_args

from matrl_schedules.scalars import Scalar

Family = Literal[
    "root", "inverse", "sign", "polar", "whole power", "log", "exp", "given", "general"
]
# The functions that have a tolerance, and so have plans.
ExactName = Literal[
    "sqrt",
    "inv_sqrt",
    "sqrt_and_inv_sqrt",
    "root",
    "inv_root",
    "inv",
    "power",
    "log",
    "exp",
    "sign",
    "polar",
]
Name = Literal[ExactName, "orthogonalize"]
# Those of any square matrix. They have no options but `on_error`, and so no plans.
GeneralName = Literal["matrix_exp", "matrix_log", "matrix_sqrt", "matrix_sign", "matrix_power"]
SCHEDULED_ORDERS = (2, 3, 4)


@dataclass(frozen=True)
class Function:
    """A matrix function. Its family fixes the steps, the check and the direct route.

    `p` is the order of the root that the steps take: of A, or for sign and polar of A^H A. It is 0
    if there is no such integer. `powers` has one exponent for each result that a schedule computes,
    or 0 if that is no power. An `approximate` function has a quality in place of a tolerance, and
    neither a derivative nor plans.
    """

    name: str
    family: Family
    p: int
    powers: tuple[float, ...]
    returns_positive_factor: bool = False
    approximate: bool = False

    @property
    def decomposition(self) -> str:
        """The name under which its direct route is priced."""
        names = {"inverse": "Cholesky", "polar": "SVD", "whole power": "products"}
        return names.get(self.family, "eigh")

    @functools.cached_property
    def odd(self) -> bool:
        """Whether it sends every singular value to 1."""
        return self.family in ("sign", "polar")

    @functools.cached_property
    def takes_hermitian(self) -> bool:
        return self.family not in ("polar", "general")

    @functools.cached_property
    def inverts(self) -> bool:
        """Whether it is infinite at an eigenvalue of zero."""
        return min(self.powers) < 0 or self.family == "log"

    @functools.cached_property
    def semidefinite(self) -> bool:
        """Whether it has no real value at a negative eigenvalue."""
        return self.family in ("root", "log")

    @functools.cached_property
    def order(self) -> float:
        """Of the root that it is, or inverts. The logarithm is the limit of ever higher roots."""
        return self.p or (1 / abs(self.powers[0]) if self.powers[0] else math.inf)

    @functools.cached_property
    def scalars(self) -> tuple[Scalar, ...]:
        """What it does to each eigenvalue, for each of its `powers`."""
        if self.family == "log" or self.family == "exp":
            return (Scalar(self.family),)
        return tuple(Scalar("sign" if self.odd else "power", power) for power in self.powers)

    @functools.cached_property
    def schedulable(self) -> bool:
        return self.p in SCHEDULED_ORDERS or self.family == "inverse"

    @functools.cached_property
    def is_whole(self) -> bool:
        """Whether it is a whole power, as the inverse is."""
        return self.family in ("inverse", "whole power")

    @property
    def is_identity(self) -> bool:
        return self.family == "whole power" and not self.powers[0]

    @property
    def pinnable(self) -> bool:
        """Whether it can run with no decomposition. Without schedules, a sum of inverses does."""
        return self.schedulable or self.semidefinite

    @property
    def exponent(self) -> float:
        """What `lookup` needs beside the name and `p`."""
        return 0.0 if self.p else self.powers[0]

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
        Function("orthogonalize", "polar", 2, (0.0,), approximate=True),
        Function("log", "log", 0, (0.0,)),
        Function("exp", "exp", 0, (0.0,)),
        # The engine finds only its eigensystem, and so treats it as the first power.
        Function("apply", "given", 0, (1.0,)),
        *(Function(name, "general", 0, (0.0,)) for name in get_args(GeneralName)),
    ]
}
_RULES = ("tol", "damping", "clamp", "lift")
_OF_ROOTS, _OF_INVERSE_ROOTS = (*_RULES, "on_error"), (*_RULES, "pseudo", "rtol", "on_error")
# What each function takes beside its matrices and `UPLO`, for calls, plans and the command alike.
OPTIONS = {
    "sqrt": _OF_ROOTS,
    "inv_sqrt": _OF_INVERSE_ROOTS,
    "sqrt_and_inv_sqrt": _OF_INVERSE_ROOTS,
    "root": ("p", *_OF_ROOTS),
    "inv_root": ("p", *_OF_INVERSE_ROOTS),
    "inv": ("tol", "damping", "pseudo", "rtol", "on_error"),
    "power": ("exponent", *_OF_INVERSE_ROOTS),
    "log": _OF_ROOTS,
    "exp": ("tol",),
    "sign": ("tol",),
    "polar": ("tol", "proper"),
    "orthogonalize": ("quality",),
}
NAMES: tuple[str, ...] = get_args(Name)
RECTANGULAR_NAMES = tuple(name for name, row in _TABLE.items() if row.family == "polar")
APPROXIMATE_NAMES = tuple(name for name, row in _TABLE.items() if row.approximate)


def lookup(name: str, p: int = 2, exponent: float = 0.0) -> Function:
    """The function called `name`.

    `p` counts for `root` and `inv_root` alone. `exponent` counts for `power`, and for those two
    where `p` is 0, which stands for an order that is no integer.
    """
    if name in _TABLE:
        return _TABLE[name]
    if name not in NAMES:
        raise ValueError(f"there is no function {name!r}; choose from {', '.join(NAMES)}")
    if p == 2 and name != "power":
        return _TABLE[name.replace("root", "sqrt")]
    return _power(name, p, exponent)


@functools.lru_cache(maxsize=256)
def _power(name: str, p: int, exponent: float) -> Function:
    if name == "power":
        return Function(name, "whole power" if exponent % 1 == 0 else "root", 0, (exponent,))
    if p:
        exponent = 1 / p if name == "root" else -1 / p
    return Function(name, "root", p, (exponent,))
