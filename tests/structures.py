"""Symmetric float64 matrices with structure that no random rotation of a spectrum has.

The long runs in benchmarks/ share this.
"""

import torch

from tests.promise import uniform


def _shuffled(A):
    order = torch.randperm(len(A))
    return A[order][:, order]


def _distances(n):
    index = torch.arange(n, dtype=torch.float64)
    return (index[:, None] - index).abs()


def path(n):
    return (_distances(n) == 1).double()


def graph(n):
    """The adjacency matrix of a path, a ring, a star, or a random graph, perhaps bipartite."""
    index, distances = torch.arange(n), _distances(n)
    random = torch.rand(n, n) < uniform(min(2 / n, 0.5), 0.6)
    kinds = [
        distances == 1,
        (distances == 1) | (distances == n - 1),
        (index == 0).expand(n, n),
        random,
        random & (distances % 2 == 1),
    ]
    edges = kinds[int(uniform(0, len(kinds)))].tril(-1).double()
    edges[1, 0] = 1
    return edges + edges.mT


def zero_diagonal(n):
    lower = torch.randn(n, n, dtype=torch.float64).tril(-1)
    return lower + lower.mT


def laplacian(n):
    weights = graph(n) * (zero_diagonal(n).abs() if uniform(0, 1) < 0.5 else 1)
    return weights.sum(1).diag() - weights


def second_difference(n):
    return 2 * torch.eye(n, dtype=torch.float64) - path(n)


def stencil(n):
    """Second or fourth differences on a line, or second differences on a grid."""
    line, side = second_difference(n), int(n**0.5) + 1
    edge, eye = second_difference(side), torch.eye(side, dtype=torch.float64)
    grid = (torch.kron(edge, eye) + torch.kron(eye, edge))[:n, :n]
    return [line, line @ line, grid][int(uniform(0, 3))]


def toeplitz(n):
    """An autoregression's covariance, or a Gaussian kernel with a nugget."""
    if uniform(0, 1) < 0.5:
        return (1 - 10 ** -uniform(0.1, 2)) ** _distances(n)
    kernel = (-((_distances(n) / uniform(0.5, 4)) ** 2)).exp()
    return kernel + 10 ** -uniform(1, 3) * torch.eye(n)


def low_rank(n):
    """Of features in unequal units."""
    X = torch.randn(n, int(uniform(1, n)), dtype=torch.float64) * 10 ** (-3 * torch.rand(n, 1) ** 4)
    return X @ X.mT


def outlying(n):
    """Centring each sample makes the features dependent, and then one is far larger."""
    X = torch.randn(3 * n, n, dtype=torch.float64)
    X -= X.mean(1, keepdim=True)
    X[:, int(uniform(0, n))] *= 10 ** uniform(0.5, 3)
    return X.mT @ X / len(X)


def blocks(n):
    if n < 4:
        return toeplitz(n)
    first, others = int(uniform(2, n - 1)), [graph, laplacian, stencil, toeplitz, low_rank]
    parts = (others[int(uniform(0, len(others)))](size) for size in (first, n - first))
    return torch.block_diag(*(part * 10 ** uniform(-1, 1) for part in parts))


KINDS = [graph, zero_diagonal, laplacian, stencil, toeplitz, low_rank, outlying, blocks]


def draw(kind, n, batch, dtype):
    """In double precision. Half are permuted, and complex ones get a phase for each feature."""
    A = torch.stack([_shuffled(kind(n)) if uniform(0, 1) < 0.5 else kind(n) for _ in range(batch)])
    if dtype.is_complex:
        phases = torch.randn(batch, n, 1, dtype=torch.complex128).sgn()
        A = phases * A * phases.mH
    return (A + A.mH) / 2
