"""Imported only while compiling, because `allow_in_graph` loads the compiler.

Dynamo cannot trace a Function that has a `jvp`; the stages after it can.
"""

from typing import Any

import torch
from torch import Tensor

from matrl_fn._inputs.request import Request
from matrl_fn._torch import autograd


def _apply(A: Tensor, *options: Any) -> tuple[Tensor, ...]:
    """Takes whether a gradient is needed, and then the request's fields, which a graph can hold."""
    grad, *fields = options
    return autograd.apply(A, Request(*fields).differentiable(grad=grad))


apply = torch.compiler.allow_in_graph(_apply)
