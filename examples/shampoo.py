"""A Shampoo step (Gupta, Koren and Singer): precondition by inverse fourth roots."""

import torch

import matrl_fn


def shampoo_direction(gradient, left, right, damping=1e-4):
    """Adds the gradient to the statistics `left` and `right`, in place."""
    left.addmm_(gradient, gradient.mT)
    right.addmm_(gradient.mT, gradient)
    # Rounding leaves negative eigenvalues in the statistics, which `lift` raises above zero.
    options = {"damping": damping, "lift": True, "tol": 1e-3}
    before, after = (matrl_fn.inv_root(S, 4, **options) for S in (left, right))
    return before @ gradient @ after


def main():
    """Solves a badly scaled least-squares problem."""
    generator = torch.Generator().manual_seed(0)
    inputs = torch.randn(512, 32, generator=generator) * torch.logspace(-1, 0, 32)
    targets = inputs @ torch.randn(32, 16, generator=generator)
    weights, left, right = torch.zeros(32, 16), torch.zeros(32, 32), torch.zeros(16, 16)
    losses = []
    for _ in range(100):
        residual = inputs @ weights - targets
        weights -= shampoo_direction(inputs.mT @ residual / len(inputs), left, right)
        losses.append(float(residual.square().mean()))
    print(f"loss {losses[0]:.3g} -> {losses[-1]:.3g}")
    return losses


if __name__ == "__main__":
    main()
