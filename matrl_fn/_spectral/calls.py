"""`apply`, and the powers whose exponent or `rtol` is a tensor. Neither has schedules."""

# The compiler cannot trace the annotations of a nested function.
from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from matrl_fn._inputs import arguments
from matrl_fn._inputs.autocast import without_autocast
from matrl_fn._inputs.request import Request, request_for
from matrl_fn._spectral.assembly import Curve, Elementwise, assemble
from matrl_fn._spectral.eigensystem import Eigensystem, eigensystem_of
from matrl_fn._torch.autograd import is_transformed
from matrl_fn._torch.dtensor import is_dtensor
from matrl_schedules.backends.hermitian import diagonal
from matrl_schedules.functions import lookup
from matrl_schedules.torch_internals import is_plain

# These numbers stand for the tensors in a request. The exponent must be no root's or inverse's.
_PLACEHOLDERS = {"exponent": 1.5, "rtol": 0.0}
# Below this exponent, the difference of two powers cancels more digits than that of their bases.
_FLAT_BELOW = 0.25


def is_needed(options: dict[str, Any]) -> bool:
    return isinstance(options.get("rtol"), Tensor) or isinstance(options.get("exponent"), Tensor)


def tensors_of(options: dict[str, Any], A: Tensor) -> tuple[Tensor | None, Tensor | None]:
    """The exponent and `rtol` in the batch's shape, where they are tensors."""
    exponents, rtols = (
        arguments.for_each_member(each, options[each], A)
        if isinstance(options.get(each), Tensor)
        else None
        for each in ("exponent", "rtol")
    )
    return exponents, rtols


def without_tensors(options: dict[str, Any]) -> dict[str, Any]:
    return {
        name: _PLACEHOLDERS[name] if name in _PLACEHOLDERS and isinstance(value, Tensor) else value
        for name, value in options.items()
    }


class _Map(NamedTuple):
    """`varying` is `whole` less a constant for each member. Its differences keep more digits."""

    whole: Elementwise
    varying: Elementwise | None = None


def apply(A: Tensor, f: Elementwise, damping: float | Tensor, uplo: str | None) -> Tensor:
    request = request_for("apply", A, damping=damping)
    if not callable(f):
        raise TypeError(
            f"f must be a function of a tensor of eigenvalues, such as torch.abs, not {f!r}"
        )
    return _evaluate(A, request, uplo, None, None, lambda _: [_Map(lambda w: _checked(f(w), w))])[0]


def _checked(values: Any, w: Tensor) -> Tensor:
    if not isinstance(values, Tensor):
        raise TypeError(
            f"apply: f must return a tensor, not a {type(values).__name__}; write it in torch"
        )
    if values.is_complex():
        raise TypeError(
            "apply: f must return real numbers; apply its real and imaginary parts apart"
        )
    if values.shape != w.shape:
        raise ValueError(
            f"apply: f must map each eigenvalue to one number, but turned shape {tuple(w.shape)} "
            f"into {tuple(values.shape)}; for a sum over the eigenvalues, take the result's trace"
        )
    return values.to(w.dtype)


def powers(name: str, A: Tensor, uplo: str | None, options: dict[str, Any]) -> list[Tensor]:
    request = request_for(name, A, **without_tensors(options))
    exponents, rtols = tensors_of(options, A)

    # Not from the request's own properties, which the compiler of torch 2.6 cannot trace.
    own_powers = lookup(request.name, request.p, request.exponent).powers
    leaves_out = request.pseudo or options.get("rtol") is not None

    def functions(system: Eigensystem) -> list[_Map]:
        values = system.values
        columns = [values.new_full((), x) for x in own_powers]
        if exponents is not None:
            columns = [exponents.to(values).unsqueeze(-1)]
        maps = [_power(x, leaves_out=leaves_out) for x in columns]
        return [_Map(f, _less_constant(f, x, values)) for f, x in zip(maps, columns, strict=True)]

    return _evaluate(A, request, uplo, exponents, rtols, functions)


def _power(exponent: Tensor, *, leaves_out: bool) -> Elementwise:
    """A zero is left out, unless the power is whole and so smooth there."""
    keeps_zeros = (exponent >= 0) & (exponent.round() == exponent) & (not leaves_out)

    def power(w: Tensor) -> Tensor:
        is_left_out = (w == 0) & ~keeps_zeros
        # The base is replaced too, since autograd would multiply an infinity by zero.
        base = w.masked_fill(is_left_out, 1.0)
        # At an exponent of exactly 0, torch's own power loses its mixed second derivative.
        at_zero = (exponent * base.masked_fill((w == 0) | (exponent != 0), 1.0).abs().log()).exp()
        return torch.where(exponent == 0, at_zero, base.pow(exponent)).masked_fill(is_left_out, 0.0)

    return power


