"""Beside the matrix functions that torch 2.14 has of its own: python -m benchmarks.torch_peers"""

import sys

import torch

from benchmarks import speed_map, workloads
from benchmarks.workloads import Workload, case, named


class BesideTorchs(Workload):
    def direct(self, A):
        return torch.linalg.polar(A).U if self.fn == "polar" else torch.linalg.matrix_sqrth(A)


def gaussians(shape, seed):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def covariances(count, n, seed):
    return named("covariance", n, seed, batch=(count,))


CASES = [
    case("one covariance, n=8", "sqrt", covariances, 1, 8),
    case("1024 covariances, n=12", "sqrt", covariances, 1024, 12),
    case("300 covariances, n=30", "sqrt", covariances, 300, 30, backward=True),
    case("ReLU features, n=1000", "sqrt", workloads.relu_covariance, 1000),
    case("one Gaussian, 8x8", "polar", gaussians, (8, 8)),
    case("4096 Gaussians, 3x3", "polar", gaussians, (4096, 3, 3)),
    case("16 Gaussians, 64x64", "polar", gaussians, (16, 64, 64)),
    case("one Gaussian, 3000x750", "polar", gaussians, (3000, 750)),
]

if __name__ == "__main__":
    if not hasattr(torch.linalg, "matrix_sqrth"):
        sys.exit("this needs torch 2.14 or later: run `make bench-peers`")
    speed_map.tabulate("torch peers", [BesideTorchs(**vars(each)) for each in CASES])
