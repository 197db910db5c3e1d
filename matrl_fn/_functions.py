"""The public functions. docs/api.md has the arguments that they share."""

from typing import NamedTuple

from torch import Tensor

from matrl_fn import _arguments
from matrl_fn._call import call


class Polar(NamedTuple):
    U: Tensor
    H: Tensor


def sqrt(
    A: Tensor, *, tol: float | None = None, damping: float = 0.0, UPLO: str | None = None
) -> Tensor:
    """(A + damping I)^(1/2), for positive semidefinite A of shape (*, n, n).

    >>> sqrt(torch.tensor([[5.0, 4.0], [4.0, 5.0]]))
    tensor([[2.0000, 1.0000],
            [1.0000, 2.0000]])
    """
    return call("sqrt", A, tol, damping, False, UPLO)[0]


def inv_sqrt(
    A: Tensor,
    *,
    tol: float | None = None,
    damping: float = 0.0,
    pseudo: bool = False,
    UPLO: str | None = None,
) -> Tensor:
    """(A + damping I)^(-1/2). A singular A needs `damping`, or `pseudo` to skip its null space.

    >>> inv_sqrt(torch.diag(torch.tensor([4.0, 0.0])), pseudo=True).diagonal()
    tensor([0.5000, 0.0000])
    """
    return call("inv_sqrt", A, tol, damping, pseudo, UPLO)[0]


def sqrt_and_inv_sqrt(
    A: Tensor,
    *,
    tol: float | None = None,
    damping: float = 0.0,
    pseudo: bool = False,
    UPLO: str | None = None,
) -> tuple[Tensor, Tensor]:
    """`sqrt` and `inv_sqrt` from one run."""
    X, Z = call("sqrt_and_inv_sqrt", A, tol, damping, pseudo, UPLO)
    return X, Z


def root(
    A: Tensor, p: int, *, tol: float | None = None, damping: float = 0.0, UPLO: str | None = None
) -> Tensor:
    """(A + damping I)^(1/p), for any integer p >= 1. Schedules serve p = 2, 3 and 4.

    >>> root(torch.tensor([[27.0]]), 3)
    tensor([[3.]])
    """
    return call("root", A, tol, damping, False, UPLO, _arguments.order(p))[0]


def inv_root(
    A: Tensor,
    p: int,
    *,
    tol: float | None = None,
    damping: float = 0.0,
    pseudo: bool = False,
    UPLO: str | None = None,
) -> Tensor:
    """(A + damping I)^(-1/p), for any integer p >= 1. Schedules serve p = 2, 3 and 4."""
    return call("inv_root", A, tol, damping, pseudo, UPLO, _arguments.order(p))[0]


def inv(
    A: Tensor,
    *,
    tol: float | None = None,
    damping: float = 0.0,
    pseudo: bool = False,
    UPLO: str | None = None,
) -> Tensor:
    """(A + damping I)^-1, for symmetric or Hermitian A, definite or not."""
    return call("inv", A, tol, damping, pseudo, UPLO)[0]


def sign(A: Tensor, *, tol: float | None = None, UPLO: str | None = None) -> Tensor:
    """A with each eigenvalue replaced by -1, 0 or 1.

    >>> sign(torch.diag(torch.tensor([-3.0, 0.0, 0.5]))).diagonal()
    tensor([-1.,  0.,  1.])
    """
    return call("sign", A, tol, 0.0, False, UPLO)[0]


def polar(A: Tensor, *, tol: float | None = None) -> Polar:
    """A = U H for A of shape (*, m, n), as `scipy.linalg.polar` gives it.

    U is (*, m, n) with orthonormal columns, or rows if it is wide. H is (*, n, n) and positive
    semidefinite.

    >>> polar(torch.tensor([[3.0], [4.0]])).H
    tensor([[5.]])
    """
    U, H = call("polar", A, tol)
    return Polar(U, H)


def orthogonalize(G: Tensor, *, quality: float = 1.0) -> Tensor:
    """Muon's approximate polar factor of (*, m, n), with spectral norm at most 1.25.

    `quality` 1 matches or beats `torch.optim.Muon`'s five steps. Doubling it lifts singular values
    half as large and halves their distance from 1; halving it saves time.
    """
    return call("orthogonalize", G, _arguments.quality(quality))[0]
