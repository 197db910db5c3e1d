"""What people use instead, each written from its published description."""

import contextlib
import functools
from unittest import mock

import torch

from benchmarks import common


def by_eigh(A, power, damping=0.0):
    values, vectors = torch.linalg.eigh(A)
    if power in (0, "log", "exp"):
        mapped = getattr(values, power or "sign")()
    else:
        mapped = (values.clamp(min=0) + damping) ** power
    return (vectors * mapped.unsqueeze(-2)) @ vectors.mH


def by_svd(A):
    left, values, right = torch.linalg.svd(A, full_matrices=False)
    return left @ right, (right.mH * values.unsqueeze(-2)) @ right


def by_cholesky(A):
    return torch.cholesky_inverse(torch.linalg.cholesky(A))


def _eye(A):
    return torch.eye(A.shape[-1], dtype=A.dtype, device=A.device)


def newton_schulz(A, power, damping):
    """Higham's coupled iteration for power +-1/2. Yields a way to read each iterate."""
    A = A + damping * _eye(A)
    size = torch.linalg.matrix_norm(A, keepdim=True)
    X, Z = A / size, _eye(A).expand_as(A)
    while True:
        T = 1.5 * _eye(A) - 0.5 * Z @ X
        X, Z = X @ T, T @ Z
        yield lambda X=X, Z=Z: (X if power > 0 else Z) * size**power


def coupled_newton(A, power, damping):
    """Guo and Higham's iteration for power -1/p, which Shampoo uses."""
    A, p = A + damping * _eye(A), round(-1 / power)
    scale = (1 + p) / (2 * torch.linalg.matrix_norm(A, keepdim=True))
    Z, M = _eye(A) * scale ** (1 / p), A * scale
    while True:
        T = ((p + 1) * _eye(A) - M) / p
        Z, M = Z @ T, torch.linalg.matrix_power(T, p) @ M
        yield lambda Z=Z: Z


MUON = [(3.4445, -4.775, 2.0315)] * 5
# Amsel, Persson, Musco and Gower, "The Polar Express" (arXiv 2505.16932), with their safety factor.
POLAR_EXPRESS = [
    (a / 1.01, b / 1.01**3, c / 1.01**5)
    for a, b, c in [
        (8.28721, -23.59589, 17.30039),
        (4.10706, -2.94785, 0.54484),
        (3.94869, -2.90890, 0.55182),
        (3.31842, -2.48849, 0.51005),
        (2.30065, -1.66890, 0.41881),
    ]
]


@functools.cache
def muon_dtype():
    """Muon's steps are meant for bfloat16. Where that is only emulated, float32 is far faster."""
    X = torch.randn(256, 256, device=common.DEVICE)
    products = {Y.dtype: lambda Y=Y: Y @ Y for Y in (X.bfloat16(), X)}
    times = common.race(products, budget=0.2)
    return min(times, key=lambda dtype: min(times[dtype]))


def in_muon_dtype():
    """Inside it, torch's own Muon takes its steps in `muon_dtype`."""
    if muon_dtype() == torch.bfloat16:
        return contextlib.nullcontext()
    return mock.patch.object(torch.Tensor, "bfloat16", torch.Tensor.clone)


def _wide_and_scaled(G, margin):
    X = (G.mT if G.shape[0] > G.shape[1] else G).to(muon_dtype())
    return X / (margin * X.norm())


def quintic_steps(G, coefficients, margin=1.0):
    X = _wide_and_scaled(G, margin)
    for a, b, c in coefficients:
        R = X @ X.mT
        X = torch.addmm(X, torch.addmm(R, R, R, beta=b, alpha=c), X, beta=a)
    return X.mT if G.shape[0] > G.shape[1] else X


def gram_newton_schulz(G, safety=1.05):
    """Polar Express on the Gram matrix, restarted after two steps, with a wider safety factor."""
    X = _wide_and_scaled(G, 1.01)
    steps = [(a / safety, b / safety**3, c / safety**5) for a, b, c in POLAR_EXPRESS]
    for segment in (steps[:2], steps[2:]):
        R, Q = X @ X.mT, None
        for left, (a, b, c) in zip(range(len(segment), 0, -1), segment, strict=True):
            Z = torch.addmm(R, R, R, beta=b, alpha=c)
            Q = Z + a * _eye(Z) if Q is None else torch.addmm(Q, Q, Z, beta=a)
            if left > 1:
                RZ = torch.addmm(R, R, Z, beta=a)
                R = torch.addmm(RZ, Z, RZ, beta=a)
        X = Q @ X
    return X.mT if G.shape[0] > G.shape[1] else X
