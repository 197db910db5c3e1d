"""Speed-up, error, tuning time and the cost model's accuracy: python -m benchmarks.speed_map [WORD]

WORD selects workloads by name; "largest" runs the n = 5043 case alone.
"""

import math
import statistics
import sys
from unittest import mock

import matrl_fn
from benchmarks import common
from benchmarks.workloads import LARGEST, WORKLOADS, label
from matrl_tuner import tuning


def measure(workload):
    """Prints a row, and returns predicted over measured time for the best finalist."""
    first, A, tunings, tune = workload.input(0), workload.input(1), [], tuning.tune
    with mock.patch.object(tuning, "tune", lambda job: tunings.append(tune(job)) or tunings[-1]):
        cold = common.seconds(lambda: workload.call(workload.ours, first))
    before = matrl_fn.stats()
    times = common.race(
        {
            "direct": lambda: workload.call(workload.direct, A),
            "ours": lambda: workload.call(workload.ours, A),
        }
    )
    scheduled, fallbacks = (matrl_fn.stats()[k] > before[k] for k in ("scheduled", "fallbacks"))
    direct, ours = (statistics.median(values) for values in times.values())
    exact, pays = workload.exact(A), direct > ours
    common.row(
        workload.name,
        label(workload),
        ("schedule" if scheduled else "direct") + ", fell back" * fallbacks,
        f"**{common.ratio(times['direct'], times['ours']):.2f}x**",
        f"{direct * 1e3:.4g}",
        *(f"{common.error(route(A), exact):.0e}" for route in (workload.ours, workload.direct)),
        f"{cold:.1f}",
        math.ceil((cold - ours) / (direct - ours)) if pays else "-",
    )
    entry = tunings[0].entries[0]
    chosen = [f for f in tunings[0].finalists if f.schedule == entry.schedule]
    if chosen and not workload.backward:
        return chosen[0].predicted_seconds / entry.schedule_seconds
    return None


def main(word=""):
    common.header(
        *("input", "call", "route", "speed-up", "direct ms", "error", "direct's error"),
        *("first call s", "calls to pay back"),
    )
    predictions = []
    for workload in [LARGEST] if word == "largest" else WORKLOADS:
        if word == "largest" or word in workload.name:
            with common.empty_cache():
                predictions.append(measure(workload))
    ratios = sorted(filter(None, predictions))
    if ratios:
        print(
            f"\npredicted over measured time: median {statistics.median(ratios):.2f}, range "
            f"{ratios[0]:.2f} to {ratios[-1]:.2f}; "
            f"{sum(abs(r - 1) <= 0.25 for r in ratios)} of {len(ratios)} within 25%"
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
