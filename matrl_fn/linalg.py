"""Functions of any square matrix, and torch.linalg's eigh and SVD.

Those two have torch's signatures, results, errors and gradients. They run on the native kernels
where those win, which is on batches of small matrices on a CPU, and are torch's own elsewhere.
The signs of the vectors may differ from torch's. A NumPy array gives NumPy arrays.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from matrl_fn._general import matrix_exp, matrix_log, matrix_power, matrix_sign, matrix_sqrt
from matrl_fn._inputs import arrays
from matrl_fn._inputs.arguments import Triangle
from matrl_fn._inputs.arrays import Matrices
from matrl_fn._torch import decompositions
from matrl_schedules.torch_internals import is_plain, is_transforming

__all__ = [
    "eigh",
    "eigvalsh",
    "matrix_exp",
    "matrix_log",
    "matrix_power",
    "matrix_sign",
    "matrix_sqrt",
    "svd",
    "svdvals",
]


def eigh(A: Tensor | arrays.Array, UPLO: Triangle = "L", *, out: Any = None) -> Any:
    """The eigenvalues, ascending, and the eigenvectors, as `torch.linalg.eigh` gives them.

    >>> eigh(torch.tensor([[2.0, 1.0], [1.0, 2.0]])).eigenvalues
    tensor([1., 3.])
    """
    if _stays(A, out):
        return torch.linalg.eigh(A, UPLO, out=out)
    return _moved("eigh", A, UPLO=UPLO)


def eigvalsh(A: Matrices, UPLO: Triangle = "L", *, out: Tensor | None = None) -> Matrices:
    """The eigenvalues alone, as `torch.linalg.eigvalsh` gives them.

    >>> eigvalsh(torch.tensor([[2.0, 1.0], [1.0, 2.0]]))
    tensor([1., 3.])
    """
    if _stays(A, out):
        return torch.linalg.eigvalsh(A, UPLO, out=out)
    return _moved("eigvalsh", A, UPLO=UPLO)


def svd(
    A: Tensor | arrays.Array,
    full_matrices: bool = True,  # noqa: FBT001, FBT002 (positional in torch)
    *,
    driver: str | None = None,
    out: Any = None,
) -> Any:
    """U, the singular values, descending, and Vh, as `torch.linalg.svd` gives them.

    >>> svd(torch.tensor([[3.0], [4.0]]), full_matrices=False).S
    tensor([5.])
    """
    if _stays(A, out, is_svd=True):
        return torch.linalg.svd(A, full_matrices, driver=driver, out=out)
    return _moved("svd", A, full_matrices=full_matrices, driver=driver)


def svdvals(A: Matrices, *, driver: str | None = None, out: Tensor | None = None) -> Matrices:
    """The singular values alone, as `torch.linalg.svdvals` gives them.

    >>> svdvals(torch.tensor([[3.0], [4.0]]))
    tensor([5.])
    """
    if _stays(A, out, is_svd=True):
        return torch.linalg.svdvals(A, driver=driver, out=out)
    return _moved("svdvals", A, driver=driver)


def _stays(A: Any, out: Any, *, is_svd: bool = False) -> bool:
    """Whether the call goes to torch just as it is."""
    if out is not None or not isinstance(A, Tensor):
        return out is not None or not isinstance(A, np.ndarray)
    if torch.compiler.is_compiling() or is_transforming():
        # The size of the batch may be hidden. A subclass knows only torch's own operators.
        return not A.is_cpu or type(A) not in (Tensor, torch.nn.Parameter)
    return decompositions.is_small(A, is_svd=is_svd) or not (A.is_cpu and is_plain(A))


def _moved(name: str, A: Any, **options: Any) -> Any:
    if isinstance(A, np.ndarray):
        found = _moved(name, arrays.as_tensor(A), **options)
        if isinstance(found, Tensor):
            return arrays.like(A, found)
        return type(found)([arrays.like(A, X) for X in found])
    if not torch.compiler.is_compiling():
        return decompositions.redirected(name, A, **options)
    from matrl_fn._torch import compiled

    found = compiled.decompose(name, A, **options)
    return found[0] if len(found) == 1 else decompositions.RETURN_TYPES[name](found)
