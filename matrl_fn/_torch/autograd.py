"""Reverse and forward mode, in the form that torch.func's transforms accept."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from matrl_fn import _call
from matrl_fn._answer import Saved
from matrl_fn._inputs.request import Request
from matrl_fn._torch import derivatives, operators
from matrl_fn._torch.derivatives import Batched, Options, Point, derive, total
from matrl_schedules.torch_internals import forward_mode, has_tangent, is_plain, is_transforming

# The place of the damping's tensor among the operator's arguments, which begin with A.
_DAMPINGS_AT = 1 + Request._fields.index("dampings")


def is_transformed(A: Tensor) -> bool:
    """Whether forward mode or one of torch.func's transforms may be acting on A."""
    return is_transforming() or has_tangent(A)


def apply(A: Tensor, request: Request) -> tuple[Tensor, ...]:
    """Through the operators."""
    options = Options(request._replace(dampings=None))
    return _Evaluate.apply(A, request.dampings, options)[: request.function.result_count]


def apply_eagerly(A: Tensor, request: Request) -> tuple[Tensor, ...]:
    """For plain reverse mode. It skips the operators, which cost more than a small batch does."""
    return _EvaluateEagerly.apply(A, request.dampings, request)


class _EvaluateEagerly(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, A: Tensor, dampings: Tensor | None, request: Request
    ) -> tuple[Tensor, ...]:
        answer = _call.evaluate(A.detach(), request, is_plain=True)
        results = operators.as_outputs(answer.results)
        assert answer.saved is not None
        basis, values, ctx.owner, *others = answer.saved
        ctx.request = request if dampings is None else request._replace(dampings=None)
        ctx.save_for_backward(A, dampings, results[0], basis, values, *others)
        ctx.set_materialize_grads(False)
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        A, dampings, result, basis, values, *others = ctx.saved_tensors
        saved = Saved(basis, values, ctx.owner, *others)

        def along(gradient: Tensor, options: Options) -> Tensor:
            # A transform, or a graph of this backward pass, must see the derivative as an operator.
            if torch.is_grad_enabled() or is_transformed(gradient) or not is_plain(gradient):
                extras = operators.saved_tensors(A, saved, ctx.request)
                return derive(Point(A, dampings, result, *extras), gradient, options)
            request = ctx.request if dampings is None else options.first_request(dampings)
            tensors = A, result, saved, gradient
            return _call.differentiate(*tensors, request, options.index, adjoint=True)

        wanted = dampings if ctx.needs_input_grad[1] else None
        return *_pull(along, gradients, ctx.request, wanted), None


class _Evaluate(Batched):
    @staticmethod
    def forward(A: Tensor, dampings: Tensor | None, options: Options) -> tuple[Tensor, ...]:
        return tuple(torch.ops.matrl_fn.evaluate(A, *options.request._replace(dampings=dampings)))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        A, dampings, options = inputs
        ctx.save_for_forward(*_keep(ctx, A, options.request._replace(dampings=dampings), output))

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        return *_pull_through_operator(ctx, gradients, of_damping=ctx.needs_input_grad[1]), None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        with forward_mode():
            point, request = _point(ctx, derivatives.primals(ctx.saved_tensors)), ctx.request
            directions = derivatives.directions(point.A, *tangents[:2])
            changes = [
                total(
                    derive(point, E, Options(request, index, of_damping=(of_damping, False)))
                    for E, of_damping in directions
                )
                for index in range(request.function.result_count)
            ]
        return *changes, None, None, None  # what was saved has no tangent


def _keep(ctx: Any, A: Tensor, request: Request, output: Sequence[Tensor]) -> list[Tensor | None]:
    """Save what the backward pass of the operator needs, and return it."""
    extras = output[request.function.result_count :]
    kept = [A, request.dampings, output[0], *extras]
    ctx.request = request._replace(dampings=None)
    ctx.mark_non_differentiable(*extras)
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*kept)
    return kept


def _point(ctx: Any, kept: Sequence[Any]) -> Point:
    if ctx.request.function.approximate:
        raise NotImplementedError(
            f"{ctx.request.name} has no derivative; use polar(A).U, which has"
        )
    return Point(*kept)


def _pull_through_operator(
    ctx: Any, gradients: Sequence[Tensor | None], *, of_damping: bool
) -> tuple[Tensor | None, Tensor | None]:
    point, request = _point(ctx, ctx.saved_tensors), ctx.request
    return _pull(
        lambda gradient, options: derive(point, gradient, options),
        gradients[: request.function.result_count],
        request,
        point.dampings if of_damping else None,
    )


def _keep_for_operator(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    _keep(ctx, inputs[0], Request(*inputs[1:]), output)


def _backward_of_operator(ctx: Any, gradients: list[Tensor | None]) -> tuple[Tensor | None, ...]:
    # Torch leaves off the last arguments if they are at their defaults.
    needs = ctx.needs_input_grad
    of_damping = len(needs) > _DAMPINGS_AT and needs[_DAMPINGS_AT]
    pulled = _pull_through_operator(ctx, gradients, of_damping=of_damping)
    by_place = dict(zip((0, _DAMPINGS_AT), pulled, strict=True))
    return tuple(by_place.get(place) if need else None for place, need in enumerate(needs))


# An exported program calls the operator itself, with no Function around it.
torch.library.register_autograd(
    "matrl_fn::evaluate", _backward_of_operator, setup_context=_keep_for_operator
)


def _pull(
    along: Callable[[Tensor, Options], Tensor],
    gradients: Sequence[Tensor | None],
    request: Request,
    dampings: Tensor | None,
) -> tuple[Tensor | None, Tensor | None]:
    """The gradients of A and, if it is given, of the damping, summed over the results."""

    def pulled(*, of_damping: bool) -> Tensor | None:
        return total(
            along(G, Options(request, index, adjoint=True, of_damping=(of_damping, False)))
            for index, G in enumerate(gradients)
            if G is not None
        )

    of_matrix = pulled(of_damping=False)
    if dampings is None:
        return of_matrix, None
    of_shift = pulled(of_damping=True) if request.clamp or request.lift else of_matrix
    return of_matrix, None if of_shift is None else derivatives.as_damping(of_shift, dampings)
