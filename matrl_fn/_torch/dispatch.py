"""Sends a call to the engine: straight, through autograd, or through the operators."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from matrl_fn import _call, _config
from matrl_fn._inputs import arguments
from matrl_fn._inputs.request import Request
from matrl_fn._torch import autograd
from matrl_fn._torch.dtensor import is_dtensor, local_part_like
from matrl_fn._torch.general import apply as apply_general
from matrl_schedules.torch_internals import is_plain


def call(A: Tensor, request: Request, uplo: str | None = None) -> Any:
    """A sequence of the function's results."""
    if type(A) is not Tensor and is_dtensor(A):
        return _on_whole_matrices(functools.partial(call, uplo=uplo), A, request)
    if uplo is not None:
        A = arguments.from_triangle(A, uplo)

    dampings = request.dampings
    grad = A.requires_grad or (dampings is not None and dampings.requires_grad)
    grad = grad and torch.is_grad_enabled()
    compiling = torch.compiler.is_compiling()
    transformed = compiling or autograd.is_transformed(A)
    if dampings is not None and not transformed:
        transformed = autograd.is_transformed(dampings)
    unwatched = not transformed and is_plain(A) and (dampings is None or is_plain(dampings))
    if unwatched and not grad:
        return _call.evaluate(A.detach() if A.requires_grad else A, request, is_plain=True).results
    if compiling:
        from matrl_fn._torch import compiled

        return compiled.apply(A, grad, *request)
    if grad or transformed:
        request = request.differentiable(grad=grad)
    if unwatched and request.keep:
        return autograd.apply_eagerly(A, request)
    return autograd.apply(A, request)


def general(A: Tensor, request: Request) -> Tensor:
    """The result of a function of general matrices."""
    if type(A) is not Tensor and is_dtensor(A):
        return _on_whole_matrices(lambda *own: [general(*own)], A, request)[0]
    if not torch.compiler.is_compiling():
        return apply_general(A, request.name, request.exponent, request.on_error)
    from matrl_fn._torch import compiled

    return compiled.general(A, request.name, request.exponent, request.on_error)


def _on_whole_matrices(
    on_local: Callable[[Tensor, Request], Any], A: Any, request: Request
) -> list[Tensor]:
    """A DTensor whose ranks each hold whole matrices needs no communication."""
    if not all(p.is_replicate() or (p.is_shard() and p.dim < A.ndim - 2) for p in A.placements):
        module = "matrl_fn.linalg" if request.function.family == "general" else "matrl_fn"
        raise ValueError(
            f"{request.name} needs whole matrices, but this DTensor's are split over ranks "
            f"({A.placements}), and the plain functions never communicate. Call "
            f"matrl_fn.distributed.spread({module}.{request.name}, A) on every rank."
        )
    if (dampings := request.dampings) is not None:
        request = request._replace(dampings=local_part_like(A, dampings))
    with _config.overriding(reproducible=True):
        results = on_local(A.to_local(), request)
    wrapped = []
    for X in results:
        whole = torch.empty(*A.shape[:-2], *X.shape[-2:], device="meta")
        layout = {"shape": whole.shape, "stride": whole.stride(), "run_check": False}
        wrapped.append(type(A).from_local(X, A.device_mesh, A.placements, **layout))
    return wrapped
