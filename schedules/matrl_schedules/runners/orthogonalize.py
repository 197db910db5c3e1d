"""Runs Muon's approximate polar factor."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from matrl_schedules.backends import native
from matrl_schedules.backends.executor import Executor, short_side
from matrl_schedules.backends.hermitian import frobenius
from matrl_schedules.hardware import has_matrix_units
from matrl_schedules.schedule import Schedule
from matrl_schedules.steps.program import INPUT, Program

# Lifting singular values from this share of the Frobenius norm brings them as near to 1, on the
# whole, as torch's five steps do.
REACH = 0.00195
# Dividing by ||(X^H X)^2||_F^(1/4) instead of ||X||_F lifts them by a factor, the gain, at no cost:
# the first step needs that square anyway. The higher the gain, the fewer steps are needed. So gains
# are split into ranges, the rungs, which begin at these values. A ladder is a schedule for each.
RUNGS = (1.0, 1.4, 1.9, 2.5, 3.6, 6.5)

# This many entries stay in a processor's cache between being divided and being rounded.
_PIECE = 1 << 18
# The registers in which a program is given the Gram matrix and its square.
GRAM, SQUARE = 1, 2
# In a smaller matrix bfloat16's errors do not average out, and it saves no time.
_BFLOAT16_FROM = 64
# A matrix with up to this many entries goes through its whole schedule in one native call.
_MOST_ON_EXECUTOR = 128 * 128
# With no side this long, the rounding of a coarse Gram matrix shows in a mixed schedule's result.
MIXED_FROM = 256


@dataclass(frozen=True)
class Scaled:
    """Matrices with spectral norm at most 1, Gram matrices, their squares, and the least gain.

    With a `pending_scale`, `matrices` are the caller's own, and must still be multiplied by it.
    """

    matrices: Tensor
    grams: Tensor
    squares: Tensor | None
    gain: Tensor
    pending_scale: Tensor | None = None


def may_be_coarse(n: int, *, is_complex: bool) -> bool:
    """Whether a schedule may run in bfloat16."""
    return n >= _BFLOAT16_FROM and not is_complex


def fits_executor(entries: float, n: int) -> bool:
    """Whether a matrix is so small that Python's part of the tiled steps would outweigh them."""
    return entries <= _MOST_ON_EXECUTOR and native.multiplies_faster(n)


def rung(gain: float) -> int:
    return max(0, sum(gain >= least for least in RUNGS) - 1)


def scale(G: Tensor, norms: Tensor, schedule: Schedule) -> Scaled:
    """`schedule` gives only the precision and the kernels, which all rungs share."""
    if is_native(G, schedule):
        return _scale_natively(G, norms, schedule)
    dtype = torch.bfloat16 if schedule.precision == "bfloat16" and not G.is_complex() else G.dtype
    tiny = torch.finfo(norms.dtype).tiny
    X, divisor = torch.empty_like(G, dtype=dtype), norms.clamp(min=tiny).view(-1, 1, 1)
    pieces = math.ceil(G.numel() / _PIECE) if G.is_cpu else 1
    for source, target in zip(G.chunk(pieces, -2), X.chunk(pieces, -2), strict=True):
        torch.div(source, divisor, out=target)
    side = short_side(X)
    grams = schedule.kernels.hermitian_product(side, side)
    squares = schedule.kernels.hermitian_product(grams, grams)
    size = frobenius(squares.to(G.dtype))
    gain = torch.where(size > 0, size.pow(-0.25), RUNGS[-1])
    # Rounded first, so that all three are scaled by powers of the same number.
    factor = gain.to(X.real.dtype).view(-1, 1, 1)
    square = factor.to(gain.dtype).square()
    X, grams, squares = X.mul_(factor), _times(grams, square), _times(squares, square.square())
    return Scaled(X, grams, squares, gain.min())


