"""One schedule, tuned on one Wishart draw, on fresh draws."""

import matrl_fn
from benchmarks import common, rivals
from benchmarks.workloads import named

CASES = [
    ("wishart", 512, 100),
    ("wishart-unif", 512, 100),
    ("wishart", 256, 50),
    ("wishart", 1024, 20),
]


def main():
    plan = matrl_fn.plan(
        "sqrt", named("wishart", 512, 0).float().to(common.DEVICE), schedule="best"
    )
    print(f"\n{plan}")
    with common.table(
        "generalisation", "distribution", "n", "draws", "fallbacks", "worst error"
    ) as row:
        for name, n, draws in CASES:
            before, worst = matrl_fn.stats()["fallbacks"], 0.0
            for seed in range(1, draws + 1):
                A = named(name, n, seed).float()
                X = plan(A.to(common.DEVICE))
                worst = max(worst, common.error(X, rivals.by_eigh(A.double(), 0.5)))
            row(name, n, draws, matrl_fn.stats()["fallbacks"] - before, f"{worst:.0e}")
