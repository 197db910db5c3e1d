"""Runs a program on torch's kernels, reusing buffers as their values die."""

import torch
from torch import Tensor

from matrl_schedules.backends import lapack, native, sylvester
from matrl_schedules.backends.constants import identity_like
from matrl_schedules.backends.hermitian import SMALL, plus_adjoint, shift_
from matrl_schedules.backends.kernels import Kernels
from matrl_schedules.steps.program import INPUT, Instruction, Program


def short_side(X: Tensor) -> Tensor:
    """X or its adjoint, whichever has fewer rows. A square counts as tall."""
    return X if X.shape[-2] < X.shape[-1] else X.mH


class Executor:
    def __init__(self, kernels: Kernels, *, hermitian_input: bool, coarse: bool = False) -> None:
        """With `coarse`, every native product rounds its factors to bfloat16."""
        self._coarse = coarse
        self._kernels = kernels
        self._hermitian_input = hermitian_input
        self._spare: list[Tensor] = []
        self._pending_scale: Tensor | None = None

    def run(
        self, program: Program, A: Tensor, *given: Tensor, pending_scale: Tensor | None = None
    ) -> list[tuple[float, Tensor]]:
        """Each output as a scalar and the matrix it multiplies.

        The inputs are overwritten, unless the program preserves them. A rectangle that is only ever
        applied may have a `pending_scale`. That goes on the squares, so it is left as it is.
        """
        self._pending_scale = pending_scale
        registers = dict(enumerate([A, *given]))
        del A, given
        for instruction in program.instructions:
            if instruction.kind == "given":
                continue
            value = self._evaluate(instruction, registers)
            for register in instruction.last_reads:
                dead = registers.pop(register)
                is_callers = register == INPUT and pending_scale is not None
                if dead is not value and dead.is_contiguous() and not is_callers:
                    self._spare.append(dead)
            registers[instruction.target] = value
        self._spare.clear()
        return [(scale, registers[register]) for scale, register in program.outputs]

    def _buffer(self, like: Tensor, shape: tuple[int, ...]) -> Tensor:
        for index in range(len(self._spare) - 1, -1, -1):
            if self._spare[index].shape == shape:
                return self._spare.pop(index)
        return native.new_empty(like, shape)

    def _evaluate(self, instruction: Instruction, registers: dict[int, Tensor]) -> Tensor:
        kind, kernels = instruction.kind, self._kernels
        operands = [registers[register] for register in instruction.operands]
        if kind == "inverse":
            return lapack.inverse(operands[0].mT).mT
        if kind == "spd_inverse":
            self._spare.clear()  # to make room for the factor
            return kernels.spd_inverse(operands[0], operands[0] if instruction.last_reads else None)
        if kind == "fold":
            (X,), (parity,) = operands, instruction.settings
            out = self._buffer(X, X.shape)
            return plus_adjoint(X, out) if parity > 0 else torch.sub(X, X.mH, out=out)
        if kind == "solve":
            self._spare.clear()
            X, Z, rhs = operands
            spent = instruction.operands[2] in instruction.last_reads
            own = rhs if spent and rhs is not X and rhs is not Z else rhs.clone()
            return sylvester.solve(X, Z, own, *instruction.settings)
        if kind == "apply":
            X, square = operands
            if self._pending_scale is not None and instruction.operands[0] == INPUT:
                square = square * self._pending_scale
            wide = X.shape[-2] < X.shape[-1]
            (left, right), scale = (square, X) if wide else (X, square), instruction.scale
            if kernels.tiles(X):
                return native.multiply(
                    self._buffer(X, X.shape), left, right, scale, coarse=self._coarse
                )
            product = kernels.product(left, right)
            return product if scale == 1 else product.mul_(scale)
        if kind != "sum" and kernels.tiles(operands[0]):
            return self._in_one_kernel(instruction, registers)

        out, beta, shift = self._sum(instruction, registers)
        if kind == "sum":
            if beta != 1:
                out.mul_(beta)
        elif kind == "product":
            kernels.accumulate(out, operands[0], operands[1], instruction.scale, beta)
        else:
            left, right = operands[0], operands[-1]
            if kind == "gram" and not self._hermitian_input:
                left = right = short_side(left)
            elif kind == "coarse" and left.dtype == torch.float32:
                self._spare.clear()
                same = left is right
                left = left.bfloat16()
                right = left if same else right.bfloat16()
            if kind == "gram" or kernels.is_blocked(out):
                kernels.accumulate_hermitian(out, left, right, instruction.scale, beta)
            else:
                # No triangle is mirrored here, so `right` is Hermitian only up to rounding. Its
                # transpose would be faster, but later steps magnify the difference a hundredfold.
                kernels.accumulate(out, left, right, instruction.scale, beta)
        return shift_(out, shift) if shift else out

    def _in_one_kernel(self, instruction: Instruction, registers: dict[int, Tensor]) -> Tensor:
        kind, reused = instruction.kind, instruction.reusable
        left, right = registers[instruction.operands[0]], registers[instruction.operands[-1]]
        if kind == "gram":
            left, right = short_side(left), short_side(left).mT
        elif kind != "product":
            right = right.mT  # the same matrix, which is packed faster by columns
        if reused is not None and registers[reused].is_contiguous():
            out = registers[reused]
        else:
            out = self._buffer(left, (len(left), left.shape[1], left.shape[1]))
        terms = [(weight, registers[register]) for weight, register in instruction.terms]
        kinds = {"symmetric": kind != "product", "coarse": self._coarse or kind == "coarse"}
        return native.multiply(
            out, left, right, instruction.scale, terms, instruction.shift, **kinds
        )

    def _sum(
        self, instruction: Instruction, registers: dict[int, Tensor]
    ) -> tuple[Tensor, float, float]:
        """A buffer, the factor that makes it the sum of the terms, and the shift yet to add."""
        weights = {register: weight for weight, register in instruction.terms}
        reused, shift = instruction.reusable, instruction.shift
        if reused is None:
            like = registers[instruction.reads[0]]
            n = min(like.shape[-2:])
            out, factor = self._buffer(like, (like.shape[0], n, n)), 0.0
        else:
            out, factor = registers[reused], weights[reused]

        if len(weights) == 1 and shift and out.shape[-1] <= SMALL:
            register, weight = weights.popitem()
            torch.add(identity_like(out, shift), registers[register], alpha=weight, out=out)
            return out, 1.0, 0.0
        if reused is not None:
            del weights[reused]
        elif len(weights) == 1:
            register, weight = weights.popitem()
            out, factor = torch.mul(registers[register], weight, out=out), 1.0
        elif weights:
            # A weight of 1 first saves scaling the sum afterwards.
            first = min(weights, key=lambda register: weights[register] != 1)
            factor, (second, weight) = weights.pop(first), weights.popitem()
            torch.add(registers[first], registers[second], alpha=weight / factor, out=out)
        for register, weight in weights.items():
            out.add_(registers[register], alpha=weight / factor)
        return out, factor, shift
