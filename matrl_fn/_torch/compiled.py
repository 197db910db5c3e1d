"""Imported only while compiling, because `allow_in_graph` loads the compiler.

Dynamo cannot trace a Function that has a `jvp`; the stages after it can.
"""

from typing import Any

import torch
from torch import Tensor

from matrl_fn._inputs.request import Request
from matrl_fn._torch import autograd, decompositions
from matrl_fn._torch.general import apply as apply_general


def _constant(value: Any) -> Any:
    """The compiler makes a symbol of a number that has changed. Each needs a graph of its own."""
    if isinstance(value, torch.SymFloat):
        return float(value)
    return int(value) if isinstance(value, torch.SymInt) else value


def _apply(A: Tensor, *options: Any) -> tuple[Tensor, ...]:
    """Takes whether a gradient is needed, and then the request's fields, which a graph can hold."""
    grad, *fields = map(_constant, options)
    return autograd.apply(A, Request(*fields).differentiable(grad=grad))


apply = torch.compiler.allow_in_graph(_apply)


def _general(A: Tensor, *options: Any) -> Tensor:
    return apply_general(A, *map(_constant, options))


general = torch.compiler.allow_in_graph(_general)


def _decompose(name: str, A: Tensor, **options: Any) -> tuple[Tensor, ...]:
    found = decompositions.redirected(name, A, **options)
    return (found,) if isinstance(found, Tensor) else tuple(found)


decompose = torch.compiler.allow_in_graph(_decompose)
