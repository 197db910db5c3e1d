"""The cost of a schedule, from prices for the kernels that its program runs."""

import functools
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from matrl_schedules.backends.deflation import Deflation
from matrl_schedules.checks import allowance
from matrl_schedules.checks.bounds import EXACT_UP_TO, PROBES
from matrl_schedules.functions import Function
from matrl_schedules.runners.opening import factor_count
from matrl_schedules.schedule import computed_powers, record
from matrl_schedules.stable import StableSchedule
from matrl_schedules.steps import Polynomial, Rational, Step

# No check takes fewer products with probes than an inverse's.
_FEWEST_PROBES = 3
# Polar's check takes this many.
_POLAR_PROBES = 10
# Fitted to timings: an n x k QR costs 1.7 (k/n)^1.7 times a square one.
_THIN_QR, _THIN_QR_EXPONENT = 1.7, 1.7
# Likewise, a k x k eigh costs 5 (k/n)^2.5 times that square QR.
_SMALL_EIGH, _SMALL_EIGH_EXPONENT = 5, 2.5
# Taking outliers out of a matrix, or putting them back, passes over it this often.
_PASSES_AN_UPDATE = 3
# Deflation makes this many small operations.
_OPERATIONS = 250
# It makes this many more for each pass.
_OPERATIONS_A_PASS = 80
# Orthonormalising by Cholesky takes this many products of the rank's size by the matrix's.
_CHOLESKY_ROUND = 2.5
# A scheduled backward pass makes this many products before its solver starts.
_PRODUCTS_BEFORE_SOLVING = 4
# Each iteration of the solver passes over a matrix this often.
_PASSES_AN_ITERATION = 8
# The bound on its iterations is divided by this. Theory gives 4, but real spectra cluster.
_CG_SPEED = 6
# A stable schedule's backward pass takes this many products for each step of each equation.
_PRODUCTS_A_SYLVESTER_STEP = 9
# It launches about this many other operations for each equation.
_OPERATIONS_AN_EQUATION = 40
# For a third root, it solves about this many.
_EQUATIONS_FOR_A_THIRD_ROOT = 6

# Typical prices in products. Factorisations are far dearer on matrices too small to be blocked.
_LARGE_FROM = 512
_WHEN_LARGE = {
    "symmetric": 0.6,
    "inverse": 4,
    "spd_inverse": 1,
    "cholesky": 0.5,
    "qr": 2.5,
    "pass": 0.02,
}
_WHEN_SMALL = {
    "symmetric": 1,
    "inverse": 25,
    "spd_inverse": 18,
    "cholesky": 8,
    "qr": 30,
    "pass": 0.1,
}
# A product with the check's probes takes as long as this many rows of a full one.
_PROBE_ROWS = 48


