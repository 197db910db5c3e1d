"""The Fréchet (FID) distance between two sets of features, with fewer samples than features."""

import torch

import matrl_fn


def fid(first, second):
    """The squared distance between Gaussians fitted to two sets of rows."""
    return matrl_fn.frechet_distance(first.mean(0), first.mT.cov(), second.mean(0), second.mT.cov())


if __name__ == "__main__":
    torch.manual_seed(0)
    print(f"{fid(torch.randn(50, 128), 1.5 * torch.randn(60, 128) + 0.2):.4f}")
