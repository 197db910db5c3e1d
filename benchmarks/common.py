"""What the benchmarks share: the device, alternating timings, errors, and writing the docs."""

import contextlib
import re
import statistics
import tempfile
import time
from pathlib import Path

import torch

import matrl_fn
from matrl_schedules.hardware import accelerators, device_model
from matrl_tuner.costs import timing

DEVICE = (*accelerators(), torch.device("cpu"))[0]
ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def seconds(work):
    return timing.Clock().time("", work, DEVICE)


def race(contenders, budget=1.5, rounds=3):
    """Every contender's times, from rounds in which each runs once."""
    times, end = {name: [] for name in contenders}, time.monotonic() + budget
    while rounds > 0 or time.monotonic() < end:
        rounds -= 1
        for name, work in contenders.items():
            times[name].append(seconds(work))
    return times


def ratio(theirs, ours):
    return statistics.median(a / b for a, b in zip(theirs, ours, strict=True))


def error(X, exact):
    norm = torch.linalg.matrix_norm
    return float((norm(X.detach().cpu().to(exact.dtype) - exact) / norm(exact)).max())


@contextlib.contextmanager
def empty_cache():
    with tempfile.TemporaryDirectory() as folder, matrl_fn.config(cache_dir=folder):
        yield


@contextlib.contextmanager
def table(name, *columns):
    """Yields a function that prints a row. A finished table replaces the docs' own of that name.

    A partial run gives no name. The docs describe a CPU, so another device's figures only print.
    """
    lines = []

    def row(*cells):
        lines.append("| " + " | ".join(map(str, cells)) + " |")
        print(lines[-1], flush=True)

    print()
    row(*columns)
    lines.append("|" + "---|" * len(columns))
    print(lines[-1])
    yield row
    if name and DEVICE.type == "cpu":
        _publish(name, lines)


def _publish(name, lines):
    mark = f"<!-- table: {name} -->\n"
    (page,) = (page for page in PAGES if mark in page.read_text("utf-8"))
    before, _, after = page.read_text("utf-8").partition(mark)
    after = re.sub(r"\A(\|.*\n)*(\n\*Measured on .*\n)?", "", after)
    page.write_text(before + mark + "\n".join([*lines, "", caption()]) + "\n" + after, "utf-8")


def caption():
    model, release = device_model(DEVICE).removeprefix("cpu "), torch.__version__.partition("+")[0]
    return f"*Measured on {model}, with torch {release}.*"


def save(figure, name):
    folder = ROOT / ("docs/figures" if DEVICE.type == "cpu" else "build")
    folder.mkdir(exist_ok=True)
    figure.savefig(folder / name, dpi=80)
    print(f"\nwrote {folder / name}")
