"""Runs a schedule on a batch with torch's kernels, and bounds the error of every member."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from matrl_schedules.backends import deflation, native
from matrl_schedules.backends.executor import Executor
from matrl_schedules.backends.hermitian import diagonal, frobenius, hermitian_part, plus_adjoint
from matrl_schedules.checks.bounds import Bounds, Checker, settle
from matrl_schedules.precision import doubled
from matrl_schedules.schedule import Schedule

# A chunk's handful of live buffers should stay in the processor's cache.
CHUNK_BYTES = 3 << 19
# Below this size threads share out matrices one each. From it, they split each one between them.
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
        size = (frobenius(matrices) if norms is None else norms) * matrices.shape[-1] ** -0.5
        if damping is not None:
            mean = diagonal(matrices).real.mean(-1)
            size = (size.square() + damping[:, 0] * (2 * mean + damping[:, 0])).sqrt()
        return Batch(matrices, damping, size)

    def __getitem__(self, members: slice | Tensor) -> "Batch":
        damping = None if self.damping is None else self.damping[members]
        return Batch(self.matrices[members], damping, self.size[members])

    def doubled(self) -> "Batch":
        damping = None if self.damping is None else doubled(self.damping)
        return Batch(doubled(self.matrices), damping, doubled(self.size))

    def normalised(self) -> Tensor:
        """A new tensor with a root-mean-square eigenvalue of 1."""
        A = self.matrices
        scaled = torch.div(A, self.size.view(-1, 1, 1), out=native.new_empty(A, A.shape))
        if self.damping is not None:
            diagonal(scaled).add_(self.damping / self.size[:, None])
        return scaled


@dataclass(frozen=True)
class Outcome:
    """A result for each of the schedule's powers (U and H for polar), and the error bounds.

    `passed` is set where it is already known that every bound is within the tolerance.
    """

    results: list[Tensor]
    errors: Tensor
    passed: bool = False


def chunk_length(A: Tensor) -> int:
    """How many members run at once."""
    if not A.is_cpu:
        return len(A)
    count = A.shape[0]
    chunks = max(1, round(A.numel() * A.element_size() / CHUNK_BYTES))
    fitting = math.ceil(count / chunks)
    threads = torch.get_num_threads() if A.shape[-1] < SMALL_MATRIX else 1
    return math.ceil(fitting / threads) * threads


def run(schedule: Schedule, batch: Batch, tol: float | None) -> Outcome:
    """With `tol`, a bound is sharpened only where it must be: which synchronises with the host.

    With None it is always sharpened, and nothing but deflation synchronises.
    """
    count, length = batch.size.shape[0], chunk_length(batch.matrices)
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
    if schedule.precision == "double":
        batch = batch.doubled()
    results = compute(schedule, batch)
    each = (settle(bounds, tol) for bounds in checks_of(schedule, batch, results))
    errors = functools.reduce(torch.maximum, each)
    return Outcome(results, errors)


def compute(schedule: Schedule, batch: Batch) -> list[Tensor]:
    """The unchecked results, exactly Hermitian unless they are polar factors."""
    kernels, program = schedule.kernels, schedule.program
    rectangular = schedule.function.family == "polar"
    # Handed over in a list, so that the executor holds the only reference and can free it.
    scaled = [batch.normalised()]
    size = batch.size
    outliers = None
    if schedule.deflation is not None:
        outliers = deflation.split(scaled[0], schedule.deflation, kernels)
        size = size * outliers.mean.to(size.dtype)
    outputs = Executor(kernels, hermitian_input=not rectangular).run(program, scaled.pop())

    mirrored = program.is_symmetric and kernels.mirrors(outputs[-1][1])
    results = []
    for index, power in enumerate(schedule.powers):
        scale, X = outputs[index]
        if any(X is later for _, later in outputs[index + 1 :]):
            X = X.clone()
        if outliers is not None:
            reached = schedule.simulate(outliers.moved_to)[index]
            scale, X = 1.0, deflation.restore(X, scale, power, outliers, reached, kernels)
        if not (mirrored or (rectangular and power == 0)):
            scale, X = scale / 2, plus_adjoint(X)
        results.append(X.mul_(size.pow(power).mul_(scale).view(-1, 1, 1)))
    return results


def _positive_factor(schedule: Schedule, U: Tensor, A: Tensor) -> Tensor:
    kernels = schedule.kernels
    left, right = (U, A) if schedule.function.family == "sign" else (U.mH, A.mH)
    H = kernels.hermitian_product(left, right)
    return H if kernels.mirrors(H) else hermitian_part(H)


def checks_of(schedule: Schedule, batch: Batch, results: list[Tensor]) -> Iterator[Bounds]:
    """For sign and polar, this adds H to `results` where the steps did not."""
    function = schedule.function
    if function.odd and len(results) == 1:
        results.append(_positive_factor(schedule, results[0], batch.matrices))
    checker = Checker(batch.matrices, batch.damping, schedule.kernels)
    # An inverse has no other branch.
    positive = schedule.keeps_sign or function.family == "inverse"
    for X, power in zip(results, function.powers, strict=False):
        if function.odd:
            yield checker.polar(X, results[1], is_sign=function.family == "sign")
        elif power < 0:
            yield checker.inverse_root(X, function.p, positive=positive)
        else:
            yield checker.root(X, function.p, results[1] if len(results) > 1 else None)
