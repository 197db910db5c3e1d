"""Writes the schedules that ship with the library: python -m benchmarks.make_builtin [FUNCTION ...]

They are searched at stated prices, so that the files do not depend on a timing, and each is kept
only if it passes its check on a draw that it was not tuned on.
"""

import math
import re
import sys
from dataclasses import replace
from pathlib import Path

import torch

from matrl_fn._cache.decision import untuned_entry
from matrl_fn._cache.jobs import job_for
from matrl_fn._cache.report import title
from matrl_fn._methods.schedule import to_tolerance
from matrl_fn._methods.schedule.limits import max_condition
from matrl_fn._plan import prepare_sample, request_for_sample
from matrl_schedules import functions
from matrl_schedules.backends.kernels import Kernels
from matrl_schedules.checks.bounds import PROBES
from matrl_schedules.runners.orthogonalize import RUNGS
from matrl_schedules.storage import builtin, format
from matrl_schedules.storage.entry import ANY_SPECTRUM, Entry, Envelope, Key, shape_classes
from matrl_tuner import muon, problems, untimed
from matrl_tuner.costs import cost_model
from matrl_tuner.costs.timing import Clock
from matrl_tuner.driver import PASS_MARK
from matrl_tuner.job import Effort
from matrl_tuner.paper import distributions
from matrl_tuner.search import mcts, spectrum

ROOTS = [("sqrt", None), ("inv_sqrt", None), ("sqrt_and_inv_sqrt", None), ("inv_root", 4)]
# Shapes on which a schedule on torch's kernels gains clearly on a CPU.
SMALL_BATCHES = [(256, 8), (128, 12), (64, 20), (32, 32), (32, 52)]
# Each serves from a little below its size to 1.5 times it, and any larger batch.
ACCELERATOR_SHAPES = [(16, 96), (4, 192), (1, 384), (1, 768), (1, 1536)]
STABLE = [*ROOTS, ("root", 3), ("inv_root", 3), ("root", 4), ("sign", None), ("polar", None)]
ANY_MACHINE = {"threads": 0, "torch": "any"}

# The paper's Table 1, for an RTX A6000 at n = 4096: a product takes 5.6 ms in float32, and 45 times
# that in float64. The rest is assumed: 12 us to launch a kernel from Python, 1 us for each column
# that a Cholesky factor takes, and half of that for a triangular solve.
SECONDS_A_MULTIPLICATION, DOUBLE_COST = 5.6e-3 / 4096**3, 45
LAUNCH, COLUMN = 12e-6, 1e-6


def accelerator_prices(count, n):
    product = count * n**3 * SECONDS_A_MULTIPLICATION
    work = dict.fromkeys(["product", "gram", "apply"], product) | {
        "probe": product * PROBES / n,
        "check": DOUBLE_COST * product * PROBES / n,
        "cholesky": product / 4 + n * COLUMN,
        "another cholesky": product / 4,
        "divide": product / 2 + n * COLUMN / 2,
        "operation": LAUNCH,
    }
    return cost_model.CostModel({kind: max(seconds, LAUNCH) for kind, seconds in work.items()}, n)


def covariances(generator, batch, n, samples_per_feature=2):
    X = torch.randn(batch, n, samples_per_feature * n, generator=generator, dtype=torch.float64)
    return X @ X.mT / X.shape[-1] + 1e-3 * torch.eye(n)


