"""The Fréchet (FID) distance, also with fewer samples than features.

S1 @ S2 is not symmetric, but has the eigenvalues of R @ S2 @ R with R = sqrt(S1), which is.
"""

import torch

import matrl_fn


def frechet_distance(first, second):
    """The squared distance between Gaussians fitted to two sets of rows."""
    # Each zero eigenvalue adds the root of a rounding error to the trace, so use float64.
    first, second = first.double(), second.double()
    S1, S2 = first.mT.cov(), second.mT.cov()
    R = matrl_fn.sqrt(S1)
    cross = matrl_fn.sqrt(R @ S2 @ R)
    return (first.mean(0) - second.mean(0)).square().sum() + (S1 + S2 - 2 * cross).trace()


if __name__ == "__main__":
    torch.manual_seed(0)
    print(f"{frechet_distance(torch.randn(50, 128), 1.5 * torch.randn(60, 128) + 0.2):.4f}")
