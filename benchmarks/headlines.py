"""Real matrices, beside torch, NumPy and JAX: python -m benchmarks.headlines [WORD]

A whole run also draws the README's picture. It needs the `bench` extra.
"""

import functools
import statistics
import sys
import time

import jax
import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from benchmarks import common, pretrained, speed_map, workloads
from benchmarks.workloads import case, label
from examples import riemannian
from examples.photographs import patches

# A library's idle threads spin for up to this long, and would slow the next library down.
REST_SECONDS = 0.2
TURN_SECONDS, TURNS = 0.1, 5
COLOURS = {"batched kernels": "C0", "schedule": "C1", "band": "C2", "torch": "C7"}
MARKERS = {"NumPy": "o", "JAX": "x"}


def colour_covariances(seed):
    pixels = patches(16384, 8, seed, workloads.OTHER_PHOTOGRAPHS).flatten(2)
    centred = pixels - pixels.mean(-1, keepdim=True)
    return centred @ centred.mT / pixels.shape[-1]


def texture_covariances(seed):
    return riemannian.region_covariances(riemannian.photograph(riemannian.TEXTURES[seed]))


SHAMPOO = {"p": 4, "damping": 1e-12}
WORKLOADS = [
    case("colours of photo patches, 16384 of n=3", "inv_sqrt", colour_covariances, damping=1e-4),
    case("texture regions, 1024 of n=5", "log", texture_covariances, dtype=torch.float64),
    case("attention heads, 36 of n=64", "inv_sqrt", pretrained.head_covariances, damping=1e-2),
    case("Shampoo's blocks, 144 of n=128", "inv_root", pretrained.shampoo_blocks, 128, **SHAMPOO),
    case("photo patches, n=48", "inv_sqrt", workloads.photo_covariance, 4, damping=0.1),
    case("photo patches, n=192", "inv_sqrt", workloads.photo_covariance, 8, damping=0.1),
    case("photo patches, n=1728", "inv_sqrt", workloads.photo_covariance, 24, damping=0.1),
    case("attention outputs, n=768", "inv_sqrt", *pretrained.ATTENTION),
    case("Shampoo's factor, n=768", "inv_root", pretrained.shampoo_factor, False, **SHAMPOO),
    case("hidden units, n=3072", "inv_sqrt", *pretrained.HIDDEN, damping=1e-2),
    case("a weight, 768x3072", "polar", pretrained.weight, "mlp.c_fc"),
]


def by_arrays(xp, workload, A):
    """The formulas of `Workload.direct`, in NumPy or in its twin in JAX."""
    if workload.fn == "polar":
        left, values, right = xp.linalg.svd(A, full_matrices=False)
        return left @ right, (right.mT * values[..., None, :]) @ right
    values, vectors = xp.linalg.eigh(A)
    if workload.power == "log":
        mapped = xp.log(values)
    else:
        mapped = (xp.maximum(values, 0) + workload.damping) ** workload.power
    return ((vectors * mapped[..., None, :]) @ vectors.mT,)


def contenders(workload, A):
    """Each takes its own kind of array, made beforehand. JAX's code is compiled."""
    array = A.cpu().numpy()
    on_jax = jax.numpy.asarray(array)
    compiled = jax.jit(functools.partial(by_arrays, jax.numpy, workload))
    return {
        "ours": lambda: workload.ours(A),
        "torch": lambda: workload.direct(A),
        "NumPy": lambda: by_arrays(np, workload, array)[0],
        "JAX": lambda: jax.block_until_ready(compiled(on_jax))[0],
    }


def turn(work):
    time.sleep(REST_SECONDS)
    return statistics.median(common.race({"": work}, TURN_SECONDS, rounds=1)[""])


def measure(workload):
    """What answered, the first call's time, and each contender's times and error."""
    first, A = workload.input(0), workload.input(1)
    cold = common.seconds(lambda: workload.ours(first))
    work, exact = contenders(workload, A), workload.exact(A)
    errors = {name: common.error(torch.from_dlpack(each()), exact) for name, each in work.items()}
    turns = [{name: turn(each) for name, each in work.items()} for _ in range(TURNS)]
    times = {name: [each[name] for each in turns] for name in work}
    return speed_map.answered_by(workload, A), cold, times, errors


def draw(bars):
    """A bar has its title, what answered, and the speed-up over each library."""
    figure = Figure(figsize=(11, 5.4), layout="constrained")
    axes = figure.subplots()
    for place, (_, answer, gains) in enumerate(bars):
        kind, gain = answer.partition(",")[0], gains["torch"]
        axes.barh(place, gain - 1, 0.6, 1, color=COLOURS[kind], label=f"{kind}, over torch")
        axes.text(1.01, place, f"{gain:.1f}x", transform=axes.get_yaxis_transform(), va="center")
    for name, marker in MARKERS.items():
        found = [gains[name] for *_, gains in bars]
        axes.plot(found, range(len(bars)), f"k{marker}", fillstyle="none", label=f"over {name}")
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", xlabel="times as fast as eigh or the SVD, warm, on two CPU cores")
    ticks = [1, 2, 3, 5, 10]
    axes.set_xticks(ticks, map(str, ticks))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set_yticks(range(len(bars)), [title for title, *_ in bars])
    axes.invert_yaxis()
    entries = dict(zip(*reversed(axes.get_legend_handles_labels()), strict=True))
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=len(entries))
    common.save(figure, "headlines.png")


def main(word=""):
    jax.config.update("jax_enable_x64", True)
    columns = "input", "call", "answered by", "over torch", "NumPy", "JAX", "torch ms"
    columns += "first call ms", "error", "torch's", "NumPy's", "JAX's"
    bars = []
    with common.table(not word and "headline matrices", *columns) as row:
        for workload in (each for each in WORKLOADS if word in each.name):
            with common.empty_cache():
                answer, cold, times, errors = measure(workload)
            ours = times.pop("ours")
            gains = {name: common.ratio(theirs, ours) for name, theirs in times.items()}
            row(
                workload.name,
                label(workload),
                answer,
                *(f"**{gain:.1f}x**" for gain in gains.values()),
                f"{statistics.median(times['torch']) * 1e3:.4g}",
                f"{cold * 1e3:.0f}",
                *(f"{error:.0e}" if error else "-" for error in errors.values()),
            )
            bars.append((f"{workload.name}: {label(workload)}", answer, gains))
    if not word:
        draw(bars)


if __name__ == "__main__":
    main(*sys.argv[1:])