def cases():
    """(function, p, dtype, how to draw), on a CPU."""
    single = torch.float32
    for batch, n in SMALL_BATCHES:
        for fn, p in ROOTS:
            for dtype in (single, torch.float64)[: 2 if p is None and n <= 32 else 1]:
                yield fn, p, dtype, lambda g, batch=batch, n=n: covariances(g, batch, n)
    for n in (1024, 1720, 2900):
        yield "polar", None, single, lambda g, n=n: distributions.gaussian(n // 2, g)
        for fn, p in ROOTS[:2]:
            yield fn, p, single, lambda g, n=n: covariances(g, 1, n, 4)


def spectral_entry(fn, p, dtype, draw):
    generator = torch.Generator().manual_seed(0)
    sample, fresh = draw(generator).to(dtype), draw(generator).to(dtype)
    request = request_for_sample(fn, sample, {"p": p})
    prepared = prepare_sample(sample, request)
    untuned, n = untuned_entry(prepared, request), min(sample.shape[-2:])
    values = spectrum.eigenvalues(request.function, prepared.batch())
    # Nothing can widen a built-in schedule later, so it starts wider than a tuned one.
    widened = spectrum.widen(values, widenings=1)
    model, key = cost_model.nominal(n), untuned.key._replace(device=builtin.ON_TORCH, **ANY_MACHINE)
    if fn == "polar":
        model = cost_model.CostModel({**model.prices, "gram": 2.6, "apply": 4.0}, n)
    job = job_for(untuned, prepare_sample(fresh, request), request)
    for caution in (1.5, 3.0, 5.0):
        env = problems.for_runs(request.function, widened, request.tol, model, dtype, caution)
        if best := mcts.search(env, 300).best:
            schedule = replace(env.schedule(best), kernels=Kernels.usual(n))
            if job.scheduled(schedule).max() <= PASS_MARK * request.tol:
                found = {"schedule": schedule, "envelope": widened.envelope}
                return replace(untuned, key=key, status="built-in", direct=False, **found)
    return None


def stable_entry(fn, p, dtype, count, n):
    """For an accelerator and any spectrum, since lookup mode cannot mend a schedule that fails."""
    generator = torch.Generator().manual_seed(0)
    values = torch.logspace(-4, 0, n, dtype=torch.float64).expand(count, n)
    sample = distributions.with_spectrum(values, generator).to(dtype)
    request = request_for_sample(fn, sample, {"p": p})
    prepared = prepare_sample(sample, request)
    untuned, function = untuned_entry(prepared, request), request.function
    key = untuned.key._replace(device=builtin.ON_ACCELERATOR, **ANY_MACHINE)
    # A square root's backward pass still leaves a gain, and a higher root's does not.
    key = key._replace(grad=function.p == 2 and n <= 768)
    top, limit = 1.05 * math.sqrt(2 * n), max_condition(request, dtype)
    low = top / limit if fn == "sign" else torch.finfo(dtype).eps * (1 if function.odd else 1 / 256)
    envelope = Envelope(low, top, indefinite=fn == "sign")
    schedule = untimed.stable(untuned, envelope, dtype, accelerator_prices(count, n))
    assert not to_tolerance.attempt([schedule], prepared, request).failed
    fingerprint = (0.0,) * len(untuned.fingerprint)
    found = {"schedule": schedule, "envelope": envelope, "radius": ANY_SPECTRUM}
    return Entry(key, untuned.shape, fingerprint, status="built-in", direct=False, **found)


def stable_entries(name):
    for fn, p in STABLE:
        for count, n in ACCELERATOR_SHAPES if fn == name else []:
            # From n = 1500 on, a higher root of any spectrum takes as many products as eigh does.
            if p is None or n < 1500:
                yield stable_entry(fn, p, torch.float32, count, n)


def muon_entries():
    """Prices are in products of squares, in the ladder's own precision."""
    on_torch = {"symmetric": 1.0, "gram": 1.0, "spd_inverse": 8.0}
    on_native = {"symmetric": 0.55, "gram": 0.55, "spd_inverse": 1.1}
    usual = [(1.0, 1), (1.0, 2), (1.0, 4), (0.5, 1), (0.5, 4)]
    every = [*usual, (4.0, 1), (16.0, 1)]
    for device, precision, prices, wanted in [
        (builtin.ON_TORCH, "bfloat16", on_torch, every),
        (builtin.ON_TORCH, "native", on_torch, every),
        (builtin.ON_NATIVE, "mixed", on_native, [(1.0, 1), (0.5, 1)]),
        (builtin.ON_NATIVE, "native", on_native, [(1.0, 1), (0.5, 1), (4.0, 1), (16.0, 1)]),
    ]:
        plain = {"grad": False, "reduced_matmul": False, "device": device, **ANY_MACHINE}
        for quality, aspect in wanted:
            shape = (1, 512 * aspect, 512)
            key = Key(
                "orthogonalize", 2, "float32", 0.0, *shape_classes(*shape), **plain, quality=quality
            )
            own = {"gram": prices["gram"] * aspect, "apply": aspect, "pass": 0.05}
            model, untuned = cost_model.CostModel(prices | own), Entry(key, shape, ())
            arguments = untuned, torch.empty(shape), model, Kernels(onednn=True), precision
            iterations = 600 if quality == 1 else 100
            ladder = muon.ladder(*arguments, Effort(math.inf), Clock(), iterations)
            if len(ladder.schedules) == len(RUNGS):
                yield replace(ladder, status="built-in")
    yield from bounded_entries()


def bounded_entries():
    plain = {"grad": False, "reduced_matmul": False, "device": builtin.ON_ACCELERATOR}
    for quality in (0.5, 1.0, 4.0, 16.0):
        shape, own = (1, 512, 512), {**plain, **ANY_MACHINE, "quality": quality}
        key = Key("orthogonalize", 2, "float32", 0.0, *shape_classes(*shape), **own)
        yield replace(muon.bounded_entry(Entry(key, shape, ())), status="built-in")


def main(names):
    folder = Path(builtin.__file__).with_name("shipped")
    builtin.entries = lambda function: ()  # the last run's schedules must not compete in this one
    for name in names or functions.NAMES:
        own = (spectral_entry(*case) for case in cases() if case[0] == name)
        entries = list(muon_entries() if name == "orthogonalize" else filter(None, own))
        entries += stable_entries(name)
        for entry in entries:
            steps = "; ".join(re.split(" on | by |,", line)[0] for line in entry.schedule.lines())
            accuracy = entry.key.tol or entry.key.quality
            print(title(entry), entry.key.device, accuracy, entry.schedule.precision, steps)
        if entries:
            (folder / f"{name}.json").write_text(format.dump_export(entries))


if __name__ == "__main__":
    main(sys.argv[1:])
