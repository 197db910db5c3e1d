"""Whole programs, with all tuning counted: python -m benchmarks.programs [WORD]

Each runs twice in new processes, first from an empty cache and then from the one that it left. It
makes every call both ways, by turns, and goes on with torch's answer.
"""

import itertools
import json
import os
import subprocess
import sys
import tempfile

import torch
from sklearn.datasets import load_digits
from torch import nn

import matrl_fn
from benchmarks import common, muon, rivals, workloads
from benchmarks.common import DEVICE
from examples import covariance_pooling, riemannian, transformer

CHECKED_EVERY = 25


class Meter:
    def __init__(self):
        self.seconds, self.errors, self.calls = [0.0, 0.0], [0.0, 0.0], 0

    def __call__(self, fn, A, *, unchanged=False, **options):
        """With `unchanged`, our side is torch's own code inside `accelerate()`."""
        workload = workloads.Workload("", fn, None, options, A.dtype, A.requires_grad)
        if not self.calls:
            workload.call(workload.direct, A.detach()[..., :2, :2])  # torch's own start-up
        exact = None if self.calls % CHECKED_EVERY else workload.exact(A.detach())
        self.calls += 1
        ours = matrl_fn.accelerate()(workload.direct) if unchanged else workload.ours
        for side, route in enumerate((workload.direct, ours)):
            results = []
            self.seconds[side] += common.seconds(
                lambda r=route, out=results: out.append(workload.call(r, A))
            )
            if exact is not None:
                self.errors[side] = max(self.errors[side], common.error(results[0], exact))
        return workload.direct(A)


def whitening(meter):
    """ZCA of photographs, fitted once: n = 2700"""
    meter("inv_sqrt", workloads.photo_covariance(30, 1).to(DEVICE), damping=0.1)


def pooling(meter, **options):
    """covariance pooling of digits, with backward passes: 300 steps of 128 roots, n = 24"""
    damping = covariance_pooling.DAMPING
    covariance_pooling.train(lambda A: meter("sqrt", A, damping=damping, **options))


def pooling_unchanged(meter):
    """the same on torch's eigh, inside `accelerate()`"""
    pooling(meter, unchanged=True)


def shampoo(meter, block=None):
    """Shampoo's whole factors: 120 steps, n = 96 to 288"""
    model = transformer.Transformer(96, 1).to(DEVICE)
    adam, factors = torch.optim.Adam(model.parameters(), 2e-3), {}
    attention = model.blocks[0].self_attn
    for _ in range(120):
        adam.zero_grad()
        model(transformer.TEXT, 4, torch.default_generator).backward()
        gradients = [attention.in_proj_weight.grad, attention.out_proj.weight.grad]
        if block:
            rows = [part for G in gradients for part in G.split(block)]
            gradients = [torch.stack([tile for part in rows for tile in part.split(block, 1)])]
        for index, G in enumerate([*gradients, *(G.mT for G in gradients)]):
            factors[index] = 0.98 * factors.get(index, 0) + G @ G.mT
            meter("inv_root", factors[index], p=4, damping=1e-10)
        adam.step()


def shampoo_in_blocks(meter):
    """Shampoo's factors in blocks: 120 steps, 36 blocks of 32"""
    shampoo(meter, block=32)


def digit_batches(steps, size):
    images, labels = (torch.tensor(each).to(DEVICE) for each in load_digits(return_X_y=True))
    for chosen in torch.randint(len(images), (steps, size)):
        yield images[chosen].float() / 16, labels[chosen]


