"""torch.linalg's factorisations of stacks, with ways round what some devices lack."""

import torch
from torch import Tensor

from matrl_schedules.hardware import has_eigh

# After `torch.set_num_threads`, torch's batched LU on MKL fails or hangs from size 150 on.
_BATCHED_LU_UP_TO = 128
# CUDA's batched eigh fails on more than about twice this many members.
_MOST_MEMBERS = 1 << 14


def start_up(like: Tensor) -> None:
    """Has a device load its libraries for products and factors, which any route would need."""
    eye = torch.eye(2, dtype=like.dtype, device=like.device)[None]
    eigh(over_triangle(eye, eye @ eye))
    is_definite(eye).tolist()


def factorable(A: Tensor) -> Tensor:
    """A, or a copy on the CPU if its device has no Cholesky factor for it."""
    return A.cpu() if A.is_mps and A.is_complex() else A


def is_definite(A: Tensor) -> Tensor:
    """For each member. It does not synchronise, unless `factorable` must."""
    # The adjoint is the same matrix in LAPACK's layout, which saves a transposing copy.
    return (torch.linalg.cholesky_ex(factorable(A).mH).info == 0).to(A.device)


def over_triangle(R: Tensor, X: Tensor) -> Tensor:
    """R^-1 X, for an upper triangular R."""
    return torch.linalg.solve_triangular(factorable(R), factorable(X), upper=True).to(X.device)


def over_gram(R: Tensor, X: Tensor) -> Tensor:
    """(R^H R)^-1 X, for an upper triangular R."""
    half = torch.linalg.solve_triangular(factorable(R).mH, factorable(X), upper=False)
    return over_triangle(R, half).to(X.device)


def eigh(A: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues, and eigenvectors as columns."""
    if not has_eigh(A):
        values, vectors = torch.linalg.eigh(A.cpu())
        return values.to(A.device), vectors.to(A.device)
    if A.is_cpu or len(A) <= _MOST_MEMBERS:
        return torch.linalg.eigh(A)
    all_values, all_vectors = zip(*map(torch.linalg.eigh, A.split(_MOST_MEMBERS)), strict=True)
    return torch.cat(all_values), torch.cat(all_vectors)


def eigvalsh(A: Tensor) -> Tensor:
    """On the CPU."""
    parts = (A if has_eigh(A) else A.cpu()).split(_MOST_MEMBERS)
    return torch.cat([torch.linalg.eigvalsh(part).cpu() for part in parts])


def inverse(A: Tensor) -> Tensor:
    """In column order. A singular member's may hold anything."""
    return _inverse_ex(A)[0]


def inverse_or_nan(A: Tensor) -> Tensor:
    """In column order, with NaN on the diagonal of a singular member."""
    X, failed = _inverse_ex(A)
    X.diagonal(0, -2, -1).masked_fill_(failed[:, None] != 0, torch.nan)
    return X


def _inverse_ex(A: Tensor) -> tuple[Tensor, Tensor]:
    """As `torch.linalg.inv_ex`: the inverses in column order, and which failed."""
    if A.is_mps:  # which cannot solve with an LU factor in every release of torch
        X, failed = _inverse_ex(A.cpu())
        return X.to(A.device), failed.to(A.device)
    if _has_batched_lu(A):
        return torch.linalg.inv_ex(A)
    X, failed = A.new_empty(A.shape).mT, A.new_empty(len(A), dtype=torch.int32)
    for member in range(len(A)):
        X[member], failed[member] = torch.linalg.inv_ex(A[member])
    return X, failed


def determinant_sign(A: Tensor) -> Tensor:
    if A.is_mps:
        return determinant_sign(A.cpu()).to(A.device)
    parts = [A] if _has_batched_lu(A) else A.split(1)
    return torch.cat([torch.linalg.slogdet(part).sign for part in parts])


def _has_batched_lu(A: Tensor) -> bool:
    return len(A) == 1 or A.shape[-1] <= _BATCHED_LU_UP_TO or not A.is_cpu
