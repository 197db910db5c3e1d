"""The stages of `make test-gpu` that are no pytest files: python -m benchmarks.gpu_stages STAGE

Each prints Markdown as it goes, so that one that is cut short still leaves what it found.
"""

import collections
import random
import statistics
import sys
import time
import traceback
import warnings

import torch

import matrl_fn
from benchmarks import accelerator, common, gpu_pack
from benchmarks.streams import STREAMS
from matrl_schedules.hardware import device_model
from tests import clock, gradients, promise, truth
from tests.accelerator import common as device
from tests.accelerator.common import DEVICE, IS_REAL

# Random calls are made for this long in each setting.
SECONDS_A_SETTING = 7
# (size, batch). The pretend device takes too long over a large matrix.
SHAPES = [(8, 16), (40, 4), (130, 1), *[(600, 1)] * IS_REAL]
MUON_SHAPES = {
    "one 768x768": [(768, 768)],
    "four blocks of width 512": [(1536, 512), (512, 512), (2048, 512), (512, 2048)] * 4,
}


def machine():
    if IS_REAL:
        print(f"Run on {device_model(DEVICE)}.")
    else:
        print("**No real GPU was used.** This ran on the pretend device, whose times mean nothing.")
    print(f"torch {torch.__version__}, CUDA {torch.version.cuda}, Python {sys.version.split()[0]}.")


def one_value(rng):
    (n, batch), name = rng.choice(SHAPES), rng.choice(promise.NAMES)
    if name in promise.STABLE:
        A, options = promise.draw_hard(name, rng.choice(promise.HARD), n, batch, torch.float32)
    else:
        A, options = promise.draw(name, rng.choice(promise.SHAPES), n, batch, torch.float32), {}
    X = (matrl_fn.polar if name == "polar" else truth.plain(name))(A.to(DEVICE), **options)
    X = matrl_fn.Polar(*(each.cpu() for each in X)) if name == "polar" else X.cpu()
    excess = promise.excess(name, A, X, options.get("damping", 0.0), "lift" in options)
    return excess, f"{name} on {tuple(A.shape)} with {options}"


def one_gradient(rng):
    (n, batch), (kind, name) = rng.choice(SHAPES), rng.choice(gradients.PAIRS)
    case = gradients.draw(kind, name, n, batch, torch.float32)._replace(device=DEVICE)
    return gradients.excess(case), f"{name} on {tuple(case.A.shape)}, {kind}"


def random_calls():
    """Beside float64, as the long runs judge them. Schedules are kept even where eigh is faster."""
    faults, columns = [], ("of", "TF32", "calls", "on a schedule", "broken", "worst / allowed")
    with common.table(None, *columns) as row, clock.using(clock.SlowDirectRoute()):
        for words, call in [("values", one_value), ("gradients", one_gradient)]:
            for is_on in (False, True):
                rng, excesses, counts = random.Random(0), [], collections.Counter()
                for mode in ("tune", "direct"):
                    end = time.monotonic() + SECONDS_A_SETTING
                    with device.tf32(is_on), matrl_fn.config(mode=mode), truth.counting() as grown:
                        while time.monotonic() < end:
                            excess, what = _guarded(lambda c=call, r=rng: c(r), float("inf"))
                            excesses.append(excess)
                            faults += [f"{what}, {mode}, TF32 {is_on}"] * (not excess <= 1)
                    counts.update(grown)
                broken = sum(not excess <= 1 for excess in excesses)
                figures = len(excesses), counts["scheduled"], broken, f"{max(excesses):.2f}"
                row(words, "on" if is_on else "off", *figures)
    print("", *(f"- Broken: {fault}" for fault in faults[:10]), sep="\n")
    return len(faults)


def _guarded(work, otherwise):
    try:
        return work()
    except Exception:
        return otherwise, " ".join(traceback.format_exc(limit=-2).split())


def _timed(ours, theirs):
    """The first call's milliseconds, and of warm calls the speed-up, torch's time and the waits."""
    times = {"ours": [], "theirs": []}
    for _ in range(6 if IS_REAL else 2):
        for name, work in [("theirs", theirs), ("ours", ours)]:
            times[name].append(clock.Clock().time(name, work, DEVICE))
    with device.counting_waits() as waits, truth.counting() as grown:
        ours()
    speedup = common.ratio(times["theirs"][1:], times["ours"][1:])
    milliseconds = (
        f"{1e3 * x:.3g}" for x in (statistics.median(times["theirs"][1:]), times["ours"][0])
    )
    route = "schedule" if grown["scheduled"] > grown["fallbacks"] else "direct"
    return route, f"{speedup:.2f}x", *milliseconds, len(waits)


def _stream_row(stream, items):
    first, A = (gpu_pack.unpacked(item, DEVICE) for item in items)
    inputs = iter([first])
    figures = _timed(
        lambda: accelerator.outcome(stream, accelerator.ours, next(inputs, A)),
        lambda: accelerator.outcome(stream, accelerator.by_torch, A),
    )
    results = [accelerator.outcome(stream, f, A) for f in (accelerator.ours, accelerator.by_torch)]
    errors = accelerator.errors(stream, A.cpu(), results)
    return *figures, *(f"{each[0]:.0e}" for each in errors)


def _muon_row(shapes):
    steps = []
    for kind in (matrl_fn.optim.Muon, torch.optim.Muon):
        params = [torch.zeros(shape).to(DEVICE) for shape in shapes]
        for p in params:
            p.grad = torch.randn(p.shape).to(DEVICE)
        steps.append(kind(params, lr=0.02).step)
    return *_timed(*steps), "-", "-"


def timings():
    """The default call from an empty cache, by turns with torch."""
    pack = torch.load(gpu_pack.FILE) if gpu_pack.FILE.exists() else {}
    if not pack:
        print("There are no real matrices to time. Run `make pack-gpu` where there is a network.")
    rows = {f"Muon, {name}": (_muon_row, shapes) for name, shapes in MUON_SHAPES.items()}
    # The large ones go last, in case the time runs out.
    for stream in sorted(STREAMS, key=lambda each: isinstance(pack.get(each.name, [0])[0], tuple)):
        items = pack.get(stream.name)
        if items and (IS_REAL or isinstance(items[0], torch.Tensor)):
            rows[f"{stream.name}: {stream.fn}"] = _stream_row, stream, items
    columns = "route", "speed-up", "torch ms", "first call ms", "waits", "error", "torch's error"
    failures = 0
    with common.table(None, "input", *columns) as row:
        for name, (measure, *arguments) in rows.items():
            with common.empty_cache():
                cells = _guarded(lambda m=measure, a=arguments: m(*a), "failed")
            failures += cells[0] == "failed"
            row(name, *cells, *[""] * (len(columns) - len(cells)))
    return failures or not pack


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    with common.empty_cache():
        sys.exit(
            bool({each.__name__: each for each in (machine, random_calls, timings)}[sys.argv[1]]())
        )
