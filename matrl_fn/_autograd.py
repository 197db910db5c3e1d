"""Reverse and forward mode, in the form that torch.func's transforms accept."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from matrl_fn import _engine, _operators
from matrl_fn._request import Saved
from matrl_schedules import functions, native


@dataclass(frozen=True)
class _Options:
    """The operators' trailing arguments. Not a tuple, which the transforms would take apart."""

    values: tuple[Any, ...]

    @property
    def result_count(self) -> int:
        return functions.lookup(*self.values[:2]).result_count


def is_transforming() -> bool:
    """Whether forward mode or one of torch.func's transforms is active."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def apply(A: Tensor, *options: Any) -> tuple[Tensor, ...]:
    packed = _Options(options)
    return _Evaluate.apply(A, packed)[: packed.result_count]


def apply_eagerly(A: Tensor, *options: Any) -> tuple[Tensor, ...]:
    """For plain reverse mode. It skips the operators, which cost more than a small batch does."""
    return _EvaluateEagerly.apply(A, _Options(options))


class _EvaluateEagerly(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, A: Tensor, options: _Options) -> tuple[Tensor, ...]:
        ctx.options, ctx.request = options, _operators.request_of(*options.values)
        answer = _engine.evaluate(A.detach(), ctx.request)
        # Detached, since autograd forbids writing to a view that a Function returns.
        results = tuple(X.contiguous().detach() for X in answer.results)
        assert answer.saved is not None
        basis, values, ctx.spectral = answer.saved
        ctx.save_for_backward(A, results[0], basis, values)
        ctx.set_materialize_grads(False)
        return results

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, None]:
        A, result, basis, values = ctx.saved_tensors
        saved = Saved(basis, values, ctx.spectral)

        def along(gradient: Tensor, index: int) -> Tensor:
            # A transform, or a graph of this backward pass, must see the derivative as an operator.
            if torch.is_grad_enabled() or is_transforming() or not native.is_plain(gradient):
                tensors = A, result, *_operators.saved_tensors(A, saved)
                return _derive(tensors, gradient, index, True, ctx.options)
            return _engine.differentiate(A, result, saved, gradient, ctx.request, index, True)

        return _total(along, gradients), None


def _total(
    along: Callable[[Tensor, int], Tensor], gradients: Sequence[Tensor | None]
) -> Tensor | None:
    """The sum of the input's gradients through each of the results that has one."""
    parts = [along(G, index) for index, G in enumerate(gradients) if G is not None]
    return sum(parts[1:], parts[0]) if parts else None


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
        saved = ctx.saved_tensors

        def along(gradient: Tensor, index: int) -> Tensor:
            return _derive(saved, gradient, index, True, ctx.options)

        return _total(along, gradients[: ctx.options.result_count]), None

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
