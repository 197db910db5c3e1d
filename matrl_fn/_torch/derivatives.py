"""The derivatives as steps that autograd and torch.func's transforms can differentiate again.

The damping's derivative is the matrix's along the identity, except that `clamp` and `lift` have
no say in it.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from matrl_fn._inputs.request import Request
from matrl_fn._torch import operators
from matrl_schedules.torch_internals import forward_mode


@dataclass(frozen=True)
class Options:
    """Hides a request from the transforms, which take tuples apart. It holds no tensor.

    For a derivative, it also says of which result, whether in reverse mode, and which of its two
    directions are the damping's.
    """

    request: Request
    index: int = 0
    adjoint: bool = False
    of_damping: tuple[bool, bool] = (False, False)

    def first_request(self, dampings: Tensor | None) -> Request:
        """The request that the first derivative is taken with."""
        return self.request._replace(dampings=dampings, of_damping=self.of_damping[0])


class Point(NamedTuple):
    """Where a derivative is taken: the inputs, the first result and what the call saved."""

    A: Tensor
    dampings: Tensor | None
    result: Tensor
    basis: Tensor
    values: Tensor
    spectral: Tensor


def total(parts: Iterable[Tensor | None]) -> Tensor | None:
    given = [part for part in parts if part is not None]
    return sum(given[1:], given[0]) if given else None


def primals(tensors: Sequence[Tensor | None]) -> list[Any]:
    """The tensors without the tangents of the `jvp` that is running."""
    # There is only one level. A compiled graph enters it without telling Python, so it is named.
    return [X if X is None else unpack_dual(X, level=0).primal for X in tensors]


def as_damping(gradient: Tensor, dampings: Tensor) -> Tensor:
    """The damping's gradient, from that of a matrix added in its place."""
    return gradient.diagonal(0, -2, -1).real.to(dampings).sum(-1)


def directions(
    A: Tensor, tangent: Tensor | None, shift: Tensor | None
) -> list[tuple[Tensor, bool]]:
    """The tangents of A and of the damping as matrices, each with whether it is the damping's."""
    found = [] if tangent is None else [(tangent, False)]
    if shift is not None:
        found.append((torch.diag_embed(shift.to(A)[..., None].expand(A.shape[:-1])), True))
    return found


def derive(point: Point, direction: Tensor, options: Options) -> Tensor:
    # The result's own change is part of the second derivative with respect to A.
    return _First.apply(*point._replace(result=point.result.detach()), direction, options)


class Batched(torch.autograd.Function):
    """Torch 2.6 generates a rule for vmap that cannot pass on a missing gradient."""

    @classmethod
    def vmap(cls, info: Any, dims: Any, *arguments: Any) -> tuple[Any, Any]:
        return operators.batched(cls.apply, info, dims, *arguments)


class _First(Batched):
    """Takes a point, a direction and options."""

    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        A, dampings, *saved, direction, options = inputs
        settings = options.index, options.adjoint, *options.first_request(dampings)
        return torch.ops.matrl_fn.derivative(A, *saved, direction, *settings)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _keep_inputs(ctx, inputs)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> tuple[Tensor | None, ...]:
        *tensors, direction = ctx.saved_tensors
        point, options, needs = Point(*tensors), ctx.options, ctx.needs_input_grad
        out: list[Tensor | None] = [None] * len(needs)
        if gradient is None:
            return tuple(out)
        for place, of_damping in enumerate((False, True)):
            if needs[place]:
                kinds = replace(options, of_damping=(options.of_damping[0], of_damping))
                X = _pull_second(point.A, point.dampings, direction, gradient, kinds)
                out[place] = as_damping(X, tensors[1]) if of_damping else X
        if needs[-2]:
            out[-2] = derive(point, gradient, replace(options, adjoint=not options.adjoint))
        return tuple(out)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor | None:
        with forward_mode():
            *tensors, direction = primals(ctx.saved_tensors)
            point, options = Point(*tensors), ctx.options
            parts = [None if tangents[-2] is None else derive(point, tangents[-2], options)]
            for E, of_damping in directions(point.A, *tangents[:2]):
                kinds = replace(options, of_damping=(options.of_damping[0], of_damping))
                parts.append(_derive_twice(point.A, point.dampings, direction, E, kinds))
            return total(parts)


