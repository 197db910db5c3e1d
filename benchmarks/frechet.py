"""frechet_distance beside the usual formulas: python -m benchmarks.frechet"""

import numpy as np
import scipy.linalg
import torch

import matrl_fn
from benchmarks import common

SIZE = 2048
# name: (samples, how fast the features' spectrum decays, whether a few are always zero)
SETS = {
    "10,000 samples": (10_000, 0, False),
    "10,000, condition 1e7": (10_000, 1, False),
    "10,000, dead features": (10_000, 1, True),
    "1,000 samples": (1_000, 0.5, False),
}


def by_eigvals(mean1, cov1, mean2, cov2):
    """The formula that torchmetrics uses."""
    cross = torch.linalg.eigvals(cov1 @ cov2).sqrt().real.sum()
    return (mean1 - mean2).square().sum() + cov1.trace() + cov2.trace() - 2 * cross


def by_sqrtm(mean1, cov1, mean2, cov2):
    cross = np.trace(scipy.linalg.sqrtm((cov1 @ cov2).numpy())).real
    return (mean1 - mean2).square().sum() + cov1.trace() + cov2.trace() - 2 * cross


def from_data(first, second):
    """From the samples' own triangular factors, which never squares them."""
    X, Y = (torch.linalg.qr(Z - Z.mean(0), "r").R / (len(Z) - 1) ** 0.5 for Z in (first, second))
    traces, cross = X.square().sum() + Y.square().sum(), torch.linalg.svdvals(X @ Y.mT).sum()
    return (first.mean(0) - second.mean(0)).square().sum() + traces - 2 * cross


def measure(count, decay, has_dead):
    rotation = torch.linalg.qr(torch.randn(SIZE, SIZE).double()).Q
    mixing = torch.arange(1, SIZE + 1).double()[:, None] ** -decay * rotation
    mixing[:, : 20 * has_dead] = 0
    sets = [scale * torch.randn(count, SIZE).double() @ mixing for scale in (1, 1.1)]
    moments = [X for rows in sets for X in (rows.mean(0), rows.mT.cov())]
    methods, found = [matrl_fn.frechet_distance, by_eigvals, by_sqrtm], {}
    work = {fn: lambda fn=fn: found.update({fn: fn(*moments)}) for fn in methods}
    ours, *others = common.race(work, budget=0, rounds=2).values()
    exact = from_data(*sets)
    errors = (f"{abs(found[fn] / exact - 1):.0e}" for fn in methods)
    ratios = (f"**{common.ratio(theirs, ours):.1f}x**" for theirs in others)
    return f"{min(ours):.2f}", *ratios, *errors


def main():
    torch.manual_seed(0)
    speeds, errors = ["over eigvals", "over sqrtm"], ["error", "eigvals' error", "sqrtm's error"]
    with common.empty_cache(), common.table("frechet", "sets", "s", *speeds, *errors) as row:
        for name, settings in SETS.items():
            row(name, *measure(*settings))


if __name__ == "__main__":
    main()