def kfac(meter):
    """K-FAC on digits, against Cholesky inverses: 40 steps, n = 10 to 1024"""
    layers = [nn.Linear(*size, bias=False) for size in itertools.pairwise([64, 384, 1024, 10])]
    network, factors = nn.Sequential(*layers).to(DEVICE), {}
    for images, labels in digit_batches(40, 256):
        inputs, outputs = [], []
        for layer in network:
            inputs.append(outputs[-1].tanh() if outputs else images)
            outputs.append(layer(inputs[-1]))
        errors = torch.autograd.grad(nn.functional.cross_entropy(outputs[-1], labels), outputs)
        for layer, X, E in zip(network, inputs, errors, strict=True):
            X, inverses = X.detach(), []
            for side, rows in enumerate((E * len(E), X)):
                new = rows.mT @ rows / len(rows)
                factors[layer, side] = factors.get((layer, side), new).lerp(new, 0.05)
                inverses.append(meter("inv", factors[layer, side], damping=0.03))
            layer.weight.data -= 0.01 * inverses[0] @ (E.mT @ X) @ inverses[1]


def whitening_loss(meter):
    """a whitening loss on two views of digits, with backward passes: 40 steps, n = 768"""
    network = nn.Sequential(nn.Linear(64, 1024), nn.ReLU(), nn.Linear(1024, 768)).to(DEVICE)
    adam = torch.optim.Adam(network.parameters())
    for images, _ in digit_batches(40, 1024):
        views = network(images + 0.1 * torch.randn(2, *images.shape, device=DEVICE))
        whitened = views @ meter("inv_sqrt", views.flatten(0, 1).mT.cov(), damping=1e-4)
        adam.zero_grad()
        (whitened[0] - whitened[1]).square().mean().backward()
        adam.step()


def karcher_means(meter):
    """Riemannian means of textures, in float64: 40 steps on 1,024 covariances, n = 5"""
    for name in riemannian.TEXTURES:
        covariances = riemannian.region_covariances(riemannian.photograph(name)).to(DEVICE)
        mean = covariances.mean(0)
        for _ in range(10):
            root, inverse = meter("sqrt", mean), meter("inv_sqrt", mean)
            tangent = meter("log", inverse @ covariances @ inverse).mean(0)
            mean = root @ meter("exp", (tangent + tangent.mT) / 2) @ root


def muon_steps(meter):
    """Muon's steps for a transformer of width 192: 150 steps"""

    class Both(torch.optim.Muon):
        def __init__(self, params, lr):
            super().__init__(params, lr=lr)
            self.pairs = [(p, nn.Parameter(p.detach().clone())) for p in params]
            self.ours = matrl_fn.optim.Muon([twin for _, twin in self.pairs], lr=lr)

        def step(self):
            for p, twin in self.pairs:
                twin.grad = p.grad.clone()
            for side, step in enumerate((super().step, self.ours.step)):
                meter.seconds[side] += common.seconds(step)

    with rivals.in_muon_dtype():
        muon.train(lambda model: muon.two_optimizers(model, Both), 0, width=192, steps=150)


PROGRAMS = {
    each.__name__: each
    for each in (
        whitening,
        pooling,
        pooling_unchanged,
        shampoo,
        shampoo_in_blocks,
        kfac,
        whitening_loss,
        karcher_means,
        muon_steps,
    )
}


def run_here(name):
    torch.manual_seed(0)
    PROGRAMS[name](meter := Meter())
    print(json.dumps([meter.seconds, meter.errors, matrl_fn.stats()["tuned"]]))


def cold_and_warm(name):
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-m", "benchmarks.programs", "--here", name]
        environment = {**os.environ, "MATRL_FN_CACHE_DIR": cache}
        return [json.loads(subprocess.check_output(command, env=environment)) for _ in "12"]


def main(word=""):
    columns = "program", "torch s", "cold", "warm", "searches, cold", "error", "torch's error"
    with common.table(not word and "programs", *columns) as row:
        for name in (name for name in PROGRAMS if word in name):
            (cold, warm), title = cold_and_warm(name), PROGRAMS[name].__doc__
            gains = [f"**{theirs / ours:.1f}x**" for (theirs, ours), _, _ in (cold, warm)]
            errors = (f"{error:.0e}" if error else "-" for error in reversed(cold[1]))
            row(title, f"{cold[0][0]:.1f}", *gains, cold[2], *errors)


if __name__ == "__main__":
    run_here(sys.argv[2]) if sys.argv[1:2] == ["--here"] else main(*sys.argv[1:])
