"""Other libraries, unchanged, with and without `accelerate()`: python -m benchmarks.libraries

It needs the `libraries` extra.
"""

import statistics
from importlib import metadata

import geoopt
import gpytorch
import roma
import torch
import torch_kf
from e3nn import o3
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


def rotate_irreps():
    angles, irreps = [each.requires_grad_() for each in o3.rand_angles(2000)], o3.Irreps("1o + 2e")

    def run():
        D = irreps.D_from_angles(*angles)
        return torch.cat([D.detach().flatten(), *torch.autograd.grad(D.sin().sum(), angles)])

    return run


def fit_processes():
    """The losses of 10 steps."""
    x, batch = torch.rand(400, 20, 2), torch.Size([400])
    y = (5 * x).cos().sum(-1) + 0.1 * torch.randn(400, 20)

    class Process(gpytorch.models.ExactGP):
        def __init__(self):
            super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood(batch_shape=batch))
            self.kernel = gpytorch.kernels.RBFKernel(batch_shape=batch)

        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(0 * x[..., 0], self.kernel(x))

    def run():
        model, losses = Process(), []
        likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
        adam = torch.optim.Adam(model.parameters(), 0.1)
        for _ in range(10):
            adam.zero_grad()
            losses.append(-likelihood(model(x), y).mean())
            losses[-1].backward()
            adam.step()
        return torch.stack(losses).detach()

    return run


def track(count, steps):
    """Objects at a constant velocity in space, whose positions are measured."""
    motion = torch.eye(6) + torch.diag(torch.ones(3), 3)
    kalman = torch_kf.KalmanFilter(motion, torch.eye(3, 6), 0.01 * torch.eye(6), torch.eye(3))
    measures = torch.randn(steps, count, 3, 1).cumsum(0)
    start = torch_kf.GaussianState(torch.zeros(count, 6, 1), covariances(count, 6) + torch.eye(6))
    return lambda: kalman.rts_smooth(kalman.filter(start, measures, return_all=True)).mean


def tiny_gaussians():
    S, x = covariances(200, 3), torch.randn(3)
    normal = torch.distributions.MultivariateNormal
    return lambda: torch.stack([normal(0 * x, each).log_prob(x) for each in S])


WORK = [
    ("spd_learn", "20 training steps of SPDNet, on 192 covariances of size 30", train_spdnet),
    ("geoopt", "`logmap` of 512 float64 SPD matrices of size 16", logmap),
    (
        "roma",
        "`special_procrustes` of 8,192 matrices of size 4, and backward",
        lambda: procrustes(4),
    ),
    ("roma", "the same at size 3, where it calls no decomposition", lambda: procrustes(3)),
    ("e3nn", "2,000 Wigner matrices of degrees 1 and 2, and backward", rotate_irreps),
    ("gpytorch", "10 steps on 400 Gaussian processes of 20 points", fit_processes),
    ("torch_kf", "filters and smooths 2,000 tracks, for 20 steps", lambda: track(2000, 20)),
    ("torch_kf", "one track for 200 steps, in tiny single calls", lambda: track(1, 200)),
    ("torch", "200 single `MultivariateNormal`s of size 3", tiny_gaussians),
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
                f"**{common.ratio(times['torch'], times['ours']):.2f}x**",
                f"{float((found - expected).norm() / expected.norm()):.0e}",
            )


if __name__ == "__main__":
    main()
