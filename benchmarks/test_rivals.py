"""Every workload beside its rivals: python -m pytest benchmarks [-k WORD]"""

import itertools

import pytest
import scipy.linalg
import torch

import matrl_fn
from benchmarks import common, rivals
from benchmarks.workloads import WORKLOADS, label

ITERATIONS = {"newton_schulz": rivals.newton_schulz, "coupled_newton": rivals.coupled_newton}


def contenders(workload):
    yield from ("ours", "direct")
    if workload.backward or workload.power not in (0.5, -0.5, -0.25):
        return
    if workload.fn == "sqrt":
        yield "sqrtm"
    if abs(workload.power) == 0.5:
        yield "newton_schulz"
    if workload.power < 0:
        yield "coupled_newton"


def run_to_error(iteration, workload, A, exact, allowed):
    """The iteration, stopped where it first meets `allowed`, or else where it comes closest."""
    errors = []
    for read in itertools.islice(iteration(A, workload.power, workload.damping), 40):
        errors.append(common.error(read(), exact))
        if not allowed < errors[-1] <= 1.01 * min(errors):
            break
    steps = errors.index(min(errors))
    return lambda B: next(
        itertools.islice(iteration(B, workload.power, workload.damping), steps, None)
    )()


CASES = [
    pytest.param(w, name, id=f"{w.name}-{label(w)}-{name}")
    for w in WORKLOADS
    for name in contenders(w)
]


@pytest.mark.parametrize(("workload", "contender"), CASES)
def test_time(benchmark, workload, contender):
    if workload.dtype == torch.float64 and common.DEVICE.type == "mps":
        pytest.skip("MPS has no float64")
    A = workload.input(1)
    exact = workload.exact(A)
    tol = workload.options.get("tol", 1e-11 if workload.dtype == torch.float64 else 1e-5)
    allowed = max(tol, 4 * common.error(workload.direct(A), exact))
    if contender in ITERATIONS:
        route = run_to_error(ITERATIONS[contender], workload, A, exact, tol)
    elif contender == "sqrtm":
        route = lambda B: torch.from_numpy(scipy.linalg.sqrtm(B.cpu().numpy()).real)  # noqa: E731
    else:
        route = getattr(workload, contender)
    cold = common.seconds(lambda: workload.call(route, workload.input(0)))

    benchmark.group = f"{workload.name}: {label(workload)}"
    benchmark.pedantic(common.seconds, (lambda: workload.call(route, A),), rounds=3)
    error = common.error(route(A), exact)
    benchmark.extra_info.update(error=error, first_call=cold, stats=matrl_fn.stats())
    assert error <= allowed if contender == "ours" else error < 1
