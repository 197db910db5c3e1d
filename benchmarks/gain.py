"""A picture of inv_sqrt over size and batch: python -m benchmarks.gain"""

import math

import torch
from matplotlib.colors import TwoSlopeNorm
from matplotlib.figure import Figure

import matrl_fn
from benchmarks import common, rivals
from matrl_tuner.paper.distributions import with_spectrum

SIZES, BATCHES = [4, 16, 32, 64, 128, 256, 512, 1024, 2048], [1, 16, 256, 4096]
CONDITIONS = {"easy: condition 10": 10.0, "hard: condition 100,000": 1e5}
# Larger cases take too long to draw and to decompose.
MOST_ENTRIES = 1 << 22
COLD_CALLS = 10


def draw(batch, n, condition, seed):
    """Eigenvalues spread evenly in their logarithm, so that deflation has no outliers to take."""
    generator = torch.Generator().manual_seed(seed)
    places = torch.rand(batch, n, generator=generator, dtype=torch.float64)
    places[:, 0], places[:, -1] = 0, 1
    return with_spectrum(condition**-places, generator).float().to(common.DEVICE)


def measure(batch, n, condition):
    """The speed-up over the first calls, from an empty cache, and then that on another draw."""
    first, other = (draw(batch, n, condition, seed) for seed in (0, 1))

    def race(A, seconds, rounds):
        work = {"torch": lambda: rivals.by_eigh(A, -0.5), "ours": lambda: matrl_fn.inv_sqrt(A)}
        return common.race(work, seconds, rounds).values()

    with common.empty_cache():
        theirs, ours = race(first, 0, COLD_CALLS)
        return sum(theirs) / sum(ours), common.ratio(*race(other, 1.5, 5))


def paint(axes, cells, title):
    logarithms = [[math.log2(cells.get((b, n), math.nan)) for n in SIZES] for b in BATCHES]
    axes.imshow(logarithms, "RdBu", TwoSlopeNorm(0, -3, 5.5), aspect="auto", origin="lower")
    for (batch, n), gain in cells.items():
        text = f"{gain:.0f}" if gain >= 9.95 else f"{gain:.1f}" if gain >= 0.095 else f"{gain:.2f}"
        colour = "white" if gain > 12 or gain < 0.25 else "black"
        axes.text(
            SIZES.index(n), BATCHES.index(batch), text, ha="center", va="center", color=colour
        )
    axes.set_xticks(range(len(SIZES)), map(str, SIZES))
    axes.set_yticks(range(len(BATCHES)), map(str, BATCHES))
    axes.set(title=title, xlabel="matrix size", ylabel="matrices in the batch")


def main():
    figure = Figure(figsize=(11, 6), layout="constrained")
    figure.suptitle("Times as fast as torch's eigh: inv_sqrt in float32, on two CPU cores")
    shapes = [(b, n) for b in BATCHES for n in SIZES if b * n * n <= MOST_ENTRIES]
    for (cold, warm), (name, condition) in zip(
        figure.subplots(2, 2).T[:, ::-1], CONDITIONS.items(), strict=True
    ):
        found = {shape: measure(*shape, condition) for shape in shapes}
        paint(warm, {shape: pair[1] for shape, pair in found.items()}, f"{name}; warm")
        title = f"{name}; first {COLD_CALLS} calls, cold"
        paint(cold, {shape: pair[0] for shape, pair in found.items()}, title)
    common.save(figure, "gain.png")


if __name__ == "__main__":
    main()
