"""Other libraries, unchanged, with and without `accelerate()`: python -m benchmarks.libraries

It needs the `libraries` extra.
"""

import statistics
from importlib import metadata

import geoopt
import roma
import torch
from spd_learn.models import SPDNet

import matrl_fn
from benchmarks import common


def covariances(batch, n, dtype=torch.float32):
    rows = torch.randn(batch, 3 * n, n, dtype=dtype) * torch.logspace(0, -1, n, dtype=dtype)
    return rows.mT @ rows / (3 * n)


def train_spdnet():
    """The losses of 20 steps, on two classes that differ in one channel's variance."""
    data, labels = covariances(192, 30), torch.arange(192) % 2
    data[:, -1, -1] += 0.02 * labels

    def run():
        torch.manual_seed(0)
        net = SPDNet(input_type="cov", n_chans=30, subspacedim=20, n_outputs=2)
        adam, losses = torch.optim.Adam(net.parameters(), 1e-2), []
        for _ in range(20):
            adam.zero_grad()
            loss = torch.nn.functional.cross_entropy(net(data), labels)
            loss.backward()
            adam.step()
            losses.append(loss.detach())
        return torch.stack(losses)

    return run


def logmap():
    manifold, (x, y) = (
        geoopt.SymmetricPositiveDefinite(),
        covariances(1024, 16, torch.float64).chunk(2),
    )
    return lambda: manifold.logmap(x, y)


def procrustes(n):
    M = (torch.eye(n) + 0.1 * torch.randn(8192, n, n)).requires_grad_()
    upstream = torch.randn_like(M)

    def run():
        R = roma.special_procrustes(M)
        return torch.stack([R.detach(), *torch.autograd.grad(R, M, upstream)])

    return run


WORK = [
    ("spd_learn", "20 training steps of SPDNet, on 192 covariances of size 30", train_spdnet),
    ("geoopt", "`logmap` of 512 float64 SPD matrices of size 16", logmap),
    (
        "roma",
        "`special_procrustes` of 8,192 matrices of size 4, and backward",
        lambda: procrustes(4),
    ),
    ("roma", "the same at size 3, where it calls no decomposition", lambda: procrustes(3)),
]


def main():
    columns = "library", "work", "torch ms", "speed-up", "difference in the results"
    with common.table("libraries", *columns) as row:
        for library, words, prepare in WORK:
            torch.manual_seed(0)
            plain = prepare()
            accelerated = matrl_fn.accelerate()(plain)
            expected, found = plain(), accelerated()
            times = common.race({"torch": plain, "ours": accelerated}, budget=3)
            row(
                f"{library} {metadata.version(library)}",
                words,
                f"{statistics.median(times['torch']) * 1e3:.0f}",
                f"**{common.ratio(times['torch'], times['ours']):.1f}x**",
                f"{float((found - expected).norm() / expected.norm()):.0e}",
            )


if __name__ == "__main__":
    main()
