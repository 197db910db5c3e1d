"""Sends a checked call to the engine: straight, or through autograd and the operators."""

from typing import Any

import torch
from torch import Tensor

from matrl_fn import _arguments, _autograd, _config, _engine
from matrl_fn._dtensor import is_dtensor
from matrl_fn._operators import request_of
from matrl_schedules import native

_PLAIN = (Tensor, torch.nn.Parameter)


def call(
    name: str,
    A: Tensor,
    tol: float | None,
    damping: float = 0.0,
    pseudo: bool = False,
    uplo: str | None = None,
    p: int = 2,
    plan: str = "",
) -> Any:
    """A sequence of the function's results. `plan` is an entry in JSON, to use as it is."""
    _arguments.check_matrix(name, A)
    if name == "orthogonalize":
        assert tol is not None
    else:
        tol = _arguments.tolerance(tol, A.dtype)
    damping = _arguments.number("damping", damping, allow_zero=True)
    if type(A) not in _PLAIN and is_dtensor(A):
        return _on_whole_matrices(A, name, tol, damping, pseudo, uplo, p, plan)
    if uplo is not None:
        A = _arguments.from_triangle(A, uplo)

    grad = A.requires_grad and torch.is_grad_enabled()
    differentiable = name != "orthogonalize"
    if torch.compiler.is_compiling():
        from matrl_fn import _compiled

        apply, traced = _compiled.apply, True
    else:
        traced = _autograd.is_transforming()
        if not (grad or traced or type(A) not in _PLAIN or torch.jit.is_tracing()):
            request = request_of(name, p, tol, damping, pseudo, False, False, plan)
            return _engine.evaluate(A.detach() if A.requires_grad else A, request).results
        eager = differentiable and not traced and native.is_plain(A) and not A.is_meta and A.numel()
        apply = _autograd.apply_eagerly if eager else _autograd.apply
    keep = differentiable and (grad or traced)
    return apply(A, name, p, tol, damping, bool(pseudo), keep, keep and grad, plan)


def _on_whole_matrices(A: Any, name: str, *arguments: Any) -> list[Tensor]:
    """A DTensor whose ranks each hold whole matrices needs no communication."""
    if not all(p.is_replicate() or (p.is_shard() and p.dim < A.ndim - 2) for p in A.placements):
        raise ValueError(
            f"{name} needs whole matrices, but this DTensor's are split over ranks "
            f"({A.placements}), and the plain functions never communicate. Call "
            f"matrl_fn.distributed.spread(matrl_fn.{name}, A) on every rank."
        )
    with _config.overriding(reproducible=True):
        results = call(name, A.to_local(), *arguments)
    wrapped = []
    for X in results:
        whole = torch.empty(*A.shape[:-2], *X.shape[-2:], device="meta")
        layout = {"shape": whole.shape, "stride": whole.stride(), "run_check": False}
        wrapped.append(type(A).from_local(X, A.device_mesh, A.placements, **layout))
    return wrapped
