"""The equations behind a scheduled result's derivative, solved by conjugate gradients.

With X positive definite and Z its inverse, K(Y) = Z Y X + X Y Z has the eigenvalues r + 1/r over
the ratios r of X's eigenvalues. All are at least 2, so a residual bounds the error with no
knowledge of the spectrum. Memory is a fixed number of matrices.
"""

import torch
from torch import Tensor

from matrl_schedules.backends.hermitian import frobenius
from matrl_schedules.backends.kernels import Kernels, by_rows


def solve(
    X: Tensor, Z: Tensor, rhs: Tensor, shift: float, parity: float, tol: float, iterations: float
) -> Tensor:
    """Y with shift Y + K(Y) = rhs, or NaN for a member that does not get within `tol` of it.

    `rhs` is overwritten. It is Hermitian for `parity` 1, and skew-Hermitian for -1.
    """
    kernels = Kernels.usual(X.shape[-1])
    residual, direction = rhs, rhs.clone()
    Y, half, image = torch.zeros_like(rhs), torch.empty_like(rhs), torch.empty_like(rhs)
    square = frobenius(residual).square_().view(-1, 1, 1)
    enough: Tensor | None = None
    real = not X.is_complex()  # then the faster layout of the right factor is free
    for _ in range(int(iterations)):
        kernels.accumulate(
            image, Z, direction.mT if real else direction, parity if real else 1.0, 0.0
        )
        kernels.accumulate(half, image, by_rows(X), 1.0, 0.0).add_(direction, alpha=shift / 2)
        torch.add(half, half.mH, alpha=parity, out=image)
        curvature = torch.mul(direction.conj(), image, out=half).real.sum((1, 2), keepdim=True)
        step = _quotient(square, curvature)
        if enough is None:
            # The iterates only grow in norm, so the first bounds the solution's from below.
            enough = square * (step * (tol * (shift + 2))).square()
        Y.addcmul_(direction, step)
        residual.addcmul_(image, step, value=-1)
        previous, square = square, frobenius(residual).square_().view(-1, 1, 1)
        if not (square > enough).any():  # a host synchronisation
            break
        torch.addcmul(residual, direction, _quotient(square, previous), out=direction)
    assert enough is not None
    return Y.masked_fill_(~(square <= enough), torch.nan)


def _quotient(top: Tensor, bottom: Tensor) -> Tensor:
    """0 for a member that is already exact, where this would be 0 / 0."""
    return (top / bottom).nan_to_num_(0.0, 0.0, 0.0)
