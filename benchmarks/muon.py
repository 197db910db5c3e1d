"""Muon on a small transformer, then orthogonalize on its momenta: python -m benchmarks.muon

Give `training`, `split_heads` or `comparison` to run that part alone.
"""

import statistics
import sys

import torch
from matplotlib.figure import Figure
from torch import nn

import matrl_fn
from benchmarks import common, rivals
from benchmarks.common import DEVICE
from examples import transformer
from examples.transformer import ADAMW_LR, MUON_LR

STEPS, SEEDS = 200, 3
SHAPES_COMPARED = (512, 512), (2048, 512)
METHODS = {
    "torch's Muon": lambda G: rivals.quintic_steps(G, rivals.MUON),
    "Polar Express": lambda G: rivals.quintic_steps(G, rivals.POLAR_EXPRESS, 1.01),
    "Gram Newton-Schulz": rivals.gram_newton_schulz,
    "orthogonalize": matrl_fn.orthogonalize,
    "orthogonalize, quality 0.5": lambda G: matrl_fn.orthogonalize(G, quality=0.5),
}


def two_optimizers(model, kind=torch.optim.Muon):
    fused, matrices, rest = ([p for _, p in each] for each in model.kinds_of_parameters())
    return [kind(fused + matrices, lr=MUON_LR), torch.optim.AdamW(rest, ADAMW_LR)]


OPTIMIZERS = {
    "torch's Muon and AdamW": two_optimizers,
    "one `Muon`, with QKV split": lambda model: [transformer.one_optimizer(model)],
}


def train(make, seed, width=128, depth=2, steps=STEPS):
    """The held-out loss every 20 steps, and the optimizers that `make` gives the model."""
    torch.manual_seed(seed)
    model = transformer.Transformer(width, depth).to(DEVICE)
    optimizers = make(model)
    return list(transformer.train(model, optimizers, steps, seed)), optimizers


def training():
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    with common.table("muon loss", "optimizer", "held-out loss by seed", "mean") as row:
        for colour, (name, make) in enumerate(OPTIMIZERS.items()):
            runs = [train(make, seed)[0] for seed in range(SEEDS)]
            for seed, losses in enumerate(runs):
                label = None if seed else name.replace("`", "")
                axes.plot(range(20, STEPS + 1, 20), losses, f"C{colour}", label=label)
            finals = [losses[-1] for losses in runs]
            row(name, ", ".join(f"{x:.3f}" for x in finals), f"{statistics.mean(finals):.3f}")
    axes.set(xlabel="step", ylabel="held-out loss, nats a byte")
    axes.legend()
    common.save(figure, "muon.png")


def split_heads():
    """torch's Muon has each head as a parameter."""
    columns = "two fused weights", "heads in each", "ms a step", "over torch's Muon"
    with common.table("muon heads", *columns) as row, rivals.in_muon_dtype():
        for width, heads in [(128, 12), (256, 12), (512, 24)]:
            fused = [nn.Parameter(torch.randn(3 * width, width, device=DEVICE)) for _ in range(2)]
            blocks = [nn.Parameter(X.clone()) for p in fused for X in p.detach().chunk(heads)]
            for p in fused + blocks:
                p.grad = torch.randn_like(p)
            ours = matrl_fn.optim.Muon([{"params": fused, "num_heads": heads}])
            theirs = torch.optim.Muon(blocks)
            times = common.race({"torch": theirs.step, "ours": ours.step}, 3)
            milliseconds = f"{statistics.median(times['ours']) * 1e3:.1f}"
            row(
                f"{3 * width}x{width}", heads, milliseconds, f"{common.ratio(*times.values()):.1f}x"
            )


def comparison():
    with rivals.in_muon_dtype():
        optimizer = train(two_optimizers, 0, width=512, depth=1, steps=30)[1][0]
    with common.table(
        "muon rivals", "momentum", "method", "speed-up", "distance", "descent", "spectral norm"
    ) as row:
        for state in optimizer.state.values():
            if (G := state["momentum_buffer"]).shape not in SHAPES_COMPARED:
                continue
            results = {name: method(G).cpu().double() for name, method in METHODS.items()}
            times = common.race({name: lambda m=m, G=G: m(G) for name, m in METHODS.items()}, 3)
            G = G.cpu().double()
            U, H = rivals.by_svd(G)
            for name, X in results.items():
                top = float(torch.linalg.matrix_norm(X, 2))
                figures = common.error(X, U), float((X * G).sum() / H.trace()) / top, top
                speedup = f"{common.ratio(times[next(iter(METHODS))], times[name]):.2f}x"
                row("x".join(map(str, G.shape)), name, speedup, *(f"{x:.3f}" for x in figures))


if __name__ == "__main__":
    with common.empty_cache():
        for part in (training, split_heads, comparison):
            if part.__name__ in sys.argv or not sys.argv[1:]:
                part()
    print("\n", matrl_fn.stats())
