"""The equations behind a scheduled result's derivative, solved by conjugate gradients.

With X positive definite and Z its inverse, K(Y) = Z Y X + X Y Z has the eigenvalues r + 1/r over
the ratios r of X's eigenvalues. All are at least 2, so a residual bounds the error with no
knowledge of the spectrum. Memory is a fixed number of matrices.
"""

import torch
from torch import Tensor

from matrl_schedules.hermitian import frobenius
from matrl_schedules.kernels import Kernels

MAX_ITERATIONS = 48


def _inner(left: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.vecdot(left.flatten(1), right.flatten(1)).real[:, None, None]


def solve(
    X: Tensor, Z: Tensor, rhs: Tensor, shift: float, parity: int, tol: float
) -> tuple[Tensor, Tensor]:
    """Y with shift Y + K(Y) = rhs, and which members are not yet within `tol` of it.

    `rhs` is overwritten. It is Hermitian for `parity` 1, and skew-Hermitian for -1.
    """
    kernels = Kernels.usual(X.shape[-1])
    Y, residual, direction = torch.zeros_like(rhs), rhs, rhs.clone()
    half, image = torch.empty_like(rhs), torch.empty_like(rhs)
    square = frobenius(residual).square()[:, None, None]
    # CG's iterates only grow in norm, so its first step bounds the solution's from below.
    enough: Tensor | None = None
    tiny = torch.finfo(square.dtype).tiny
    for _ in range(MAX_ITERATIONS):
        kernels.accumulate(image, Z, direction, 1.0, 0.0)
        kernels.accumulate(half, image, X, 1.0, 0.0).add_(direction, alpha=shift / 2)
        torch.add(half, half.mH, alpha=parity, out=image)
        step = square / _inner(direction, image).clamp(min=tiny)
        if enough is None:
            enough = square * (step * (tol * (shift + 2))).square()
        Y.addcmul_(direction, step)
        residual.addcmul_(image, step, value=-1)
        previous, square = square, frobenius(residual).square()[:, None, None]
        if not (square > enough).any():  # a host synchronisation
            break
        torch.addcmul(residual, direction, square / previous.clamp(min=tiny), out=direction)
    assert enough is not None
    return Y, ~(square <= enough).flatten()
