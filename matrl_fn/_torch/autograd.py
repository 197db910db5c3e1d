"""Reverse and forward mode, in the form that torch.func's transforms accept."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from matrl_fn import _engine
from matrl_fn._answer import Saved
from matrl_fn._inputs.request import Request
from matrl_fn._torch import operators
from matrl_schedules.torch_internals import is_plain, is_transforming


@dataclass(frozen=True)
class _Opaque:
    """Hides a request from the transforms, which take tuples apart.

    For a derivative, it also says of which result, and whether in reverse mode.
    """

    request: Request
    index: int = 0
    adjoint: bool = False


def is_transformed(A: Tensor) -> bool:
    """Whether forward mode or one of torch.func's transforms may be acting on A."""
    return is_transforming() or unpack_dual(A).tangent is not None


def apply(A: Tensor, request: Request) -> tuple[Tensor, ...]:
    """Through the operators."""
    return _Evaluate.apply(A, _Opaque(request))[: request.function.result_count]


def apply_eagerly(A: Tensor, request: Request) -> tuple[Tensor, ...]:
    """For plain reverse mode. It skips the operators, which cost more than a small batch does."""
    return _EvaluateEagerly.apply(A, request)


class _EvaluateEagerly(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, A: Tensor, request: Request) -> tuple[Tensor, ...]:
        answer = _engine.evaluate(A.detach(), request)
        results = operators.as_outputs(answer.results)
        assert answer.saved is not None
        basis, values, ctx.spectral, moved = answer.saved
        ctx.request = request
        ctx.save_for_backward(A, results[0], basis, values, moved)
        ctx.set_materialize_grads(False)
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, None]:
        A, result, basis, values, moved = ctx.saved_tensors
        saved, request = Saved(basis, values, ctx.spectral, moved), ctx.request

        def along(gradient: Tensor, index: int) -> Tensor:
            # A transform, or a graph of this backward pass, must see the derivative as an operator.
            if torch.is_grad_enabled() or is_transformed(gradient) or not is_plain(gradient):
                tensors = A, result, *operators.saved_tensors(A, saved, request)
                return _derive(tensors, gradient, _Opaque(request, index, adjoint=True))
            return _engine.differentiate(A, result, saved, gradient, request, index, adjoint=True)

        return _total(along, gradients), None


class _Evaluate(torch.autograd.Function):
    @staticmethod
    def vmap(_: Any, dims: Any, A: Tensor, options: _Opaque) -> tuple[Any, tuple[int, ...]]:
        """Torch 2.6 generates a rule that cannot pass on a missing gradient."""
        outputs = _Evaluate.apply(A.movedim(dims[0], 0), options)
        return outputs, (0,) * len(outputs)

    @staticmethod
    def forward(A: Tensor, options: _Opaque) -> tuple[Tensor, ...]:
        return tuple(torch.ops.matrl_fn.evaluate(A, *options.request))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.save_for_forward(*_keep(ctx, inputs[0], inputs[1].request, output))

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, None]:
        saved, request = ctx.saved_tensors, ctx.request

        def along(gradient: Tensor, index: int) -> Tensor:
            return _derive(saved, gradient, _Opaque(request, index, adjoint=True))

        return _total(along, gradients[: request.function.result_count]), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> tuple[Tensor | None, ...]:
        saved, request = ctx.saved_tensors, ctx.request
        indices = range(request.function.result_count)
        changes = [_derive(saved, tangent, _Opaque(request, index)) for index in indices]
        return *changes, None, None, None  # what was saved has no tangent


def _keep(ctx: Any, A: Tensor, request: Request, output: Sequence[Tensor]) -> list[Tensor]:
    """Save what the backward pass of the operator needs, and return it."""
    extras = output[request.function.result_count :]
    ctx.request = request
    ctx.mark_non_differentiable(*extras)
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(A, output[0], *extras)
    return [A, output[0], *extras]


def _keep_for_operator(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    _keep(ctx, inputs[0], Request(*inputs[1:]), output)


def _backward_of_operator(ctx: Any, gradients: list[Tensor | None]) -> tuple[Tensor | None, ...]:
    total, _ = _Evaluate.backward(ctx, *gradients)
    return total, *[None] * (len(ctx.needs_input_grad) - 1)


# An exported program calls the operator itself, with no Function around it.
torch.library.register_autograd(
    "matrl_fn::evaluate", _backward_of_operator, setup_context=_keep_for_operator
)


def _total(
    along: Callable[[Tensor, int], Tensor], gradients: Sequence[Tensor | None]
) -> Tensor | None:
    """The sum of the input's gradients through each of the results that has one."""
    parts = [along(G, index) for index, G in enumerate(gradients) if G is not None]
    return sum(parts[1:], parts[0]) if parts else None


def _derive(saved: tuple[Tensor, ...], direction: Tensor, options: _Opaque) -> Tensor:
    if options.request.function.approximate:
        name = options.request.name
        raise NotImplementedError(f"{name} has no derivative; use polar(A).U, which has")
    return _Derivative.apply(*saved, direction, options)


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
        options: _Opaque,
    ) -> Tensor:
        tensors = A, result, basis, values, spectral, direction
        return torch.ops.matrl_fn.derivative(
            *tensors, options.index, options.adjoint, *options.request
        )

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        """Nothing is needed in order to raise."""
