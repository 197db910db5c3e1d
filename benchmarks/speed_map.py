"""Speed-up, error and the first call's time: python -m benchmarks.speed_map [WORD]

WORD selects workloads by name; "largest" runs the n = 5043 case alone.
"""

import statistics
import sys

import torch

import matrl_fn
from benchmarks import common
from benchmarks.workloads import LARGEST, WORKLOADS, label
from tests import band


def answered_by(workload, A):
    """Makes the call once more, and names what gave its result."""
    before = matrl_fn.stats()
    with band.watching() as served:
        workload.call(workload.ours, A)
    grown = {name: count - before[name] for name, count in matrl_fn.stats().items()}
    if grown["scheduled"]:
        return "schedule" + ", fell back" * bool(grown["fallbacks"])
    given = A.detach().requires_grad_(workload.backward)
    explanation = repr(matrl_fn.explain(workload.fn, given, **workload.options))
    is_native = any(f"kernels   native {name}" in explanation for name in ("eigh", "SVD"))
    return "band" if any(served) else "batched kernels" if is_native else "torch"


def measure(workload):
    first, A = workload.input(0), workload.input(1)
    # torch's first backward pass imports much of torch, which is no cost of ours.
    torch.ones(1, requires_grad=True).backward(torch.ones(1))
    cold = common.seconds(lambda: workload.call(workload.ours, first))
    times = common.race(
        {
            "direct": lambda: workload.call(workload.direct, A),
            "ours": lambda: workload.call(workload.ours, A),
        }
    )
    exact = workload.exact(A)
    errors = [common.error(each(A), exact) for each in (workload.ours, workload.direct)]
    return (
        workload.name,
        label(workload),
        answered_by(workload, A),
        f"**{common.ratio(times['direct'], times['ours']):.1f}x**",
        f"{statistics.median(times['direct']) * 1e3:.4g}",
        f"{cold * 1e3:.0f}",
        *(f"{error:.0e}" if error else "-" for error in errors),
    )


def tabulate(name, workloads):
    columns = "input", "call", "answered by", "speed-up", "torch ms", "first call ms"
    with common.table(name, *columns, "error", "torch's error") as row:
        for workload in workloads:
            with common.empty_cache():
                row(*measure(workload))


def main(word=""):
    chosen = [LARGEST] if word == "largest" else [w for w in WORKLOADS if word in w.name]
    tabulate(not word and "single calls", chosen)


if __name__ == "__main__":
    main(*sys.argv[1:])
