"""V diag(values) V^H, and the operator that stands for it in an exported program.

torch.export cannot trace the derivative of a user's function. So such a program has gradients for
the values alone, and refuses one for the matrix.
"""

from typing import Any

import torch
from torch import Tensor

from matrl_fn._eigenvalues.assemble import functions_of
from matrl_fn._inputs.autocast import without_autocast
from matrl_fn._inputs.stacks import as_stack
from matrl_fn._torch import operators
from matrl_schedules.precision import times
from matrl_schedules.scalars import Scalar
from matrl_schedules.torch_internals import lazy_conjugation

_AS_THEY_ARE = (Scalar("power", 1.0),)


def product(rows: Tensor, values: Tensor, *, spare: bool = False) -> Tensor:
    """`rows` are the eigenvectors, which may be overwritten if they are `spare`."""
    listed = values.detach().reshape(-1, rows.shape[-1])
    return functions_of(listed, as_stack(rows), _AS_THEY_ARE, spare=spare)[0].view(rows.shape)


def pulled_to_values(rows: Tensor, G: Tensor) -> Tensor:
    """The gradient of the values, from that of their product."""
    return (times(rows.conj(), G) * rows).real.sum(-1)


def _kernel(A: Tensor, rows: Tensor, values: Tensor) -> Tensor:
    with torch.no_grad(), lazy_conjugation(), without_autocast(A):
        return operators.as_outputs([product(rows, values)])[0]


def _keep_rows(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
    ctx.save_for_backward(inputs[1])


def _backward(ctx: Any, G: Tensor) -> tuple[None, None, Tensor]:
    if ctx.needs_input_grad[0]:
        raise NotImplementedError(
            "In an exported program, apply and a tensor exponent or rtol have no gradient for the "
            "matrix. Train the module itself, or through torch.compile."
        )
    with without_autocast(G):
        return None, None, pulled_to_values(ctx.saved_tensors[0], G)


operators.define(
    "exported_product(Tensor A, Tensor rows, Tensor values) -> Tensor",
    _kernel,
    lambda A, rows, values: rows.new_zeros(rows.shape),
)
torch.library.register_autograd("matrl_fn::exported_product", _backward, setup_context=_keep_rows)
