"""Checks that need no values from the tensor, and so also run under torch.compile."""

import math
from fractions import Fraction
from numbers import Real
from typing import Any, Literal

import torch
from torch import Tensor

from matrl_fn._inputs.dtypes import TRAITS
from matrl_schedules import caller
from matrl_schedules.backends.hermitian import from_lower

OnError = Literal["raise", "nan"]
Triangle = Literal["L", "U"]
# The file format holds no larger integer.
_WHOLE_ORDERS_BELOW = 1 << 31


def check_matrix(name: str, A: Tensor, *, square: bool) -> None:
    if not isinstance(A, Tensor):
        kind = f"{type(A).__module__}.{type(A).__name__}".removeprefix("builtins.")
        holds_tensors = isinstance(A, list | tuple) and any(isinstance(X, Tensor) for X in A)
        remedy = "torch.stack(A)" if holds_tensors else "torch.as_tensor(A)"
        raise TypeError(f"{name} takes a torch.Tensor, not a {kind}; use {remedy}")
    if A.is_nested:
        raise TypeError(f"{name} takes a dense tensor, not a nested one; pass each of A.unbind()")
    if A.layout != torch.strided:
        raise TypeError(f"{name} takes a dense tensor, not a {A.layout} one; use A.to_dense()")
    if A.dtype not in TRAITS:
        raise TypeError(f"{name} takes a floating or complex tensor, not {A.dtype}; use A.float()")
    if A.ndim < 2:
        remedy = "torch.diag(A) for a vector of eigenvalues" if A.ndim else "A.reshape(1, 1)"
        raise ValueError(
            f"{name} takes matrices, with at least 2 dimensions, but got shape {tuple(A.shape)}; "
            f"use {remedy}"
        )
    if square and A.shape[-1] != A.shape[-2]:
        raise ValueError(
            f"{name} takes square matrices, (*, n, n), but got shape {tuple(A.shape)}; pass the "
            "covariance of data rows, or use polar or orthogonalize for a rectangle"
        )


def check_rotatable(A: Tensor) -> None:
    if A.is_complex() or A.shape[-1] != A.shape[-2]:
        raise ValueError(
            f"proper=True asks for a rotation, so it takes real square matrices, not {A.dtype} of "
            f"shape {tuple(A.shape)}; leave it out"
        )


def _real(name: str, value: object) -> float:
    if type(value) is not float and (isinstance(value, bool) or not isinstance(value, Real)):
        raise TypeError(f"{name} must be a Python number, not {value!r}; use float({name})")
    try:
        # The compiler of torch 2.6 cannot trace `float` of a fraction.
        return value.numerator / value.denominator if type(value) is Fraction else float(value)
    except OverflowError:
        return math.inf


def number(name: str, value: object, *, allow_zero: bool) -> float:
    result = _real(name, value)
    if not (0 < result < math.inf or (allow_zero and result == 0)):
        bound = "at least 0" if allow_zero else "above 0"
        raise ValueError(f"{name} must be finite and {bound}, not {value!r}")
    return result


def tolerance(tol: float | None, dtype: torch.dtype) -> float:
    if tol is None:
        return TRAITS[dtype].default_tol
    tol = number("tol", tol, allow_zero=False)
    if tol >= 1:
        raise ValueError(f"tol is a relative error, so it must be below 1, not {tol!r}")
    return tol


def rtol(value: float) -> float:
    value = number("rtol", value, allow_zero=True)
    if value >= 1:
        raise ValueError(f"rtol is a share of the largest eigenvalue, so below 1, not {value!r}")
    return value


def pseudo(value: object) -> bool:
    if type(value) is not bool and not torch.compiler.is_compiling() and value not in (0, 1, None):
        caller.warn(
            f"pseudo is True or False, so {value!r} is read as True. To leave out eigenvalues up "
            f"to that share of the largest, pass rtol={value!r}.",
            UserWarning,
        )
    return bool(value)


def quality(value: float) -> float:
    value = number("quality", value, allow_zero=False)
    if not 1 / 16 <= value <= 16:
        raise ValueError(f"quality must lie in [1/16, 16], not {value!r}; polar(A) is exact")
    return value


def damping(value: float | Tensor, A: Tensor) -> tuple[float, Tensor | None]:
    """One number, or else 0 and a tensor of the batch's shape, whose values are checked later."""
    if type(value) is float and not value:
        return 0.0, None
    if not isinstance(value, Tensor):
        value = number("damping", value, allow_zero=True)
        if not (value and torch.compiler.is_compiling()):
            return value, None
        # As an operator's argument a number is a constant, and each value would be compiled anew.
        value = torch.ones((), dtype=torch.float64, device="cpu") * value
    return 0.0, for_each_member("damping", value, A)


def for_each_member(name: str, value: Tensor, A: Tensor) -> Tensor:
    """An option's tensor, in the batch's shape."""
    if value.is_complex() or value.dtype == torch.bool or value.layout != torch.strided:
        raise TypeError(f"{name} must be a dense tensor of real numbers, not of {value.dtype}")
    batch = A.shape[:-2]
    value = value.reshape(()) if value.numel() == 1 else value
    shape, last = value.shape, range(-value.ndim, 0)
    if value.ndim > len(batch) or any(shape[i] != 1 and shape[i] != batch[i] for i in last):
        raise ValueError(
            f"{name} has one value for each matrix, so its shape must broadcast to the batch's, "
            f"{tuple(batch)}, but is {tuple(value.shape)}; leave out the matrix dimensions"
        )
    return value.expand(batch)


def real_exponent(value: object) -> float:
    result = _real("exponent", value)
    if not abs(result) < math.inf:
        raise ValueError(f"exponent must be finite, not {value!r}")
    return result


def order(name: str, p: object) -> dict[str, Any]:
    """The options of a request that stand for the order of `root` or `inv_root`."""
    result = _real("p", p)
    if not 1 <= result < math.inf:
        raise ValueError(f"p must be finite and at least 1, not {p}; power(A, x) takes any x")
    # Not `result % 1`, which the compiler takes to be 0 for any number that has changed.
    if int(result) == result and result < _WHOLE_ORDERS_BELOW:
        return {"p": int(result)}
    return {"p": 0, "exponent": (1 if name == "root" else -1) / result}


def from_triangle(A: Tensor, uplo: str) -> Tensor:
    """The Hermitian matrix that one triangle stands for."""
    if uplo not in ("L", "U"):
        raise ValueError(f"UPLO must be 'L', 'U' or None, not {uplo!r}")
    return from_lower(A if uplo == "L" else A.mH)


def on_error(value: Any) -> str:
    if type(value) is not str or value not in ("raise", "nan"):
        raise ValueError(f"on_error must be 'raise' or 'nan', not {value!r}")
    return value
