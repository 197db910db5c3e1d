"""Writes the schedules that ship with the library: python -m benchmarks.make_builtin [FUNCTION ...]

They are searched at stated prices, so that the files do not depend on a timing, and each is kept
only if it passes its check on a draw that it was not tuned on.
"""

import math
import sys
from dataclasses import replace
from pathlib import Path

import torch

from matrl_fn._plan import prepare_sample, request_for_sample
from matrl_fn._routing.decision import untuned_entry
from matrl_fn._routing.jobs import job_for
from matrl_fn._routing.report import title
from matrl_schedules import functions
from matrl_schedules.backends.kernels import Kernels
from matrl_schedules.checks.bounds import EXACT_UP_TO, PROBES
from matrl_schedules.runners.orthogonalize import RUNGS
from matrl_schedules.storage import builtin, format
from matrl_schedules.storage.entry import Entry, Key, shape_classes
from matrl_tuner import muon, problems
from matrl_tuner.costs import cost_model
from matrl_tuner.costs.timing import Clock
from matrl_tuner.driver import PASS_MARK
from matrl_tuner.job import Effort
from matrl_tuner.paper import distributions
from matrl_tuner.search import mcts, spectrum

ROOTS = [("sqrt", None), ("inv_sqrt", None), ("sqrt_and_inv_sqrt", None), ("inv_root", 4)]
# Shapes on which a schedule on torch's kernels gains clearly on a CPU.
SMALL_BATCHES = [(256, 8), (128, 12), (64, 20), (32, 32), (32, 52)]
# On a GPU, eigh has a fast batched kernel up to n = 32 only. A size serves up to twice itself.
ACCELERATOR_SHAPES = [(16, 48), (16, 96), (4, 192), (1, 384), (1, 768), (1, 1536)]
ANY_MACHINE = {"threads": 0, "torch": "any"}

# The paper's Table 1, for an RTX A6000 in float32 at n = 4096: a product takes 5.6 ms, and an
# inverse 5.05 times that. The rest is assumed: the card's listed 768 GB/s, 10 us to launch a kernel
# from Python, 30 us to wait for the device, and 1 us for each column that a factorisation takes.
SECONDS_A_MULTIPLICATION, INVERSE_IN_PRODUCTS = 5.6e-3 / 4096**3, 5.05
BYTES_A_SECOND, LAUNCH, SYNCHRONISATION, COLUMN = 768e9, 10e-6, 30e-6, 1e-6


def accelerator_prices(count, rows, n):
    product, sweep = count * n**3 * SECONDS_A_MULTIPLICATION, 12 * count * n * n / BYTES_A_SECOND
    inverse = INVERSE_IN_PRODUCTS * product + n * COLUMN
    probed = product if n <= EXACT_UP_TO else max(product * PROBES / n, sweep / 3)
    work = {
        "product": product,
        "symmetric": product,
        "gram": product * rows / n,
        "apply": product * rows / n,
        "inverse": inverse,
        "spd_inverse": inverse,
        "cholesky": inverse / 3,
        "pass": sweep,
        "probe": probed,
        "call": 8 * sweep + 30 * LAUNCH + 2 * SYNCHRONISATION,
    }
    return cost_model.CostModel({kind: seconds + LAUNCH for kind, seconds in work.items()}, n)


def covariances(generator, batch, n, samples_per_feature=2):
    X = torch.randn(batch, n, samples_per_feature * n, generator=generator, dtype=torch.float64)
    return X @ X.mT / X.shape[-1] + 1e-3 * torch.eye(n)


def cases():
    """(kind of device, function, p, dtype, how to draw)"""
    cpu, gpu, single = builtin.ON_TORCH, builtin.ON_ACCELERATOR, torch.float32
    for batch, n in SMALL_BATCHES:
        for fn, p in ROOTS:
            for dtype in (single, torch.float64)[: 2 if p is None and n <= 32 else 1]:
                yield cpu, fn, p, dtype, lambda g, batch=batch, n=n: covariances(g, batch, n)
    for n in (1024, 1720, 2900):
        yield cpu, "polar", None, single, lambda g, n=n: distributions.gaussian(n // 2, g)
        for fn, p in ROOTS[:2]:
            yield cpu, fn, p, single, lambda g, n=n: covariances(g, 1, n, 4)
    for batch, n in ACCELERATOR_SHAPES:
        yield gpu, "polar", None, single, lambda g, n=n: distributions.gaussian(n, g)
        for fn, p in ROOTS:
            yield gpu, fn, p, single, lambda g, batch=batch, n=n: covariances(g, batch, n)


def spectral_entry(device, fn, p, dtype, draw):
    generator = torch.Generator().manual_seed(0)
    sample, fresh = draw(generator).to(dtype), draw(generator).to(dtype)
    request = request_for_sample(fn, sample, {"p": p})
    prepared = prepare_sample(sample, request)
    untuned, n = untuned_entry(prepared, request), min(sample.shape[-2:])
    values = spectrum.eigenvalues(request.function, prepared.batch())
    # Nothing can widen a built-in schedule later, so it starts wider than a tuned one.
    widened = spectrum.widen(values, widenings=1)
    model, key = cost_model.nominal(n), untuned.key._replace(device=device, **ANY_MACHINE)
    kernels = Kernels.usual(n)
    if device == builtin.ON_ACCELERATOR:
        model, key = accelerator_prices(*untuned.shape), key._replace(batch_class=0)
        kernels = Kernels(executor="torch", tiled=False)
    elif fn == "polar":
        model = cost_model.CostModel({**model.prices, "gram": 2.6, "apply": 4.0}, n)
    job = job_for(untuned, prepare_sample(fresh, request), request)
    for caution in (1.5, 3.0, 5.0):
        env = problems.for_runs(request.function, widened, request.tol, model, dtype, caution)
        if best := mcts.search(env, 300).best:
            schedule = replace(env.schedule(best), kernels=kernels)
            if job.scheduled(schedule).max() <= PASS_MARK * request.tol:
                found = {"schedule": schedule, "envelope": widened.envelope}
                return replace(untuned, key=key, status="built-in", direct=False, **found)
    return None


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


def main(names):
    folder = Path(builtin.__file__).with_name("shipped")
    builtin.entries = lambda function: ()  # the last run's schedules must not compete in this one
    for name in names or functions.NAMES:
        own = (spectral_entry(*case) for case in cases() if case[1] == name)
        entries = list(muon_entries() if name == "orthogonalize" else filter(None, own))
        for entry in entries:
            steps = "; ".join(line.partition(" on ")[0] for line in entry.schedule.lines())
            accuracy = entry.key.tol or entry.key.quality
            print(title(entry), entry.key.device, accuracy, entry.schedule.precision, steps)
        if entries:
            (folder / f"{name}.json").write_text(format.dump_export(entries))


if __name__ == "__main__":
    main(sys.argv[1:])
