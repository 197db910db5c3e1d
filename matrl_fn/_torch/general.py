"""Functions of general matrices as one operator, which also gives their derivatives of any order.

Its input holds each matrix A with its directions E1, ..., Ek below it, and it returns the mixed
derivative L(A; E1, ..., Ek). trace(W L) is symmetric in W and all the directions, so every gradient
is such a derivative too.
"""

from typing import Any

import torch
from torch import Tensor

from matrl_fn import _call
from matrl_fn._inputs.request import Request
from matrl_fn._torch import operators
from matrl_fn._torch.autograd import is_transformed
from matrl_fn._torch.derivatives import Batched, primals, total
from matrl_schedules.torch_internals import forward_mode, is_plain, lazy_conjugation


def apply(inputs: Tensor, name: str, exponent: float, on_error: str) -> Tensor:
    is_watched = (inputs.requires_grad and torch.is_grad_enabled()) or is_transformed(inputs)
    if is_watched or not is_plain(inputs):
        return _General.apply(inputs, name, exponent, on_error)
    return _evaluate(inputs, name, exponent, on_error)


def _evaluate(inputs: Tensor, name: str, exponent: float, on_error: str) -> Tensor:
    if not inputs.numel():
        return _zeros(inputs)
    request = Request(name, exponent=exponent, on_error=on_error)
    # A derivative's NaN has had its warning.
    return _call.general(inputs.detach(), request, warn=inputs.shape[-2] == inputs.shape[-1])


def _kernel(inputs: Tensor, *options: Any) -> Tensor:
    with torch.no_grad(), lazy_conjugation():
        return operators.as_outputs([_evaluate(inputs, *options)])[0]


def _zeros(inputs: Tensor, *_: Any) -> Tensor:
    return inputs.new_zeros(*inputs.shape[:-2], inputs.shape[-1], inputs.shape[-1])


def _parts(inputs: Tensor) -> tuple[Tensor, ...]:
    return (inputs,) if inputs.shape[-2] == inputs.shape[-1] else inputs.split(inputs.shape[-1], -2)


def _along(ctx: Any, *parts: Tensor) -> Tensor:
    """Where the function has no value, its own call has raised or was asked not to."""
    name, exponent = ctx.function
    return apply(torch.cat(parts, -2), name, exponent, "nan")


class _General(Batched):
    @staticmethod
    def forward(inputs: Tensor, *options: Any) -> Tensor:
        if is_plain(inputs):
            return _evaluate(inputs, *options).detach()
        return torch.ops.matrl_fn.general(inputs, *options)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.function = inputs[1:3]
        ctx.save_for_backward(inputs[0])
        ctx.save_for_forward(inputs[0])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        parts, W = _parts(*ctx.saved_tensors), gradient.mH
        found = [_along(ctx, *parts, W).mH]
        found += [_along(ctx, *parts[:i], W, *parts[i + 1 :]).mH for i in range(1, len(parts))]
        return found[0] if len(found) == 1 else torch.cat(found, -2), None, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor | None:
        with forward_mode():
            parts, (E, *others) = _parts(*primals(ctx.saved_tensors)), _parts(tangent)
            moved = (_along(ctx, *parts[:i], D, *parts[i + 1 :]) for i, D in enumerate(others, 1))
            return total([_along(ctx, *parts, E), *moved])


operators.define(
    "general(Tensor inputs, str name, float exponent, str on_error) -> Tensor", _kernel, _zeros
)
# An exported program calls the operator itself, with no Function around it.
torch.library.register_autograd(
    "matrl_fn::general", _General.backward, setup_context=_General.setup_context
)