def _less_constant(power: Elementwise, exponent: Tensor, values: Tensor) -> Elementwise:
    """x^p - c^p = c^p expm1(p log(x / c)), where c is the member's least nonzero eigenvalue.

    At a small p, the values of x^p all lie near 1. Any other power is left as it is.
    """

    def varying(w: Tensor) -> Tensor:
        sizes = values.abs()
        most = sizes.amax(-1, keepdim=True).clamp(min=torch.finfo(sizes.dtype).tiny)
        least = torch.where(sizes > 0, sizes, most).amin(-1, keepdim=True)
        # For a negative p the constant is the largest value, and must not swamp the smallest.
        is_flat = (exponent.abs() < _FLAT_BELOW) & (exponent * (least / most).log() < 1)
        is_flat = is_flat & (least / most > torch.finfo(sizes.dtype).tiny)
        p, is_used = exponent * is_flat, is_flat & (w != 0)
        constant = (p * least.log()).exp()
        rise = constant * (p * (torch.where(is_used, w.abs(), least) / least).log()).expm1()
        return torch.where(is_used, rise, power(w) - constant * is_flat)

    return varying


def _evaluate(
    A: Tensor,
    request: Request,
    uplo: str | None,
    exponents: Tensor | None,
    rtols: Tensor | None,
    functions: Callable[[Eigensystem], list[_Map]],
) -> list[Tensor]:
    if is_dtensor(A):
        raise ValueError(
            "apply, and a tensor exponent or rtol, take no DTensor, since a gradient that ranks "
            "share needs communication. Pass A.to_local(), or call matrl_fn.distributed.spread."
        )
    A = A if uplo is None else arguments.from_triangle(A, uplo)
    tensors = [X for X in (A, request.dampings, exponents, rtols) if X is not None]
    plain = all(is_plain(X) and not is_transformed(X) for X in tensors)
    with without_autocast(A):
        system = eigensystem_of(A, request, exponents, rtols, plain=plain)
        if not A.numel():
            mapped = [f.whole(system.values) for f in functions(system)]
            return [A * values.unsqueeze(-1).to(A.dtype) for values in mapped]
        values = _settled(A, system, request, plain=plain)
        maps = functions(system)
        return [
            _assembled(A, system, values, f, plain=plain, spare=len(maps) == 1).to(A.dtype)
            for f in maps
        ]


def _assembled(
    A: Tensor, system: Eigensystem, values: Tensor, f: _Map, *, plain: bool, spare: bool
) -> Tensor:
    (rows, at, moved, lowest, dropped), (whole, varying) = system, f
    if varying is None:
        return assemble(A, rows, Curve(at, lambda t: whole(values + t)), plain=plain, spare=spare)

    def near(t: Tensor) -> Tensor:
        # An eigenvalue that was clamped or cut, or lifted to zero, stays there whatever A does.
        for held in (moved, lowest):
            t = t if held is None else t * (held == 0)
        return varying(values + t)

    mapped = whole(values)
    if dropped is not None:
        # A root's result keeps the rounding in its null space, which its gradient leaves out.
        mapped = torch.where(dropped == 0, mapped, whole(values + dropped).detach())
    curve = Curve(at if moved is None else at + moved, near, is_smooth=True)
    return assemble(A, rows, curve, mapped, plain=plain, spare=spare)


def _settled(A: Tensor, system: Eigensystem, request: Request, *, plain: bool) -> Tensor:
    """The eigenvalues that f is applied to, with the gradients of the damping and of the lift."""
    values = system.values
    if request.dampings is not None:
        values = values + (request.dampings - request.dampings.detach()).to(values).unsqueeze(-1)
    if request.lift and (shares := system.lowest) is not None:
        # The lowest eigenvalue is the trace of a function that keeps it alone.
        alone = Curve(system.values, lambda t: (system.values + t) * shares)
        lowest = diagonal(assemble(A, system.rows, alone, plain=plain)).real.sum(-1, keepdim=True)
        values = values - (lowest - lowest.detach()) * (shares == 0)
    return values
