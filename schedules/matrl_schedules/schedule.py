"""A schedule: plain data, found apart from running it."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from matrl_schedules.backends import native
from matrl_schedules.backends.deflation import Deflation
from matrl_schedules.backends.kernels import Kernels
from matrl_schedules.functions import Function
from matrl_schedules.steps import Restart, Step
from matrl_schedules.steps.algebra import SPECTRA, Algebra, V
from matrl_schedules.steps.program import IDENTITY, INPUT, Program, Recorder
from matrl_schedules.steps.state import State, result, start
from matrl_schedules.steps.unshifted import Unshifted

MAX_STEPS = 128
PRECISIONS = ("native", "double", "bfloat16", "mixed")


@dataclass(frozen=True)
class Schedule:
    """Steps for an input scaled to a root-mean-square eigenvalue of 1.

    `precision` is that of the arithmetic: the input's own (float32 for the half types), double,
    or, for `orthogonalize` alone, bfloat16 or mixed. Mixed is the input's own, but the first Gram
    matrix may be formed in bfloat16.
    """

    function: Function
    steps: tuple[Step, ...]
    deflation: Deflation | None = None
    precision: str = "native"
    kernels: Kernels = field(default_factory=Kernels)

    @functools.cached_property
    def keeps_sign(self) -> bool:
        """Whether z is positive definite on every input, so that the check need not prove it."""
        return self.function.family == "root" and all(step.keeps_sign() for step in self.steps)

    @functools.cached_property
    def powers(self) -> tuple[float, ...]:
        return computed_powers(
            self.function,
            self.steps,
            keeps_sign=self.keeps_sign,
            deflated=self.deflation is not None,
        )

    @functools.cached_property
    def program(self) -> Program:
        return record(self.function, self.steps, self.powers)

    def prefers_native(self, rows: int, columns: int) -> bool:
        """Whether it runs on the native executor at this shape, where that is at hand."""
        if self.deflation is not None or self.function.approximate:
            return False
        if self.kernels.executor == "auto" and not native.multiplies_faster(min(rows, columns)):
            return False
        return self.kernels.executor != "torch" and rows * columns <= native.MAX_ENTRIES

    def simulate(self, eigenvalues: Any) -> list[Any]:
        """What the steps make of these eigenvalues, for each of `powers`."""
        state = walk(SPECTRA, self.function, self.steps, eigenvalues)
        return [result(SPECTRA, state, power) for power in self.powers]

    def lines(self) -> list[str]:
        return [str(step) for step in (self.deflation, *self.steps) if step is not None]


def computed_powers(
    function: Function, steps: Sequence[Step], *, keeps_sign: bool, deflated: bool
) -> tuple[float, ...]:
    """The function's powers, then what comes cheaply and the check needs.

    That is a root's inverse, or the positive polar factor (power 1) of a run with no restart.
    """
    if keeps_sign and not deflated and not function.inverts:
        return (*function.powers, -1 / function.p)
    if function.returns_positive_factor and not any(isinstance(step, Restart) for step in steps):
        return 0.0, 1.0
    return function.powers


def walk(algebra: Algebra[V], function: Function, steps: Sequence[Step], a: V) -> State[V]:
    state = start(algebra, function, a)
    for step in steps:
        if not step.fits(function, state):
            raise ValueError(f"step {step.name!r} does not fit there in a {function.name} schedule")
        state = step.advance(algebra, function, state)
    return state


def record(function: Function, steps: Sequence[Step], powers: Sequence[float]) -> Program:
    recorder = Recorder()
    if function.approximate:
        recorder.take_gram_as_given()
        x = walk(Unshifted(recorder), function, steps, ((1.0, INPUT), 0.0)).x
        return _with_scale_in_last_product(recorder.finish([x[0]]))
    state = walk(recorder, function, steps, (1.0, INPUT))
    outputs = []
    for power in powers:
        output = result(recorder, state, power)
        if output is None or output[1] == IDENTITY:
            raise ValueError(f"the steps do not compute {function.name}")
        outputs.append(output)
    return recorder.finish(outputs)


def _with_scale_in_last_product(program: Program) -> Program:
    """Which saves a pass over the rectangle."""
    ((scale, register),) = program.outputs
    last = program.instructions[-1] if program.instructions else None
    if last is None or (last.kind, last.target) != ("apply", register):
        return program
    return Program((*program.instructions[:-1], replace(last, scale=scale)), ((1.0, register),))
