"""The public functions of any square matrix, which `linalg` offers."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from matrl_fn._inputs import arguments, arrays
from matrl_fn._inputs.arguments import OnError
from matrl_fn._inputs.arrays import Matrices
from matrl_fn._inputs.autocast import without_autocast
from matrl_fn._inputs.dtypes import TRAITS
from matrl_fn._inputs.request import Request
from matrl_fn._torch import dispatch


def matrix_exp(A: Matrices) -> Matrices:
    """The exponential of any square matrices, (*, n, n), as `torch.linalg.matrix_exp` gives it.

    A member that overflows holds inf or NaN, with no warning.

    >>> matrix_exp(torch.tensor([[0.0, 2.0], [0.0, 0.0]]))
    tensor([[1., 2.],
            [0., 1.]])
    """
    return _result("matrix_exp", A)


def matrix_log(A: Matrices, *, on_error: OnError = "raise") -> Matrices:
    """The principal logarithm, whose eigenvalues have imaginary parts in (-pi, pi].

    Args:
        A: any square matrices, (*, n, n). A real one gives a real result.
        on_error: with "nan", a member is NaN where it would raise.

    Raises:
        torch.linalg.LinAlgError: for a singular member, or a real one with a negative eigenvalue.

    >>> matrix_log(torch.tensor([[1.0, 2.0], [0.0, 1.0]]))
    tensor([[0., 2.],
            [0., 0.]])
    """
    return _result("matrix_log", A, on_error=on_error)


def matrix_sqrt(A: Matrices, *, on_error: OnError = "raise") -> Matrices:
    """The principal square root, whose eigenvalues have real parts of at least 0.

    It takes and raises what `matrix_log` does, but allows a zero eigenvalue that is not defective.

    >>> matrix_sqrt(torch.tensor([[4.0, 5.0], [0.0, 9.0]]))
    tensor([[2., 1.],
            [0., 3.]])
    """
    return _result("matrix_sqrt", A, on_error=on_error)


def matrix_sign(A: Matrices, *, on_error: OnError = "raise") -> Matrices:
    """Each eigenvalue replaced by the sign of its real part.

    Raises:
        torch.linalg.LinAlgError: for an eigenvalue on the imaginary axis, unless `on_error="nan"`.

    >>> matrix_sign(torch.tensor([[3.0, 4.0], [0.0, -1.0]]))
    tensor([[ 1.,  2.],
            [ 0., -1.]])
    """
    return _result("matrix_sign", A, on_error=on_error)


def matrix_power(A: Matrices, exponent: float, *, on_error: OnError = "raise") -> Matrices:
    """A to any real power. A whole one is `torch.linalg.matrix_power`'s.

    Any other is the principal one, and raises where `matrix_sqrt` does, or if it is negative where
    `matrix_log` does.

    >>> matrix_power(torch.tensor([[1.0, 3.0], [0.0, 1.0]]), 1 / 3)
    tensor([[1., 1.],
            [0., 1.]])
    """
    return _result("matrix_power", A, exponent, on_error)


FUNCTIONS = {
    fn.__name__: fn for fn in (matrix_exp, matrix_log, matrix_sqrt, matrix_sign, matrix_power)
}


def request_for(name: str, A: Tensor, exponent: float = 0.0, on_error: str = "raise") -> Request:
    """Checks a caller's arguments."""
    arguments.check_matrix(name, A, square=True)
    exponent = arguments.real_exponent(exponent)
    name, exponent = ("matrix_sqrt", 0.0) if exponent == 0.5 else (name, exponent)
    return Request(name, exponent=exponent, on_error=arguments.on_error(on_error))


def is_whole_power(request: Request) -> bool:
    return request.name == "matrix_power" and int(request.exponent) == request.exponent


def _result(name: str, A: Any, exponent: float = 0.0, on_error: str = "raise") -> Any:
    if isinstance(A, np.ndarray):
        return arrays.like(A, _result(name, arrays.as_matrices(name, A), exponent, on_error))
    request = request_for(name, A, exponent, on_error)
    return _whole_power(A, request) if is_whole_power(request) else dispatch.general(A, request)


def _whole_power(A: Tensor, request: Request) -> Tensor:
    base, exponent = A.to(TRAITS[A.dtype].work), int(request.exponent)
    with without_autocast(A):
        if exponent < 0 and not request.raises:
            inverse, failed = torch.linalg.inv_ex(base)
            base = inverse * torch.where(failed != 0, torch.nan, 1.0)[..., None, None]
            exponent = -exponent
        return torch.linalg.matrix_power(base, exponent).to(A.dtype)