def is_native(G: Tensor, schedule: Schedule) -> bool:
    """Whether the tiled products serve. They keep float32, and round only a product's factors."""
    on_matrix_units = schedule.precision == "bfloat16" and has_matrix_units()
    return schedule.kernels.tiles(G) and not on_matrix_units


def _scale_natively(G: Tensor, norms: Tensor, schedule: Schedule) -> Scaled:
    """G is not scaled, which saves a pass over it. The caller applies `pending_scale`."""
    side, n, coarse = short_side(G), min(G.shape[-2:]), schedule.precision != "native"
    inverse = norms.reciprocal().nan_to_num_(0.0, 0.0).view(-1, 1, 1)
    grams = native.multiply(G.new_empty(len(G), n, n), side, side.mT, symmetric=True, coarse=coarse)
    grams.mul_(inverse.square())
    # A rational step does not read the square, and forming it only for the gain would not pay.
    squares = _square(grams, schedule) if _reads_square(schedule) else None
    size = frobenius(grams).square() if squares is None else frobenius(squares)
    gain = size.pow_(-0.25).nan_to_num_(RUNGS[-1], RUNGS[-1]).view(-1, 1, 1)
    squares = None if squares is None else squares.mul_(gain.pow(4))
    return Scaled(G, grams.mul_(gain.square()), squares, gain.min(), pending_scale=gain * inverse)


def _reads_square(schedule: Schedule) -> bool:
    return any(SQUARE in instruction.reads for instruction in schedule.program.instructions)


def _square(grams: Tensor, schedule: Schedule) -> Tensor:
    coarse = schedule.precision == "bfloat16"
    return native.multiply(torch.empty_like(grams), grams, grams.mT, symmetric=True, coarse=coarse)


def _times(X: Tensor, factors: Tensor) -> Tensor:
    """In place. As a scalar, a lone float32 factor spares bfloat16 a conversion and back."""
    return X.mul_(factors.squeeze() if len(X) == 1 else factors)


def compute(schedule: Schedule, scaled: Scaled) -> Tensor:
    """The unchecked result. It overwrites the tensors of `scaled`."""
    coarse = schedule.precision == "bfloat16"
    given = [scaled.grams]
    if _reads_square(schedule):
        given.append(_square(scaled.grams, schedule) if scaled.squares is None else scaled.squares)
    fits = native.multiplies_faster(scaled.grams.shape[-1])
    if fits and scaled.pending_scale is not None and (multiplier := _multiplier(schedule)):
        return _in_cache(multiplier, scaled.matrices, scaled.pending_scale, given)
    executor = Executor(schedule.kernels, hermitian_input=False, coarse=coarse)
    ((factor, X),) = executor.run(
        schedule.program, scaled.matrices, *given, pending_scale=scaled.pending_scale
    )
    if X is scaled.matrices and scaled.pending_scale is not None:
        X = X * scaled.pending_scale
    return X if factor == 1 else X.mul_(factor)


@functools.lru_cache(maxsize=256)
def _multiplier(schedule: Schedule) -> Any:
    """A native program from the given squares to the one that multiplies the rectangle.

    None if the rectangle is also read earlier, or for bfloat16, which that executor lacks.
    """
    if schedule.precision == "bfloat16" or not schedule.program.instructions:
        return None
    *steps, last = schedule.program.instructions
    if last.kind != "apply" or any(INPUT in step.reads for step in steps):
        return None
    if steps[0].target != GRAM:  # it reads the square alone
        return None
    program = Program(tuple(steps), ((last.scale, last.operands[1]),))
    return native.compile_program(program, given_only=True)


def _in_cache(multiplier: Any, G: Tensor, pending_scale: Tensor, given: list[Tensor]) -> Tensor:
    """The native executor takes the squares through all their steps in one call."""
    square = given[0]
    native.execute(multiplier, given, [square])
    square.mul_(pending_scale)
    factors = (square, G) if G.shape[-2] < G.shape[-1] else (G, square)
    return native.multiply(native.new_empty(G, G.shape), *factors)
