"""Muon on a small transformer, then orthogonalize on its momenta: python -m benchmarks.muon

The text is the help that ships with Python, read as bytes.
"""

import statistics
from pydoc_data.topics import topics

import torch
from matplotlib.figure import Figure
from torch import nn

import matrl_fn
from benchmarks import common, rivals
from benchmarks.common import DEVICE

CONTEXT, BATCH, STEPS, SEEDS = 64, 16, 200, 3
TEXT = torch.tensor(list("".join(topics.values()).encode()))
OPTIMIZERS = {"torch.optim.Muon": torch.optim.Muon, "matrl_fn.optim.Muon": matrl_fn.optim.Muon}
METHODS = {
    "torch's Muon": lambda G: rivals.quintic_steps(G, rivals.MUON),
    "Polar Express": lambda G: rivals.quintic_steps(G, rivals.POLAR_EXPRESS, 1.01),
    "Gram Newton-Schulz": rivals.gram_newton_schulz,
    "orthogonalize": matrl_fn.orthogonalize,
    "orthogonalize, quality 0.5": lambda G: matrl_fn.orthogonalize(G, quality=0.5),
}


class Transformer(nn.Module):
    def __init__(self, width, depth):
        super().__init__()
        self.tokens, self.places = nn.Embedding(256, width), nn.Embedding(CONTEXT, width)
        self.blocks = nn.ModuleList(
            nn.TransformerEncoderLayer(width, 4, 4 * width, 0.0, batch_first=True, norm_first=True)
            for _ in range(depth)
        )
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 256))

    def forward(self, text, count, generator):
        """The loss on `count` random windows."""
        starts = torch.randint(len(text) - CONTEXT - 1, (count, 1), generator=generator)
        windows = text[starts + torch.arange(CONTEXT + 1)].to(DEVICE)
        mask = nn.Transformer.generate_square_subsequent_mask(CONTEXT, DEVICE)
        hidden = self.tokens(windows[:, :-1]) + self.places.weight
        for block in self.blocks:
            hidden = block(hidden, mask, is_causal=True)
        return nn.functional.cross_entropy(self.head(hidden).mT, windows[:, 1:])


def train(kind, seed, width=128, depth=2, steps=STEPS):
    """The held-out loss every 20 steps, the time of each Muon step, and the optimizer."""
    torch.manual_seed(seed)
    model, split = Transformer(width, depth).to(DEVICE), len(TEXT) * 9 // 10
    matrices = [p for p in model.blocks.parameters() if p.ndim == 2]
    others = [p for p in model.parameters() if all(p is not q for q in matrices)]
    muon, adam = kind(matrices, lr=0.02), torch.optim.AdamW(others, 3e-3)
    generator, losses, times = torch.Generator().manual_seed(seed), [], []
    for step in range(1, steps + 1):
        model.zero_grad()
        model(TEXT[:split], BATCH, generator).backward()
        muon.param_groups[0]["lr"] = 0.02 * min(1, 2 * (1 - step / steps))
        times.append(common.seconds(muon.step))
        adam.step()
        if step % 20 == 0:
            with torch.no_grad():
                losses.append(float(model(TEXT[split:], 64, torch.Generator().manual_seed(0))))
    return losses, times, muon


def training():
    runs = {name: [] for name in OPTIMIZERS}
    for seed in range(SEEDS):
        for name, kind in OPTIMIZERS.items():
            runs[name].append(train(kind, seed))
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    with common.table(
        "muon loss", "optimizer", "held-out loss by seed", "mean", "ms a step", "first step s"
    ) as row:
        for colour, (name, results) in enumerate(runs.items()):
            for seed, (losses, _, _) in enumerate(results):
                axes.plot(
                    range(20, STEPS + 1, 20), losses, f"C{colour}", label=None if seed else name
                )
            finals = [losses[-1] for losses, _, _ in results]
            step = statistics.median(t for _, times, _ in results for t in times)
            cells = ", ".join(f"{loss:.3f}" for loss in finals), f"{statistics.mean(finals):.3f}"
            row(name, *cells, f"{step * 1e3:.1f}", f"{results[0][1][0]:.2f}")
    axes.set(xlabel="step", ylabel="held-out loss, nats a byte")
    axes.legend()
    common.save(figure, "muon.png")
    print("\n", matrl_fn.stats())


def comparison():
    optimizer = train(torch.optim.Muon, 0, width=512, depth=1, steps=30)[2]
    with common.table(
        "muon rivals", "momentum", "method", "speed-up", "distance", "descent", "spectral norm"
    ) as row:
        for state in optimizer.state.values():
            G = state["momentum_buffer"]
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
        training()
        comparison()
    print("\n", matrl_fn.stats())
