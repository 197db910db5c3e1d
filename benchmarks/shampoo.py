"""Whether Shampoo trains as well on stable schedules as on eigh: python -m benchmarks.shampoo

The roots run on the pretend accelerator, whose tuner is told that eigh and float64 are slow.
"""

import statistics

import torch
from sklearn.datasets import load_digits
from torch import nn

import matrl_fn
from benchmarks import common
from benchmarks.accelerator import SlowDouble
from tests import clock, truth

SEEDS, STEPS, BATCH, WIDTH = range(3), 200, 64, 128
# As Distributed Shampoo sets them. The roots are renewed every few steps.
DAMPING, STEPS_A_ROOT, DECAY = 1e-12, 5, 0.99
RATE, HELD_OUT = 0.3, 400


def held_out_loss(root, seed):
    """Of a network on 8x8 digits. Each step has Shampoo's direction, and the gradient's length."""
    torch.manual_seed(seed)
    pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
    order = torch.randperm(len(labels))
    pixels, labels = pixels[order].float() / 16, labels[order]
    layers = [nn.Linear(*size, bias=False) for size in [(64, WIDTH), (WIDTH, WIDTH), (WIDTH, 10)]]
    net = nn.Sequential(layers[0], nn.GELU(), layers[1], nn.GELU(), layers[2])
    factors, roots = {}, {}
    for step, rows in enumerate(torch.randint(HELD_OUT, len(labels), (STEPS, BATCH))):
        net.zero_grad()
        nn.functional.cross_entropy(net(pixels[rows]), labels[rows], label_smoothing=0.1).backward()
        for p in net.parameters():
            for side, G in enumerate((p.grad, p.grad.mT)):
                factors[p, side] = DECAY * factors.get((p, side), 0) + G @ G.mT
                if step % STEPS_A_ROOT == 0:
                    roots[p, side] = root(factors[p, side])
            direction = roots[p, 0] @ p.grad @ roots[p, 1]
            p.data -= RATE * (1 - step / STEPS) * direction * (p.grad.norm() / direction.norm())
    with torch.no_grad():
        return float(nn.functional.cross_entropy(net(pixels[:HELD_OUT]), labels[:HELD_OUT]))


def main():
    from tests.accelerator import pretend

    routes = {
        "torch's eigh": lambda S: truth.by_eigh(S, -0.25, DAMPING, lift=True),
        "`inv_root`": lambda S: matrl_fn.inv_root(
            S.to(pretend.DEVICE), 4, damping=DAMPING, lift=True
        ).cpu(),
    }
    with common.table("shampoo", "roots by", "scheduled", "held-out loss by seed", "mean") as row:
        for name, root in routes.items():
            with common.empty_cache(), clock.using(SlowDouble()), truth.counting() as grown:
                losses = [held_out_loss(root, seed) for seed in SEEDS]
            calls = grown["scheduled"] + grown["direct"]
            share = f"{grown['scheduled']} of {calls}" if calls else "-"
            row(
                name, share, ", ".join(f"{x:.3f}" for x in losses), f"{statistics.mean(losses):.3f}"
            )


if __name__ == "__main__":
    main()
