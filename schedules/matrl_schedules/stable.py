"""A stable schedule: backward stable at any condition, and made of few device operations.

If A = R^H R and R = U H is the polar decomposition of that Cholesky factor, then A^(1/2) = U^H R
and A^(-1/2) = R^-1 U (Higham, Functions of Matrices, algorithm 6.21). So polar steps on R give a
square root, and coupled steps on that give a third or a fourth root. Sign, polar and
`orthogonalize` take polar steps on A itself, and a root of low condition takes coupled steps alone.
"""

import functools
import math
from collections import Counter
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from matrl_schedules.functions import Function

# "raised" is "cholesky", but a member with no safe factor first has its spectrum raised.
Opening = Literal["none", "cholesky", "raised"]
# No stage passes its check with an eigenvalue of m further than this from 1.
MOST_DEFECT = 0.1
# The eigenvalues, in units of their rms, on which a schedule's reach is looked for.
_MAGNITUDES = np.geomspace(1e-34, 1e3, 2000)


def sharpenings(n: int) -> int:
    """How often a polish doubles the small eigenvalues of A / ||A||_F. The largest then near 1."""
    return math.ceil(math.log2(n) / 2) + 1


@dataclass(frozen=True)
class Quintic:
    """A step that multiplies by h(m) = a + b m + c m^2.

    In a polar step m = X^H X and X becomes X h(m), which is a quintic in its singular values.
    """

    a: float
    b: float
    c: float

    def image(self, m: Any, order: int) -> Any:
        """What the step makes of m's eigenvalues, on the way to a root of that order."""
        return m * (self.a + m * (self.b + m * self.c)) ** order

    @property
    def is_positive(self) -> bool:
        """Whether h has no real zero, so that it cannot change an eigenvalue's sign."""
        return self.a > 0 and self.b**2 < 4 * self.a * self.c

    def __str__(self) -> str:
        return f"{self.a:.4g} {self.b:+.4g} m {self.c:+.4g} m^2"


@dataclass(frozen=True)
class StableSchedule:
    """Steps for an input scaled to an rms eigenvalue of 1. `precision` is as in `Schedule`.

    A `polished` inverse root takes one more step, which makes it commute better with A.
    Those of `orthogonalize` are for a Frobenius norm of 1, and run in bfloat16 where that is fast.
    """

    function: Function
    opening: Opening = "none"
    polar: tuple[Quintic, ...] = ()
    coupled: tuple[Quintic, ...] = ()
    precision: str = "native"
    polished: bool = False

    @staticmethod
    def serves(function: Function) -> bool:
        return function.odd or (function.family == "root" and function.schedulable)

    @property
    def is_factored(self) -> bool:
        return self.opening != "none"

    @property
    def takes_polar_steps(self) -> bool:
        return self.is_factored or self.function.odd

    @property
    def coupled_order(self) -> int:
        """Of the root that the coupled steps take, or 0 if none are needed.

        After the polar steps they start from H = A^(1/2). Then A^(1/4) = H^(1/2), and
        A^(-1/3) = (H^(-1/3))^2.
        """
        p = self.function.p
        return {2: 0, 3: 3, 4: 2}[p] if self.takes_polar_steps else p

    @functools.cached_property
    def keeps_sign(self) -> bool:
        """Whether the result is on the right branch for every input."""
        return all(step.is_positive for step in (*self.polar, *self.coupled))

    @functools.cached_property
    def reach(self) -> tuple[float, float]:
        """Bounds on the eigenvalues' sizes, in any input on which the first stage converges."""
        steps, order = (self.polar, 2) if self.polar else (self.coupled, self.coupled_order)
        m = _MAGNITUDES**2 if self.function.odd else _MAGNITUDES
        with np.errstate(all="ignore"):
            for step in steps:
                m = step.image(m, order)
        (places,) = np.nonzero(np.abs(m[1:-1] - 1) <= MOST_DEFECT)
        ends = (places[0], places[-1] + 2) if len(places) else (0, -1)
        return float(_MAGNITUDES[ends[0]]), float(_MAGNITUDES[ends[1]])

    @property
    def condition(self) -> float:
        return self.reach[1] / self.reach[0]

    def counts(self, n: int, *, with_root: bool) -> Counter[str]:
        """The kernels of runners/stable.py, but for the opening's and the check's.

        `with_root` says whether an inverse root's partner, the root, is wanted too.
        """
        polar, order = len(self.polar), self.coupled_order
        counts = Counter(gram=polar, product=polar, apply=polar)
        if self.function.odd:
            counts.update(probe=polar, gram=self.function.returns_positive_factor)
        if self.is_factored:
            counts.update(product=(with_root or order > 0) + (order == 3), divide=not order)
        if self.polished:
            counts.update(product=self.is_factored + sharpenings(n) + 4)
        if order == 2:
            counts.update(product=4 * len(self.coupled) - 2)
        elif order:
            for_root = with_root * (1 if self.is_factored else order - 1)
            counts.update(product=(2 + order + for_root) * len(self.coupled) - 1)
        return counts

    def lines(self) -> list[str]:
        opening = {
            "none": [],
            "cholesky": ["Cholesky factor"],
            "raised": ["Cholesky factor, of the spectrum raised by one rounding if it has none"],
        }[self.opening]
        polar = [f"polar step by {step}" for step in self.polar]
        coupled = [f"coupled step by {step}" for step in self.coupled]
        return [*opening, *polar, *coupled, *["polish, to commute with the input"] * self.polished]
