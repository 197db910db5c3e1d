"""Speed-up, error and the first call's time: python -m benchmarks.speed_map [WORD]

WORD selects workloads by name; "largest" runs the n = 5043 case alone.
"""

import statistics
import sys

import matrl_fn
from benchmarks import common
from benchmarks.workloads import LARGEST, WORKLOADS, label
from tests import band


def measure(workload):
    first, A = workload.input(0), workload.input(1)
    cold = common.seconds(lambda: workload.call(workload.ours, first))
    before = matrl_fn.stats()
    times = common.race(
        {
            "direct": lambda: workload.call(workload.direct, A),
            "ours": lambda: workload.call(workload.ours, A),
        }
    )
    grown = {name: count - before[name] for name, count in matrl_fn.stats().items()}
    route = "schedule" if grown["scheduled"] > grown["direct"] else "direct"
    exact = workload.exact(A)
    with band.watching() as served:
        errors = [common.error(each(A), exact) for each in (workload.ours, workload.direct)]
    route = "band" if route == "direct" and any(served) else route
    return (
        workload.name,
        label(workload),
        route + ", fell back" * bool(grown["fallbacks"]),
        f"**{common.ratio(times['direct'], times['ours']):.1f}x**",
        f"{statistics.median(times['direct']) * 1e3:.4g}",
        f"{cold * 1e3:.0f}",
        *(f"{error:.0e}" if error else "-" for error in errors),
    )


def tabulate(name, workloads):
    columns = "input", "call", "route", "speed-up", "torch ms", "first call ms"
    with common.table(name, *columns, "error", "torch's error") as row:
        for workload in workloads:
            with common.empty_cache():
                row(*measure(workload))


def main(word=""):
    chosen = [LARGEST] if word == "largest" else [w for w in WORKLOADS if word in w.name]
    tabulate(not word and "single calls", chosen)


if __name__ == "__main__":
    main(*sys.argv[1:])
