"""Reverse and forward mode, in the form that torch.func's transforms accept."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from matrl_fn import _operators as _operators  # registers torch.ops.matrl_fn
from matrl_schedules import functions


@dataclass(frozen=True)
class _Options:
    """The operators' trailing arguments. Not a tuple, which the transforms would take apart."""

    values: tuple[Any, ...]

    @property
    def result_count(self) -> int:
        return functions.lookup(*self.values[:2]).result_count


def apply(A: Tensor, *options: Any) -> tuple[Tensor, ...]:
    packed = _Options(options)
    return _Evaluate.apply(A, packed)[: packed.result_count]


class _Evaluate(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(A: Tensor, options: _Options) -> tuple[Tensor, ...]:
        return tuple(torch.ops.matrl_fn.evaluate(A, *options.values))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        A, ctx.options = inputs
        extras = output[ctx.options.result_count :]
        ctx.mark_non_differentiable(*extras)
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(A, output[0], *extras)
        ctx.save_for_forward(A, output[0], *extras)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, None]:
        total, saved = None, ctx.saved_tensors
        for index, gradient in enumerate(gradients[: ctx.options.result_count]):
            if gradient is not None:
                part = _derive(saved, gradient, index, True, ctx.options)
                total = part if total is None else total + part
        return total, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> tuple[Tensor | None, ...]:
        indices, saved = range(ctx.options.result_count), ctx.saved_tensors
        return *(_derive(saved, tangent, i, False, ctx.options) for i in indices), None, None, None


def _derive(
    saved: tuple[Tensor, ...], direction: Tensor, index: int, adjoint: bool, options: _Options
) -> Tensor:
    if options.values[0] == "orthogonalize":
        raise NotImplementedError("orthogonalize has no derivative; use polar(A).U, which has")
    return _Derivative.apply(*saved, direction, _Options((index, adjoint, *options.values)))


def _no_second_derivative(ctx: Any, *_: Any) -> Any:
    raise NotImplementedError(
        "matrl_fn has first derivatives only; for a second derivative, use torch.linalg.eigh"
    )


class _Derivative(torch.autograd.Function):
    """Takes A as an input, so that differentiating twice reaches it and raises."""

    generate_vmap_rule = True
    backward = staticmethod(_no_second_derivative)
    jvp = staticmethod(_no_second_derivative)

    @staticmethod
    def forward(
        A: Tensor,
        result: Tensor,
        basis: Tensor,
        values: Tensor,
        spectral: Tensor,
        direction: Tensor,
        options: _Options,
    ) -> Tensor:
        tensors = A, result, basis, values, spectral, direction
        return torch.ops.matrl_fn.derivative(*tensors, *options.values)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        """Nothing is needed in order to raise."""
