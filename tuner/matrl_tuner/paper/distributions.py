"""The paper's random matrices, and two kinds that users bring. All are float64."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Generator, Tensor

FLOOR = 1e-3
_CIFAR_RECORD = 1 + 3 * 32 * 32


def _normal(generator: Generator, *shape: int) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=torch.float64)


def _symmetric_unit(generator: Generator, *shape: int) -> Tensor:
    return 2 * torch.rand(shape, generator=generator, dtype=torch.float64) - 1


def _floored(A: Tensor) -> Tensor:
    A.diagonal().add_(FLOOR)
    return A


def _away_from_zero(values: Tensor) -> Tensor:
    return values.where(values.abs() >= FLOOR, FLOOR)


def with_spectrum(values: Tensor, generator: Generator) -> Tensor:
    """Symmetric matrices with these eigenvalues, and eigenvectors drawn uniformly."""
    Q = torch.linalg.qr(_normal(generator, *values.shape, values.shape[-1])).Q
    A = (Q * values[..., None, :]) @ Q.mT
    return (A + A.mT) / 2


def wishart(n: int, generator: Generator) -> Tensor:
    X = _normal(generator, max(1, n // 4), n)
    return _floored(X.mT @ X / (3 * n))


def wishart_unif(n: int, generator: Generator) -> Tensor:
    X = 3**0.5 * _symmetric_unit(generator, max(1, n // 4), n)
    return _floored(X.mT @ X / (3 * n))


def uniform(n: int, generator: Generator) -> Tensor:
    return with_spectrum(_away_from_zero(_symmetric_unit(generator, n)), generator)


def quartic(n: int, generator: Generator) -> Tensor:
    """The Hessian of sum(z^4 - z^2) / 4 at a Gaussian point, which is diagonal."""
    values = _away_from_zero(3 * _normal(generator, n) ** 2 - 0.5)
    return torch.diag(values / values.norm())


def quartic_rotated(n: int, generator: Generator) -> Tensor:
    return with_spectrum(quartic(n, generator).diagonal(), generator)


def erdos_renyi(n: int, generator: Generator) -> Tensor:
    """The normalised Laplacian at edge probability 0.4. It is singular."""
    edges = (torch.rand(n, n, generator=generator) < 0.4).double().triu(1)
    edges = edges + edges.mT
    weights = edges.sum(0).clamp(min=1).rsqrt()
    return torch.eye(n, dtype=torch.float64) - edges * torch.outer(weights, weights)


def covariance(n: int, generator: Generator) -> Tensor:
    """Of 2n Gaussian samples."""
    X = _normal(generator, 2 * n, n)
    return _floored(X.mT @ X / (2 * n))


def gaussian(n: int, generator: Generator) -> Tensor:
    """A 4n x n matrix, for polar and orthogonalize."""
    return _normal(generator, 4 * n, n)


DISTRIBUTIONS: dict[str, Callable[[int, Generator], Tensor]] = {
    draw.__name__.replace("_", "-"): draw
    for draw in (
        wishart,
        wishart_unif,
        uniform,
        quartic,
        quartic_rotated,
        erdos_renyi,
        covariance,
        gaussian,
    )
}


def image_moments(rows: Tensor) -> Tensor:
    """The paper's recipe for flattened images: second moments of norm 1, plus a floor."""
    moments = rows.double().mT @ rows.double()
    return _floored(moments / moments.norm())


def read_cifar10(folder: Path) -> Tensor:
    """The training images of CIFAR-10's binary version, as rows of bytes."""
    paths = sorted(folder.glob("data_batch_*.bin")) or sorted(folder.glob("*/data_batch_*.bin"))
    if not paths:
        raise ValueError(
            f"{folder} has no data_batch_*.bin; download CIFAR-10's binary version "
            "(the Python version is a pickle, which could run code)"
        )
    batches = []
    for path in paths:
        raw = np.fromfile(path, dtype=np.uint8)
        if not raw.size or raw.size % _CIFAR_RECORD:
            raise ValueError(f"{path} is not a whole number of CIFAR-10 records; download it again")
        batches.append(raw.reshape(-1, _CIFAR_RECORD)[:, 1:])
    return torch.from_numpy(np.concatenate(batches))


def cifar10(folder: Path, generator: Generator, count: int = 8000) -> Tensor:
    images = read_cifar10(folder)
    return image_moments(images[torch.randperm(len(images), generator=generator)[:count]])
