"""Memory, growth with the batch, and what is not arithmetic: python -m benchmarks.overheads"""

import itertools
import statistics
from unittest import mock

import torch
from torch.profiler import ProfilerActivity, profile

import matrl_fn
from benchmarks import common, rivals
from benchmarks.workloads import WORKLOADS, label, named
from matrl_fn._cache import decision
from matrl_fn._cache.fingerprint import fingerprint_of
from matrl_fn._inputs.prepared import Prepared
from matrl_fn._plan import request_for_sample
from matrl_schedules.backends import native
from matrl_schedules.checks import bounds
from matrl_schedules.runners import on_torch

LARGE = ("photo covariance, n=2028", "Wishart, n=1800")


class ShowingScratch:
    """The native module, with each kernel's scratch memory shown to the profiler as a tensor."""

    def __init__(self, module):
        self._module = module

    def __getattr__(self, name):
        if not callable(getattr(self._module, name)):
            return getattr(self._module, name)

        def kernel(*arguments):
            result = getattr(self._module, name)(*arguments)
            torch.empty(self._module.take_peak_scratch_bytes(), dtype=torch.uint8)
            return result

        return kernel


def peak_bytes(work):
    """Above what was held before: tensors, LAPACK's workspaces among them, and native scratch."""
    if common.DEVICE.type == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        work()
        return torch.cuda.max_memory_allocated() - before
    native.take_peak_scratch_bytes()
    with (
        mock.patch.object(native, "module", native.module and ShowingScratch(native.module)),
        profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler,
    ):
        work()
    events = [e for e in profiler.profiler.kineto_results.events() if e.name() == "[memory]"]
    changes = (e.nbytes() for e in sorted(events, key=lambda e: e.start_ns()))
    return max(itertools.accumulate(changes))


def checking_share(workload, A):
    """Of a warm call: the input's tests, the fingerprint and the check, with all that it needs."""
    request = request_for_sample(workload.fn, A, dict(workload.options))
    prepared = Prepared(A, request)
    schedules = decision.decide(prepared, request).schedules
    if not schedules:
        return "-"
    schedule, batch = schedules[0], prepared.batch()
    results = on_torch.compute(schedule, batch)

    def checking():
        fresh = Prepared(A, request)
        fingerprint_of(fresh, request)
        fresh.batch()
        for each in on_torch.checks_of(schedule, batch, list(results)):
            bounds.settle(each, request.tol)

    times = common.race({"checking": checking, "call": lambda: workload.ours(A)}, rounds=5)
    return f"{common.ratio(*times.values()):.0%}"


def large_case(workload):
    first, A = workload.input(0), workload.input(1)
    direct = peak_bytes(lambda: workload.direct(A))
    with common.empty_cache():
        cold, warm = (peak_bytes(lambda B=B: workload.ours(B)) for B in (first, A))
        share = checking_share(workload, A)
    return (workload.name, label(workload), f"{warm / direct:.2f}x", f"{cold / direct:.2f}x", share)


def growth():
    with common.table(
        "memory of batches", "batch of 30x30", "ms", "peak MB", "eigh's peak MB"
    ) as row:
        plan = matrl_fn.plan(
            "inv_sqrt", named("covariance", 30, 0, (3000,)).float().to(common.DEVICE)
        )
        inputs = {
            n: named("covariance", 30, 1, (n,)).float().to(common.DEVICE)
            for n in (300, 3000, 30000)
        }
        times = common.race({n: lambda A=A: plan(A) for n, A in inputs.items()}, rounds=7)
        for n, A in inputs.items():
            peaks = peak_bytes(lambda A=A: plan(A)), peak_bytes(lambda A=A: rivals.by_eigh(A, -0.5))
            row(n, f"{statistics.median(times[n]) * 1e3:.1f}", *(f"{p / 1e6:.1f}" for p in peaks))


def main():
    with common.table(
        "memory of large matrices",
        "input",
        "call",
        "warm peak / eigh's",
        "tuning peak / eigh's",
        "checking share",
    ) as row:
        for workload in WORKLOADS:
            if workload.name in LARGE:
                row(*large_case(workload))
    with common.empty_cache():
        growth()


if __name__ == "__main__":
    main()
