"""The fixed Newton-Schulz steps of `torch.optim.Muon`, which are Keller Jordan's."""

import torch
from torch import Tensor

COEFFICIENTS, STEPS, EPS = (3.4445, -4.775, 2.0315), 5, 1e-7


def newton_schulz(
    stack: Tensor,
    coefficients: tuple[float, ...] = COEFFICIENTS,
    steps: int = STEPS,
    eps: float = EPS,
) -> Tensor:
    a, b, c = coefficients
    tall = stack.shape[-2] > stack.shape[-1]
    X = (stack.mT if tall else stack).bfloat16()
    X = X / torch.linalg.vector_norm(X, dim=(-2, -1), keepdim=True).clamp(min=eps)
    for _ in range(steps):
        gram = X @ X.mT
        X = torch.baddbmm(X, torch.baddbmm(gram, gram, gram, beta=b, alpha=c), X, beta=a)
    return X.mT if tall else X
