"""Covariances formed as users form them, each beside the same statistic in float64.

The long run in benchmarks/promise.py shares this.
"""

import torch

FEATURES = ["plain", "few samples", "constant", "duplicated", "one-hot", "dead", "mixed units"]
FORMULAS = ["two-pass", "one-pass", "running sums", "running average"]
# The unit of rounding in each way of doing the arithmetic.
ARITHMETIC = {"float32": 2.0**-23, "autocast": 2.0**-7, "bfloat16": 2.0**-7, "float16": 2.0**-10}
BATCHES = 8


def samples(features, n):
    """Rows of float32 data with a mean near its spread."""
    count = BATCHES * max(1, n // 16) if features == "few samples" else BATCHES * (n + 20)
    x = torch.randn(count, n) + 0.3 * torch.randn(count, 1) + 0.5
    if features == "constant":
        x[:, n // 2] = 0.1
    elif features == "duplicated":
        x[:, -1] = x[:, 0]
    elif features == "one-hot":
        kinds = min(n, 4)
        x[:, :kinds] = torch.eye(kinds)[torch.arange(count) % kinds]
    elif features == "dead":
        x = x.relu() * (torch.arange(n) % 3 > 0)
    elif features == "mixed units":
        x = x * torch.logspace(-2, 2, n)[torch.randperm(n)]
    return x


def statistic(x, formula):
    count = len(x)
    if formula == "two-pass":
        centred = x - x.mean(0)
        return centred.mT @ (centred / count)
    if formula == "one-pass":
        return x.mT @ (x / count) - torch.outer(x.mean(0), x.mean(0))
    parts = x.chunk(BATCHES)
    if formula == "running sums":
        mean = sum(part.sum(0) / count for part in parts)
        return sum(part.mT @ (part / count) for part in parts) - torch.outer(mean, mean)
    average = 0
    for part in parts:
        average = 0.8 * average + 0.2 * (part.mT @ (part / len(part)))
    return average


def formed(features, formula, arithmetic, n):
    """The matrix as the user has it, and as float64 arithmetic on the same data gives it."""
    x = samples(features, n)
    if arithmetic == "autocast":
        with torch.autocast("cpu", torch.bfloat16):
            A = statistic(x, formula).float()
    else:
        x = x.to(getattr(torch, arithmetic))
        A = statistic(x, formula)
    # Only one triangle counts, since low precision can round the two differently.
    A, exact = A.tril() + A.tril(-1).mT, statistic(x.double(), formula)
    return A, (exact + exact.mT) / 2