@dataclass(frozen=True)
class CostModel:
    """Prices in any one unit. A kernel with no price is free; `coarse` is then not offered.

    Besides the program's kernels: `cholesky`, `probe` (one product of the check), `qr` (of a
    square matrix), `operation` (on a tensor of one entry) and `call` (what every call pays).
    A stable schedule has `divide` (by a triangle), `check` (a product with probes in float64) and
    `another cholesky` (in the same call as the first).
    `native` has the prices of the compiled executor, where it can serve. A schedule then costs
    what it does on the cheaper of the two.
    """

    prices: Mapping[str, float]
    size: int = 1024
    max_buffers: float = math.inf
    native: "CostModel | None" = None
    # The native check of a root needs only a Cholesky factor, and so no inverse beside the root.
    has_shifted_check: bool = False
    _known: dict[Hashable, float] = field(
        default_factory=dict, init=False, compare=False, repr=False
    )

    def price(self, kind: str) -> float:
        return self.prices.get(kind, 0.0)

    def least_price(self, kind: str) -> float:
        return min(self.price(kind), (self.native or self).price(kind))

    def in_double(self, factor: float) -> "CostModel":
        """With every kernel that much dearer, and none coarse."""
        prices = {kind: factor * price for kind, price in self.prices.items() if kind != "coarse"}
        return replace(self, prices=prices, native=self.native and self.native.in_double(factor))

    def backward(self, function: Function, condition: float, tol: float) -> float:
        """Counts the products in matrl_schedules/backends/routines.py, at CG's usual rate."""
        solves = {"inverse": 0, "root": function.p // 2}.get(function.family, 1)
        ratio = condition ** (1 if function.odd else 1 / function.p)
        iterations = math.sqrt(ratio + 1 / ratio + 2) * math.log(2 / tol) / _CG_SPEED
        each = 2 * self.least_price("product") + _PASSES_AN_ITERATION * self.least_price("pass")
        return (_PRODUCTS_BEFORE_SOLVING / 2 + solves * iterations) * each

    def of_stable(self, schedule: StableSchedule, floors: int = 0, *, grad: bool = False) -> float:
        """With its check, and the tests of so many `floors`. `grad` adds its backward pass."""
        function, n = schedule.function, self.size
        counts = schedule.counts(n, with_root=grad or max(function.powers) > 0)
        total = self.price("call") + sum(k * self.price(kind) for kind, k in counts.items())
        if factors := factor_count(schedule.opening, function) + floors:
            total += self.price("cholesky") + (factors - 1) * self.price("another cholesky")
        for rows in allowance.probe_rows(function, n):
            share = rows / (n if n <= EXACT_UP_TO else PROBES)
            total += max(share * self.price("check"), self.price("operation"))
        if not grad:
            return total
        # An equation in the root takes as many steps as the first stage does, for a square root.
        steps = len(schedule.polar or schedule.coupled) * _PRODUCTS_A_SYLVESTER_STEP
        each = steps * self.price("product") + _OPERATIONS_AN_EQUATION * self.price("operation")
        return total + each * {2: 1, 3: _EQUATIONS_FOR_A_THIRD_ROOT, 4: 2}[function.p]

    def floor(self) -> float:
        """What the shortest schedule and its check would cost."""
        own = self.price("call") + _FEWEST_PROBES * self.price("probe") + self.price("symmetric")
        return own if self.native is None else min(own, self.native.floor())

    def cost(
        self, function: Function, steps: Sequence[Step], deflation: Deflation | None, *, done: bool
    ) -> float:
        """Once the steps are `done`, this includes the check and what every call pays."""
        return min(self.by_executor(function, steps, deflation, done=done).values())

    def by_executor(
        self, function: Function, steps: Sequence[Step], deflation: Deflation | None, *, done: bool
    ) -> dict[str, float]:
        own = self._steps(function, steps, deflated=deflation is not None, done=done)
        if deflation is not None:
            return {"auto": own + self._deflation(deflation, len(function.powers))}
        if self.native is None:
            return {"auto": own}
        return {"torch": own, "native": self.native._steps(function, steps, done=done)}

    def _steps(
        self, function: Function, steps: Sequence[Step], *, deflated: bool = False, done: bool
    ) -> float:
        key = (function, _Alike(steps), deflated, done)
        if key not in self._known:
            self._known[key] = self._recorded(function, steps, deflated=deflated, done=done)
        return self._known[key]

    def _recorded(
        self, function: Function, steps: Sequence[Step], *, deflated: bool, done: bool
    ) -> float:
        keeps_sign = function.family == "root" and all(map(_should_keep_sign, steps))
        powers = function.powers
        if done and not (self.has_shifted_check and function.family == "root"):
            powers = computed_powers(function, steps, keeps_sign=keeps_sign, deflated=deflated)
        tally = _tally(function, _Alike(steps), powers)
        if tally is None:
            return math.inf if done else 0.0
        counts, buffers = tally
        if done and buffers > self.max_buffers:
            return math.inf
        total = sum(count * self.price(kind) for kind, count in counts.items())
        if not done:
            return total
        check = self._check(function, keeps_sign=keeps_sign, has_partner=len(powers) > 1)
        return total + self.price("call") + check

    def _check(self, function: Function, *, keeps_sign: bool, has_partner: bool) -> float:
        """Counts the products in matrl_schedules/checks/bounds.py."""
        if function.approximate:
            return 0.0
        probe, cholesky = self.price("probe"), self.price("cholesky")
        if function.odd:
            return (0 if has_partner else self.price("gram")) + cholesky + _POLAR_PROBES * probe
        # An exact check starts each chain of products from the identity, which saves the first.
        saved = self.size <= EXACT_UP_TO
        total = 0.0
        for power in function.powers:
            if power < 0:
                proved = keeps_sign or function.family == "inverse"
                total += (function.p + 2 - saved) * probe + (0 if proved else cholesky)
            elif has_partner:
                total += (2 * function.p + 2 - 3 * saved) * probe
            elif self.has_shifted_check:
                total += (function.p + 1 - 2 * saved) * probe + cholesky
            else:
                total += (3 * function.p + 1) * probe + cholesky
        return total

    def _deflation(self, deflation: Deflation, results: int) -> float:
        """Counts the products in matrl_schedules/backends/deflation.py."""
        share, product, qr = deflation.rank / self.size, self.price("product"), self.price("qr")
        sweeps = (deflation.passes + 2) * max(share * product, self.price("probe"))
        factors = _THIN_QR * share**_THIN_QR_EXPONENT * qr
        factors += deflation.passes * _CHOLESKY_ROUND * share**2 * product
        factors += (_OPERATIONS + deflation.passes * _OPERATIONS_A_PASS) * self.price("operation")
        small = (3 + results) * share**2 * product + _SMALL_EIGH * share**_SMALL_EIGH_EXPONENT * qr
        updates = (1 + 2 * results) * share * self.price("symmetric")
        memory = (1 + results) * _PASSES_AN_UPDATE * self.price("pass")
        return sweeps + factors + small + updates + memory


class _Alike:
    """Steps that compare equal to any others of the same structure."""

    def __init__(self, steps: Sequence[Step]) -> None:
        self.steps, self._structure = steps, tuple([step.structure() for step in steps])

    def __hash__(self) -> int:
        return hash(self._structure)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Alike) and self._structure == other._structure


@functools.lru_cache(maxsize=1 << 12)
def _tally(
    function: Function, alike: _Alike, powers: tuple[float, ...]
) -> tuple[Mapping[str, int], float] | None:
    """The program's kernels and peak memory. Recording is slow, so all models share the result."""
    try:
        program = record(function, alike.steps, powers)
    except ValueError:
        return None
    return program.counts(), program.peak_buffers()


def _should_keep_sign(step: Step) -> bool:
    """A guess from the structure alone. The proof is left to the finalists."""
    return isinstance(step, Rational) or (isinstance(step, Polynomial) and step.degree % 2 == 0)


@functools.cache
def nominal(size: int = 1024) -> CostModel:
    """Typical ratios, for choices that must not depend on a timing."""
    listed = _WHEN_LARGE if size >= _LARGE_FROM else _WHEN_SMALL
    derived = {"gram": listed["symmetric"], "probe": min(1.0, _PROBE_ROWS / size)}
    derived |= dict.fromkeys(["divide", "another cholesky"], listed["cholesky"])
    return CostModel({"product": 1.0, "apply": 1.0, **listed, **derived}, size)
