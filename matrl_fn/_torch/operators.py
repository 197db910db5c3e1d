"""The engine and its derivatives as torch operators, opaque to tracing and open to vmap."""

import functools
import json
import typing
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from matrl_fn import _call
from matrl_fn._answer import Saved
from matrl_fn._inputs.request import Request
from matrl_fn._inputs.stacks import as_stack, shaped
from matrl_schedules.torch_internals import lazy_conjugation


def schema_of_request() -> str:
    """Its fields as arguments. Their defaults let programs exported by earlier releases load."""
    parts = []
    for name, kind in typing.get_type_hints(Request).items():
        default = Request._field_defaults.get(name)
        text = json.dumps(default) if kind is str else default
        if kind == Tensor | None:
            parts.append(f"Tensor? {name}=None")
        else:
            parts.append(f"{kind.__name__} {name}" + ("" if default is None else f"={text}"))
    return ", ".join(parts)


# The low-level interface, because `custom_op` imports the whole compiler on its first call.
library = torch.library.Library("matrl_fn", "DEF")
# They wait for the device, which a CUDA graph cannot record. The tag is from torch 2.8.
_WAITING = (torch.Tag.cudagraph_unsafe,) if hasattr(torch.Tag, "cudagraph_unsafe") else ()


def _request(options: Sequence[Any]) -> Request:
    request = Request(*options)
    if request.function.approximate and not request.quality:
        # A program exported by release 0.1 has the quality in the place of tol.
        return request._replace(quality=request.tol, tol=0.0)
    return request


def as_outputs(tensors: Iterable[Tensor]) -> list[Tensor]:
    """Detached, since autograd forbids writing to a view that a Function returns."""
    return [X.resolve_conj().contiguous().detach() for X in tensors]


def saved_tensors(A: Tensor, saved: Saved | None, request: Request) -> list[Tensor]:
    """As the operators pass them on: with the batch dimensions of A."""
    if saved is None:
        return []
    basis, values, spectral = saved.packed()
    # Compiled graphs outlive an upgrade in torch's caches, so a call that an earlier release could
    # make must keep the shapes that it had there.
    parts = 3 if request.lift else 2 if request.may_move_eigenvalues else 1
    values = values[..., : parts * basis.shape[-1]]
    return as_outputs(shaped(X, A) for X in (basis, values, spectral))


def _evaluate(A: Tensor, *options: Any) -> list[Tensor]:
    request = _request(options)
    with torch.no_grad(), lazy_conjugation():
        answer = _call.evaluate(A.detach(), request)
        return as_outputs(answer.results) + saved_tensors(A, answer.saved, request)


def _evaluate_shapes(A: Tensor, *options: Any) -> list[Tensor]:
    request = _request(options)
    answer = _call.zero_answer(A, request)
    saved = saved_tensors(A, answer.saved, request)
    return [*answer.results, *(X.new_zeros(X.shape) for X in saved)]


def _derivative_shape(A: Tensor, *arguments: Any) -> Tensor:
    return _zero_change(A, *arguments[5:7])


def _second_derivative_shape(A: Tensor, *arguments: Any) -> Tensor:
    return _zero_change(A, *arguments[2:4])


def _zero_change(A: Tensor, index: int, adjoint: bool) -> Tensor:  # noqa: FBT001
    is_square_factor = index == 1 and not adjoint
    return A.new_zeros(*A.shape[:-2], A.shape[-1 if is_square_factor else -2], A.shape[-1])


def _derivative(A: Tensor, *arguments: Any) -> Tensor:
    if not A.numel():
        return _derivative_shape(A, *arguments)
    result, basis, values, spectral, direction, index, adjoint, *options = arguments
    with torch.no_grad(), lazy_conjugation():
        saved = Saved.unpacked(
            as_stack(basis), values.reshape(-1, values.shape[-1]), spectral.reshape(-1)
        )
        tensors = A, result, saved, direction
        return _call.differentiate(*tensors, _request(options), index, adjoint=adjoint).detach()


def _second_derivative(A: Tensor, *arguments: Any) -> Tensor:
    if not A.numel():
        return _second_derivative_shape(A, *arguments)
    first, second, index, adjoint = arguments[:4]
    kinds = {"adjoint": adjoint, "of_damping": arguments[4:6]}
    with torch.no_grad(), lazy_conjugation():
        request = _request(arguments[6:])
        return _call.differentiate_twice(A, first, second, request, index, **kinds).detach()


def batched(operator: Any, info: Any, dims: Any, *arguments: Any) -> tuple[Any, Any]:
    """Leading dimensions already mean batch, so vmap's dimension just goes first."""

    def leading(argument: Any, dim: int | None) -> Any:
        if not isinstance(argument, Tensor):
            return argument
        if dim is None:
            return argument.expand(info.batch_size, *argument.shape)
        return argument.movedim(dim, 0)

    out = operator(*map(leading, arguments, dims))
    return out, 0 if isinstance(out, Tensor) else type(out)([0] * len(out))


def define(schema: str, kernel: Callable[..., Any], shapes: Callable[..., Any]) -> None:
    """An operator whose tensors all have the batch's dimensions first."""
    name = library.define(schema, tags=_WAITING)
    library.impl(name, kernel, "CompositeExplicitAutograd")
    torch.library.register_fake(f"matrl_fn::{name}", shapes, lib=library)
    rule = functools.partial(batched, getattr(torch.ops.matrl_fn, name))
    torch.library.register_vmap(f"matrl_fn::{name}", rule, lib=library)


define(f"evaluate(Tensor A, {schema_of_request()}) -> Tensor[]", _evaluate, _evaluate_shapes)
define(
    "derivative(Tensor A, Tensor result, Tensor basis, Tensor values, Tensor spectral, "
    f"Tensor direction, int index, bool adjoint, {schema_of_request()}) -> Tensor",
    _derivative,
    _derivative_shape,
)
define(
    "second_derivative(Tensor A, Tensor first, Tensor second, int index, bool adjoint, "
    f"bool first_of_damping, bool second_of_damping, {schema_of_request()}) -> Tensor",
    _second_derivative,
    _second_derivative_shape,
)
