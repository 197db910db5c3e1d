"""The cost of a schedule, from prices for the kernels that its program runs."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

from matrl_schedules.checks import EXACT_UP_TO
from matrl_schedules.deflation import Deflation
from matrl_schedules.functions import Function
from matrl_schedules.schedule import computed_powers, record
from matrl_schedules.steps import Polynomial, Rational, Step


@dataclass(frozen=True)
class CostModel:
    """Prices in any one unit. A kernel with no price is free; `coarse` is then not offered.

    Besides the program's kernels: `cholesky`, `probe` (one product of the check), `qr` (of a
    square matrix) and `call` (what every call pays). `native` has the prices of the native
    executor, where it can serve. A schedule then costs what it does on the cheaper of the two.
    """

    prices: Mapping[str, float]
    size: int = 1024
    max_buffers: float = 99
    native: "CostModel | None" = None
    # The native check of a root needs only a Cholesky factor, and so no inverse beside the root.
    has_shifted_check: bool = False
    _known: dict[Hashable, float] = field(default_factory=dict, compare=False, repr=False)

    def price(self, kind: str) -> float:
        return self.prices.get(kind, 0.0)

    def least_price(self, kind: str) -> float:
        return min(self.price(kind), (self.native or self).price(kind))

    def floor(self) -> float:
        """What the shortest schedule and its check would cost."""
        own = self.price("call") + 3 * self.price("probe") + self.price("symmetric")
        return own if self.native is None else min(own, self.native.floor())

    def cost(
        self, function: Function, steps: Sequence[Step], deflation: Deflation | None, done: bool
    ) -> float:
        return min(self.by_executor(function, steps, deflation, done).values())

    def by_executor(
        self, function: Function, steps: Sequence[Step], deflation: Deflation | None, done: bool
    ) -> dict[str, float]:
        own = self._cost(function, steps, deflation, done)
        if self.native is None or deflation is not None:
            return {"auto": own}
        return {"torch": own, "native": self.native._cost(function, steps, None, done)}

    def _cost(
        self, function: Function, steps: Sequence[Step], deflation: Deflation | None, done: bool
    ) -> float:
        key = (function, tuple(step.structure() for step in steps), deflation is not None, done)
        if key not in self._known:
            self._known[key] = self._steps(function, steps, deflation is not None, done)
        extra = 0.0 if deflation is None else self._deflation(deflation, len(function.powers))
        return self._known[key] + extra

    def _steps(
        self, function: Function, steps: Sequence[Step], deflated: bool, done: bool
    ) -> float:
        keeps_sign = function.family == "root" and all(map(_should_keep_sign, steps))
        powers = function.powers
        if done and not (self.has_shifted_check and function.family == "root"):
            powers = computed_powers(function, steps, keeps_sign, deflated)
        try:
            program = record(function, steps, powers)
        except ValueError:
            return float("inf") if done else 0.0
        if done and program.peak_buffers() > self.max_buffers:
            return float("inf")
        total = sum(count * self.price(kind) for kind, count in program.counts().items())
        if not done:
            return total
        return total + self.price("call") + self._check(function, keeps_sign, len(powers) > 1)

    def _check(self, function: Function, keeps_sign: bool, has_partner: bool) -> float:
        if function.name == "orthogonalize":
            return 0.0
        probe, cholesky = self.price("probe"), self.price("cholesky")
        if function.odd:
            return (0 if has_partner else self.price("gram")) + cholesky + 10 * probe
        first_is_free = self.size <= EXACT_UP_TO
        total = 0.0
        for power in function.powers:
            if power < 0:
                proved = keeps_sign or function.family == "inverse"
                total += (function.p + 2 - first_is_free) * probe + (0 if proved else cholesky)
            elif has_partner:
                total += (2 * function.p + 2 - 3 * first_is_free) * probe
            elif self.has_shifted_check:
                total += (function.p + 1 - 2 * first_is_free) * probe + cholesky
            else:
                total += (3 * function.p + 1) * probe + cholesky
        return total

    def _deflation(self, deflation: Deflation, results: int) -> float:
        share = deflation.rank / self.size
        sweep = max(share * self.price("product"), self.price("probe"))
        factor = 2.5 * share**1.7 * self.price("qr")
        small = (3 + results) * share**2 * self.price("product") + 8 * share**2.5 * self.price("qr")
        updates = (1 + 2 * results) * share * self.price("symmetric")
        memory = (1 + results) * 6 * self.price("pass")
        return (deflation.passes + 2) * sweep + deflation.passes * factor + small + updates + memory


def _should_keep_sign(step: Step) -> bool:
    """A guess from the structure alone. The proof is left to the finalists."""
    return isinstance(step, Rational) or (isinstance(step, Polynomial) and step.degree % 2 == 0)


@functools.cache
def nominal(size: int = 1024) -> CostModel:
    """Typical ratios, in products, for choices that must not depend on a timing."""
    large = size >= 512
    prices = {
        "product": 1.0,
        "symmetric": 0.6 if large else 1.0,
        "gram": 0.6 if large else 1.0,
        "apply": 1.0,
        "inverse": 4.0 if large else 25.0,
        "spd_inverse": 1.0 if large else 18.0,
        "cholesky": 0.5 if large else 8.0,
        "qr": 2.5 if large else 30.0,
        "pass": 0.02 if large else 0.1,
        "probe": min(1.0, 48 / size),
    }
    return CostModel(prices, size)


def paper_ratio(newton_over_schulz: float) -> CostModel:
    """The paper's prices for sign, in Newton-Schulz steps of two products each."""
    return CostModel({"product": 0.5, "inverse": newton_over_schulz})
