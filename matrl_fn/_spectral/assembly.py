"""V diag(f(w)) V^H for a function that is written in torch, with derivatives that are right at
repeated eigenvalues.

Autograd never sees the decomposition. It differentiates f itself, which reaches the tensors that f
closes over, and the change with A comes from the divided differences of f.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from matrl_fn._eigenvalues.derivative import along
from matrl_fn._inputs.autocast import without_autocast
from matrl_fn._spectral.expansion import expansion
from matrl_fn._spectral.product import product, pulled_to_values
from matrl_fn._torch.autograd import is_transformed
from matrl_schedules.scalars import Table
from matrl_schedules.torch_internals import is_exporting, is_plain

Elementwise = Callable[[Tensor], Tensor]
_HASH_PRIME, _HASH_FACTOR = 2**31 - 1, 1_327_217_885


class Curve(NamedTuple):
    """A function near the eigenvalues `at`: `near(t)` is its value at `at + t`.

    If it `is_smooth`, its second derivative sharpens the slopes between near eigenvalues.
    """

    at: Tensor
    near: Elementwise
    is_smooth: bool = False


def assemble(
    A: Tensor,
    rows: Tensor,
    curve: Curve,
    mapped: Tensor | None = None,
    *,
    plain: bool,
    spare: bool = False,
) -> Tensor:
    """In the dtype of `rows`. The result has the eigenvalues `mapped`, if they are given.

    `plain` says that no transform is active, though a tensor of the curve's may have a tangent.
    Rows that are `spare` may be overwritten, where no gradient needs them.
    """
    zeros = curve.at.new_zeros(()).expand_as(curve.at)
    is_given, mapped = mapped is not None, curve.near(zeros) if mapped is None else mapped
    if is_exporting():
        return torch.ops.matrl_fn.exported_product(A, rows, mapped)
    plain = plain and not is_transformed(mapped)
    if plain and not (torch.is_grad_enabled() and (A.requires_grad or mapped.requires_grad)):
        return product(rows, mapped, spare=spare)
    zeros, first = zeros.contiguous(), _derivative(curve.near, plain=plain)
    values = curve.near(zeros) if is_given else mapped
    if not plain:
        known = curve.at, values, first(zeros), _derivative(first, plain=False)(zeros)
        if not torch.compiler.is_compiling():
            return expansion(A, rows, mapped, *known)
        from matrl_fn._spectral import compiled

        return compiled.expand(A, rows, mapped, *known)
    slopes = _checked_derivative(curve.near, zeros) if A.requires_grad else zeros
    return _Assemble.apply(A, mapped, values, slopes, rows, curve._replace(near=first))


def _finite(derivative: Tensor) -> Tensor:
    """As for a root at zero, a derivative that is infinite counts as 0."""
    return derivative.nan_to_num(0.0, 0.0, 0.0)


def _derivative(f: Elementwise, *, plain: bool) -> Elementwise:
    """torch.func is needed under a transform, but refuses some functions that autograd takes."""

    def derivative(t: Tensor) -> Tensor:
        if not plain:
            return _finite(torch.func.grad(lambda s: f(s).sum())(t))
        t = t if t.requires_grad else t.detach().requires_grad_()
        return _finite(_pulled(f(t), t, torch.ones_like(t)))

    return derivative


def _pulled(values: Tensor, t: Tensor, weights: Tensor) -> Tensor:
    if not values.requires_grad:
        return torch.zeros_like(t)
    return torch.autograd.grad(values, t, weights, create_graph=True, materialize_grads=True)[0]


def _probing_weights(like: Tensor) -> Tensor:
    """Signed powers of two, which scale without rounding.

    They have no pattern, so sharing along any dimension shows. They are hashed from each place, as
    (c k)^2 mod a prime, which leaves torch's random state alone.
    """
    places = torch.arange(1, like.numel() + 1, device=like.device).view_as(like)
    codes = (places * _HASH_FACTOR % _HASH_PRIME).square() % _HASH_PRIME
    return (codes % 11 - 5).to(like.dtype).exp2() * (codes % 2 * 2 - 1)


def _checked_derivative(f: Elementwise, zeros: Tensor) -> Tensor:
    """Weights on the values of an elementwise f come back on its derivatives unchanged."""
    t = zeros.clone().requires_grad_()
    weights = _probing_weights(t)
    values = f(t)
    first = _pulled(values, t, torch.ones_like(t))
    found, expected = _pulled(values, t, weights).detach(), weights * first.detach()
    # A host synchronisation. Only denormal numbers can round, and NaN passes.
    is_same = torch.equal(found, expected) or torch.allclose(
        _finite(found), _finite(expected), rtol=1e-3, atol=torch.finfo(t.dtype).tiny ** 0.5
    )
    if not is_same:
        raise ValueError(
            "apply: f must map each eigenvalue on its own, but its value at one depends on "
            "another, so the gradient would be wrong. Detach what they share, as in "
            "w.detach().amax(-1, keepdim=True)."
        )
    return _finite(first)


class _Assemble(torch.autograd.Function):
    """For plain reverse mode. Its curve is that of the function's derivative."""

    @staticmethod
    def forward(
        ctx: Any,
        A: Tensor,
        mapped: Tensor,
        values: Tensor,
        slopes: Tensor,
        rows: Tensor,
        curve: Curve,
    ) -> Tensor:
        ctx.save_for_backward(A, mapped, values, slopes, rows)
        ctx.curve = curve
        # Detached, since autograd forbids writing to a view that a Function returns.
        return product(rows, mapped).resolve_conj().detach()

    @staticmethod
    def backward(ctx: Any, G: Tensor) -> tuple[Tensor | None, ...]:
        *inputs, rows = ctx.saved_tensors
        needs = ctx.needs_input_grad
        with without_autocast(G):
            if torch.is_grad_enabled() or not is_plain(G) or is_transformed(G):
                return *_pull_through_expansion(inputs, needs, rows, ctx.curve, G), None, None
            A, _, values, slopes = inputs
            of_matrix = None
            if needs[0]:
                curvatures = _curvatures(ctx.curve).detach() if ctx.curve.is_smooth else None
                table = Table.of(ctx.curve.at, values, slopes, curvatures)
                of_matrix = along(rows, table.at, table, G).to(A.dtype)
            of_values = pulled_to_values(rows, G) if needs[1] else None
        return of_matrix, of_values, None, None, None, None


def _curvatures(first: Curve) -> Tensor:
    """The second derivative, from the curve of the first."""
    with torch.enable_grad():
        return _derivative(first.near, plain=True)(torch.zeros_like(first.at))


def _pull_through_expansion(
    inputs: list[Tensor], needs: tuple[bool, ...], rows: Tensor, curve: Curve, G: Tensor
) -> list[Tensor | None]:
    """The gradients, in a form that can be differentiated again."""
    with torch.enable_grad():
        # One tensor may fill two places, and autograd would then give each place their sum.
        A, mapped, values, slopes = apart = [X.view_as(X) for X in inputs]
        X = expansion(A, rows, mapped, curve.at, values, slopes, _curvatures(curve))
    wanted = [each for each, need in zip(apart, needs, strict=False) if need]
    found = iter(
        torch.autograd.grad(X, wanted, G, create_graph=torch.is_grad_enabled(), allow_unused=True)
    )
    return [next(found) if need else None for need in needs[: len(apart)]]