def _keep_inputs(ctx: Any, inputs: tuple[Any, ...]) -> None:
    *tensors, ctx.options = inputs
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*tensors)
    ctx.save_for_forward(*tensors)


def _derive_twice(
    A: Tensor, dampings: Tensor | None, first: Tensor, second: Tensor, options: Options
) -> Tensor:
    guarded = (X if X is None else _NoThird.apply(X) for X in (A, dampings))
    return _Second.apply(*guarded, first, second, options)


def _pull_second(
    A: Tensor, dampings: Tensor | None, first: Tensor, gradient: Tensor, options: Options
) -> Tensor:
    """The gradient of a second derivative with respect to its second direction."""
    weight, other = (first, gradient) if options.adjoint else (gradient, first)
    swapped = replace(options, adjoint=True, of_damping=options.of_damping[::-1])
    return _derive_twice(A, dampings, weight, other, swapped)


class _Second(Batched):
    """Takes A, the damping, two directions and options.

    It can be differentiated along those directions, as `torch.autograd.functional.hvp` needs.
    """

    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        A, dampings, first, second, options = inputs
        settings = options.index, options.adjoint, *options.of_damping
        request = options.request._replace(dampings=dampings)
        return torch.ops.matrl_fn.second_derivative(A, first, second, *settings, *request)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _keep_inputs(ctx, inputs)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> tuple[Tensor | None, ...]:
        (A, dampings, first, second), options = ctx.saved_tensors, ctx.options
        out: list[Tensor | None] = [None] * len(ctx.needs_input_grad)
        if gradient is not None and ctx.needs_input_grad[2]:
            flipped = replace(options, adjoint=not options.adjoint)
            out[2] = _derive_twice(A, dampings, gradient, second, flipped)
        if gradient is not None and ctx.needs_input_grad[3]:
            out[3] = _pull_second(A, dampings, first, gradient, options)
        return tuple(out)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor | None:
        with forward_mode():
            A, dampings, first, second = primals(ctx.saved_tensors)
            pairs = (tangents[2], second), (first, tangents[3])
            return total(
                _derive_twice(A, dampings, G, E, ctx.options)
                for G, E in pairs
                if G is not None and E is not None
            )


def _refuse_third(ctx: Any, *_: Any) -> Any:
    raise NotImplementedError(
        "matrl_fn has first and second derivatives; for a third derivative, use torch.linalg.eigh"
    )


class _NoThird(Batched):
    """A copy, which autograd reaches only if it really needs a third derivative."""

    backward = staticmethod(_refuse_third)
    jvp = staticmethod(_refuse_third)

    @staticmethod
    def forward(X: Tensor) -> Tensor:
        return X.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        """Nothing is needed in order to raise."""


def refusing_third(X: Tensor) -> Tensor:
    """Zeros like X, with two derivatives that are zero and a third that raises."""
    return _Vanishing.apply(X, 1)


class _Vanishing(Batched):
    """Takes a tensor, and the order that this step's own derivative would have."""

    @staticmethod
    def forward(X: Tensor, order: int) -> Tensor:
        return torch.zeros_like(X)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _keep_inputs(ctx, inputs)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None) -> tuple[Tensor | None, None]:
        if gradient is None:
            return None, None
        return gradient * _Vanishing._slope(ctx, *ctx.saved_tensors), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        with forward_mode():
            return tangent * _Vanishing._slope(ctx, *primals(ctx.saved_tensors))

    @staticmethod
    def _slope(ctx: Any, X: Tensor) -> Tensor:
        return _refuse_third(ctx) if ctx.options == 3 else _Vanishing.apply(X, ctx.options + 1)
