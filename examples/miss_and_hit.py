"""A schedule's life: a miss, the search, the stored file, and then a hit on other matrices."""

import tempfile
from pathlib import Path

import torch

import matrl_fn
from examples.photographs import patches
from examples.whiten_photographs import DAMPING, by_eigh, ours, timed


def covariances(seed, count=16, side=8):
    """Each is of 1,000 colour patches."""
    groups = patches(1000 * count, side, seed).flatten(1).chunk(count)
    return torch.stack([rows.mT.cov() for rows in groups])


def call(A):
    """Prints what one call counted, and its time and error."""
    before = matrl_fn.stats()
    Z, seconds = timed(ours, A)
    counts = {name: count - before[name] for name, count in matrl_fn.stats().items()}
    print("counted:", ", ".join(name for name, count in counts.items() if count))
    print(f"matrl_fn  {seconds * 1e3:5.0f} ms, error {error(Z, A):.0e}")


def error(Z, A):
    exact = by_eigh(A.double())
    return float((torch.linalg.matrix_norm(Z - exact) / torch.linalg.matrix_norm(exact)).max())


def main():
    first, later = covariances(seed=0), covariances(seed=1)
    with tempfile.TemporaryDirectory() as empty, matrl_fn.config(cache_dir=empty):
        print("1. The cache is empty, so the first call misses, searches, and then answers.")
        call(first)

        print("\n2. What it found is stored, for every later process.")
        for path in Path(empty).glob("*.json"):
            print(f"{path.name}, {path.stat().st_size} bytes")
        print(matrl_fn.explain(matrl_fn.inv_sqrt, first, damping=DAMPING))

        print("\n3. Other matrices of that kind hit. Each result is checked.")
        call(later)
    Z, seconds = timed(by_eigh, later)
    print(f"eigh      {seconds * 1e3:5.0f} ms, error {error(Z, later):.0e}")


if __name__ == "__main__":
    main()
