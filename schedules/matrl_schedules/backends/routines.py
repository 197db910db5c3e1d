"""Short fixed programs that serve a scheduled result's derivative, on either executor."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from matrl_schedules.backends import native
from matrl_schedules.backends.executor import Executor
from matrl_schedules.backends.kernels import Kernels
from matrl_schedules.steps.program import INPUT, Recorder, Value

# The sum over X^k Y X^(p-1-k), weighted by powers of Z, is the product of these (shift + K).
# `sylvester` defines K.
_SHIFTS = {2: (2.0,), 3: (1.0,), 4: (2.0, 0.0)}
MAX_ITERATIONS = 48


class Routine:
    """A function of square stacks, which it leaves as they are."""

    def __init__(self, inputs: int, write: Callable[..., Value]) -> None:
        recorder = Recorder()
        values = [(1.0, INPUT), *(recorder.another_input() for _ in range(inputs - 1))]
        self._program = recorder.finish([write(recorder, *values)], preserved=values)
        self._compiled: Any = None

    def __call__(self, *inputs: Tensor) -> Tensor:
        n = inputs[0].shape[-1]
        if not (native.multiplies_faster(n) and all(map(native.serves, inputs))):
            executor = Executor(Kernels.usual(n), hermitian_input=True)
            ((scale, out),) = executor.run(self._program, *inputs)
            return out if scale == 1 else out.mul_(scale)
        self._compiled = self._compiled or native.compile_program(self._program)
        out = torch.empty_like(inputs[0], memory_format=torch.contiguous_format)
        native.execute(self._compiled, [X.contiguous() for X in inputs], [out])
        return out


spd_inverse = Routine(1, Recorder.spd_inverse)


def _inverse_derivative(algebra: Recorder, Z: Value, G: Value) -> Value:
    both_sides = algebra.product(algebra.product(Z, G), Z)
    return algebra.combine([(-0.5, algebra.fold(both_sides, 1))])


inverse_derivative = Routine(2, _inverse_derivative)
"""Takes Z and G, and gives the derivative of the inverse Z along the Hermitian part of G."""


@functools.lru_cache(maxsize=64)
def power_derivative(exponent: int) -> Routine:
    """Takes a matrix, or its inverse for a negative power, and G. It is the product rule."""

    def write(algebra: Recorder, base: Value, G: Value) -> Value:
        X = base = algebra.combine([(0.5, algebra.fold(base, 1))])
        if exponent < 0:
            change = step = _inverse_derivative(algebra, base, G)
        else:
            change = step = algebra.combine([(0.5, algebra.fold(G, 1))])
        for bit in f"{abs(exponent):b}"[1:]:
            X, change = algebra.symmetric(X, X), algebra.fold(algebra.product(X, change), 1)
            if bit == "1":
                terms = [(0.5, algebra.product(change, base)), (0.5, algebra.product(X, step))]
                X, change = algebra.symmetric(X, base), algebra.fold(algebra.combine(terms), 1)
        return change

    return Routine(2, write)


@functools.lru_cache(maxsize=64)
def root_derivative(p: int, tol: float, *, of_inverse: bool, from_input: bool) -> Routine:
    """Takes X, Z and G. Gives the derivative of a root X or its inverse Z, along G + G^H over 2.

    With `from_input`, the damped matrix stands in X's place. NaN where the solver falls short.
    """

    def write(algebra: Recorder, X: Value, Z: Value, G: Value) -> Value:
        for _ in range(p - 1 if from_input else 0):
            X = algebra.product(X, Z)
        rhs = algebra.combine([(0.5, algebra.fold(G, 1))])
        rhs = algebra.combine([(0.5, rhs)]) if p == 3 else algebra.product(Z, rhs)
        for _ in range((p > 2) + of_inverse):
            rhs = algebra.product(algebra.product(Z, rhs), Z)
        rhs = algebra.fold(rhs, 1)
        for shift in _SHIFTS[p]:
            rhs = algebra.solve(X, Z, rhs, shift, 1, tol, MAX_ITERATIONS)
        return algebra.combine([(-1.0 if of_inverse else 1.0, rhs)])

    return Routine(3, write)


@functools.lru_cache(maxsize=64)
def polar_turn(tol: float) -> Routine:
    """Takes H, its inverse and U^H G. Gives U's rotation along G, or NaN if the solver fails."""

    def write(algebra: Recorder, H: Value, inverse: Value, inside: Value) -> Value:
        rhs = algebra.fold(algebra.product(inverse, algebra.fold(inside, -1)), -1)
        return algebra.solve(H, inverse, rhs, 2.0, -1, tol, MAX_ITERATIONS)

    return Routine(3, write)
