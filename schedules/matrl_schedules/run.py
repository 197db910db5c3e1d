"""Runs a schedule on a batch, and bounds the error of every member."""

from dataclasses import dataclass

import torch
from torch import Tensor

from matrl_schedules import deflation
from matrl_schedules.checks import Checker, Estimate, worst
from matrl_schedules.executor import Executor
from matrl_schedules.hermitian import diagonal, frobenius, hermitian_part, plus_adjoint
from matrl_schedules.schedule import Schedule

# A chunk's handful of live buffers should stay in the processor's cache.
CHUNK_BYTES = 1 << 20
SMALL_MATRIX = 384


@dataclass(frozen=True)
class Batch:
    """Hermitian or, for polar, tall matrices, whose norms are far from overflow and underflow.

    `damping` is (batch, 1). `size` is the root-mean-square eigenvalue, damping included.
    """

    matrices: Tensor
    damping: Tensor | None
    size: Tensor

    @staticmethod
    def of(matrices: Tensor, damping: Tensor | None = None, norms: Tensor | None = None) -> "Batch":
        squares = (frobenius(matrices) if norms is None else norms).square() / matrices.shape[-1]
        if damping is not None:
            mean = diagonal(matrices).real.mean(-1)
            squares = squares + damping[:, 0] * (2 * mean + damping[:, 0])
        return Batch(matrices, damping, squares.sqrt())

    def __getitem__(self, members: slice | Tensor) -> "Batch":
        damping = None if self.damping is None else self.damping[members]
        return Batch(self.matrices[members], damping, self.size[members])

    def doubled(self) -> "Batch":
        matrices = self.matrices.to(torch.promote_types(self.matrices.dtype, torch.float64))
        return Batch(matrices, None if self.damping is None else self.damping.double(), self.size)

    def normalised(self) -> Tensor:
        """A new tensor with a root-mean-square eigenvalue of 1."""
        size = self.size[:, None]
        scaled = self.matrices / size[..., None]
        if self.damping is not None:
            diagonal(scaled).add_(self.damping / size)
        return scaled


@dataclass(frozen=True)
class Outcome:
    """A result for each of the schedule's powers (U and H for polar), and the error bounds."""

    results: list[Tensor]
    errors: Tensor


def chunk_length(A: Tensor) -> int:
    """How many members run at once."""
    if not A.is_cpu:
        return len(A)
    fitting = CHUNK_BYTES // (A.shape[-1] * A.shape[-2] * A.element_size())
    # Threads share out small matrices one each, but split a large one between them.
    return max(fitting, torch.get_num_threads() if A.shape[-1] < SMALL_MATRIX else 1)


def run(schedule: Schedule, batch: Batch, tol: float | None) -> Outcome:
    """With `tol`, a bound is sharpened only where it must be: one host synchronisation a chunk.

    With None it is always sharpened, and nothing but deflation synchronises.
    """
    count, length = len(batch.size), chunk_length(batch.matrices)
    if count <= length:
        return _run_chunk(schedule, batch, tol)
    results: list[Tensor] = []
    errors = []
    for start in range(0, count, length):
        members = slice(start, start + length)
        outcome = _run_chunk(schedule, batch[members], tol)
        results = results or [X.new_empty(count, *X.shape[1:]) for X in outcome.results]
        for whole, part in zip(results, outcome.results, strict=True):
            whole[members] = part
        errors.append(outcome.errors)
    return Outcome(results, torch.cat(errors))


def _run_chunk(schedule: Schedule, batch: Batch, tol: float | None) -> Outcome:
    dtype = batch.matrices.dtype
    if schedule.precision == "double":
        batch = batch.doubled()
    results = compute(schedule, batch)
    if schedule.function.odd:
        results.append(_positive_factor(schedule, results[0], batch.matrices))
    estimate = _check(schedule, batch, results)
    settled = tol is not None and estimate.cheap.max().item() <= tol
    errors = estimate.cheap if settled else estimate.best()
    return Outcome([X.to(dtype) for X in results], errors)


def compute(schedule: Schedule, batch: Batch) -> list[Tensor]:
    """The unchecked results, exactly Hermitian unless they are polar factors."""
    kernels, program = schedule.kernels, schedule.program
    rectangular = schedule.function.family == "polar"
    # Handed over in a list, so that the executor holds the only reference and can free it.
    scaled = [batch.normalised()]
    size = batch.size.to(scaled[0].real.dtype)
    outliers = None
    if schedule.deflation is not None:
        outliers = deflation.split(scaled[0], schedule.deflation, kernels)
        size = size * outliers.mean.to(size.dtype)
    outputs = Executor(kernels, not rectangular).run(program, scaled.pop())

    mirrored = program.is_symmetric() and kernels.is_blocked(batch.matrices.shape[-1])
    results = []
    for index, power in enumerate(schedule.powers):
        scale, X = outputs[index]
        if any(X is later for _, later in outputs[index + 1 :]):
            X = X.clone()
        if outliers is not None:
            reached = schedule.simulate(outliers.moved_to)[index]
            scale, X = 1.0, deflation.restore(X, scale, power, outliers, reached, kernels)
        if not (mirrored or rectangular):
            scale, X = scale / 2, plus_adjoint(X)
        results.append(X.mul_(size.pow(power).mul_(scale)[:, None, None]))
    return results


def _positive_factor(schedule: Schedule, U: Tensor, A: Tensor) -> Tensor:
    kernels = schedule.kernels
    left, right = (U, A) if schedule.function.family == "sign" else (U.mH, A.mH)
    H = kernels.hermitian_product(left, right)
    return H if kernels.is_blocked(H.shape[-1]) else hermitian_part(H)


def _check(schedule: Schedule, batch: Batch, results: list[Tensor]) -> Estimate:
    function = schedule.function
    checker = Checker(batch.matrices, batch.damping, schedule.kernels)
    if function.odd:
        return checker.polar(results[0], results[1], function.family == "sign")
    # An inverse has no other branch.
    positive = schedule.keeps_sign or function.family == "inverse"
    if function.powers[0] < 0:
        return checker.inverse_root(results[0], function.p, positive)
    estimate = checker.root(results[0], function.p, results[1] if len(results) > 1 else None)
    if function.inverts:
        estimate = worst(estimate, checker.inverse_root(results[1], function.p, positive))
    return estimate
