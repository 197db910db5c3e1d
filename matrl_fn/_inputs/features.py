"""The units of a matrix's features. In a covariance, they are the variances on its diagonal."""

import torch
from torch import Tensor

from matrl_schedules.backends.hermitian import diagonal


def units(A: Tensor) -> Tensor:
    """For each feature, a size. Dividing by their roots on both sides leaves entries up to 1.

    That is the diagonal, if A is positive semidefinite. Any other matrix may have zeros there, so
    a row's other entries count too, each against the largest in its own column.
    """
    sizes = A.abs()
    largest = sizes.amax(-2, keepdim=True).clamp(min=torch.finfo(sizes.dtype).tiny)
    return torch.maximum(diagonal(sizes), (sizes / largest).mul_(sizes).amax(-1))


def spread(diagonals: Tensor, damping: float) -> float:
    """The greatest (max d + damping) / (min d + damping) of any member, for the nonzero sizes d on
    its diagonal. A host synchronisation.
    """
    sizes = diagonals.abs()
    least = torch.where(sizes > 0, sizes, torch.inf).amin(-1)
    return float(((sizes.amax(-1) + damping) / (least + damping)).nan_to_num(1.0, torch.inf).max())
