"""Trains a covariance-pooling network on scikit-learn's digits, beside its eigh twin."""

import tempfile
import time

import torch
from sklearn.datasets import load_digits
from torch import nn

import matrl_fn

CHANNELS, DAMPING = 24, 1e-2
COUNTS = "tuned", "scheduled", "direct", "fallbacks"


def ours(covariance):
    return matrl_fn.sqrt(covariance, damping=DAMPING)


def by_eigh(covariance):
    values, vectors = torch.linalg.eigh(covariance)
    return (vectors * (values.clamp(min=0) + DAMPING).sqrt()[:, None]) @ vectors.mT


class Network(nn.Module):
    def __init__(self, sqrt):
        super().__init__()
        self.sqrt = sqrt
        self.features = nn.Sequential(
            nn.Conv2d(1, 16, 3, padding=1),
            nn.ReLU(),
            nn.Conv2d(16, CHANNELS, 3, padding=1),
            nn.BatchNorm2d(CHANNELS, affine=False),
        )
        self.head = nn.Linear(CHANNELS**2, 10)

    def forward(self, images):
        features = self.features(images).flatten(2)
        features = features - features.mean(-1, keepdim=True)
        return self.head(self.sqrt(features @ features.mT / features.shape[-1]).flatten(1))


def train(sqrt, steps=300):
    """The accuracy on held-out digits."""
    torch.manual_seed(0)
    digits, order = load_digits(), torch.randperm(1797)
    images = torch.tensor(digits.images, dtype=torch.float32)[order, None] / 16
    labels = torch.tensor(digits.target)[order]
    network = Network(sqrt)
    optimizer = torch.optim.Adam(network.parameters(), 3e-3)
    for _ in range(steps):
        batch = torch.randint(1541, (128,))
        optimizer.zero_grad()
        nn.functional.cross_entropy(network(images[batch]), labels[batch]).backward()
        optimizer.step()
    with torch.no_grad():
        return float((network.eval()(images[1541:]).argmax(1) == labels[1541:]).float().mean())


def main():
    train(by_eigh, steps=3)  # so that no run pays for torch's own start-up
    print("| run | accuracy | seconds |", *(f"{name} |" for name in COUNTS))
    print("|---" * (3 + len(COUNTS)) + "|")
    with tempfile.TemporaryDirectory() as empty, matrl_fn.config(cache_dir=empty):
        for name, sqrt in [("eigh", by_eigh), ("cold", ours), ("eigh", by_eigh), ("warm", ours)]:
            before, start = matrl_fn.stats(), time.perf_counter()
            accuracy, seconds = train(sqrt), time.perf_counter() - start
            counts = [matrl_fn.stats()[k] - before[k] for k in COUNTS]
            print(f"| {name} | {accuracy:.3f} | {seconds:.1f} |", *(f"{c} |" for c in counts))
    print("\nOn a CPU, direct calls of this size are answered by the batched kernels.")


if __name__ == "__main__":
    main()
