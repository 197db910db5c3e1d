"""Writes the schedules that ship with the library: python -m benchmarks.make_builtin

They are searched at nominal prices, so that the file does not depend on a timing, and each is
kept only if it passes its check on a draw that it was not tuned on.
"""

from dataclasses import replace
from pathlib import Path

import torch

from matrl_fn._plan import prepare_sample, request_for_sample
from matrl_fn._routing.jobs import job_for
from matrl_fn._routing.methods import untuned_entry
from matrl_fn._routing.report import title
from matrl_schedules.backends.kernels import Kernels
from matrl_schedules.storage import builtin, format
from matrl_schedules.storage.entry import Entry, Key, shape_classes
from matrl_tuner import muon, problems
from matrl_tuner.costs import cost_model
from matrl_tuner.job import PASS_MARK
from matrl_tuner.paper import distributions
from matrl_tuner.search import mcts, spectrum

ROOTS = [("sqrt", None), ("inv_sqrt", None), ("sqrt_and_inv_sqrt", None), ("inv_root", 4)]
# Shapes on which docs/performance.md shows a clear gain.
SMALL_BATCHES = [(256, 8), (128, 12), (64, 20), (32, 32), (32, 52)]
ANY_MACHINE = {"device": "any", "threads": 0, "torch": "any"}


def covariances(generator, batch, n, samples_per_feature=2):
    X = torch.randn(batch, n, samples_per_feature * n, generator=generator, dtype=torch.float64)
    return X @ X.mT / X.shape[-1] + 1e-3 * torch.eye(n)


def cases():
    """(function, p, dtype, how to draw)"""
    for batch, n in SMALL_BATCHES:
        for fn, p in ROOTS:
            for dtype in (torch.float32, torch.float64)[: 2 if p is None and n <= 32 else 1]:
                yield fn, p, dtype, lambda g, batch=batch, n=n: covariances(g, batch, n)
    for n in (1024, 1720, 2900):
        yield "polar", None, torch.float32, lambda g, n=n: distributions.gaussian(n // 2, g)
        for fn, p in ROOTS[:2]:
            yield fn, p, torch.float32, lambda g, n=n: covariances(g, 1, n, 4)


def spectral_entry(fn, p, dtype, draw):
    generator = torch.Generator().manual_seed(0)
    sample, fresh = draw(generator).to(dtype), draw(generator).to(dtype)
    request = request_for_sample(fn, sample, p)
    prepared = prepare_sample(sample, request)
    untuned, n = untuned_entry(prepared, request), min(sample.shape[-2:])
    values = spectrum.eigenvalues(request.function, prepared.batch(0.0))
    # Nothing can widen a built-in schedule later, so it starts wider than a tuned one.
    widened = spectrum.widen(values, widenings=1)
    target = problems.search_target(request.function, request.tol, n)
    model = cost_model.nominal(n)
    if fn == "polar":
        model = cost_model.CostModel({**model.prices, "gram": 2.6, "apply": 4.0}, n)
    env = problems.full(request.function, widened, target, model, torch.finfo(dtype).eps / 2)
    job = job_for(prepare_sample(fresh, request), request, untuned)
    for caution in (1.5, 3.0, 5.0):
        if best := mcts.search(replace(env, caution=caution), 500).best:
            schedule = replace(env.schedule(best), kernels=Kernels.usual(n))
            if job.scheduled(schedule).max() <= PASS_MARK * request.tol:
                key = untuned.key._replace(**ANY_MACHINE)
                return replace(
                    untuned, key=key, direct=False, schedule=schedule, envelope=widened.envelope
                )
    return None


def muon_entries():
    plain = {"grad": False, "reduced_matmul": False, **ANY_MACHINE}
    for precision in ("bfloat16", "native"):
        for quality, aspect in [
            (1.0, 1),
            (1.0, 2),
            (1.0, 4),
            (0.5, 1),
            (0.5, 4),
            (4.0, 1),
            (16.0, 1),
        ]:
            shape = (1, 512 * aspect, 512)
            classes = shape_classes(*shape)
            key = Key("orthogonalize", 2, "float32", 0.0, *classes, **plain, quality=quality)
            prices = {"symmetric": 1.0, "gram": aspect, "apply": aspect, "pass": 0.05}
            model = cost_model.CostModel({**prices, "spd_inverse": 8.0})
            untuned, iterations = Entry(key, shape, (0.0,)), 1500 if quality == 1 else 200
            arguments = untuned, torch.empty(shape), model, Kernels(onednn=True), precision
            ladder = muon.ladder(*arguments, iterations=iterations)
            if all(entry.schedule for entry in ladder):
                yield from (replace(entry, schedule_seconds=0.0) for entry in ladder)


def main():
    path = Path(builtin.__file__).with_name("builtin.json")
    builtin.entries = tuple  # the last run's schedules must not compete in this one
    entries = [*muon_entries(), *filter(None, (spectral_entry(*case) for case in cases()))]
    for entry in entries:
        steps = "; ".join(line.partition(" on ")[0] for line in entry.schedule.lines())
        print(
            title(entry),
            entry.key.tol or entry.key.quality,
            entry.schedule.precision,
            entry.fingerprint,
            steps,
        )
    path.write_text(format.dump_export(entries))


if __name__ == "__main__":
    main()
