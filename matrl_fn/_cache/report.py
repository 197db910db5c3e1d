"""Entries and decisions in words."""

import logging

import torch

from matrl_fn._cache import cache
from matrl_fn._cache.decision import Decision
from matrl_fn._cache.key import key_of
from matrl_fn._inputs.dtypes import TRAITS
from matrl_fn._inputs.prepared import Prepared
from matrl_fn._inputs.request import Request
from matrl_fn._methods.chain import Link, chain
from matrl_fn._methods.protocol import Kind
from matrl_schedules.backends import native
from matrl_schedules.runners.orthogonalize import fits_executor
from matrl_schedules.schedule import Schedule
from matrl_schedules.stable import StableSchedule
from matrl_schedules.storage.entry import Entry

log = logging.getLogger("matrl_fn")


def log_decision(decision: Decision, prepared: Prepared, request: Request) -> None:
    """At INFO the first time, and then at DEBUG."""
    call = title(Entry(key_of(prepared, request), tuple(prepared.stack.shape), ()))
    line = f"{call}: {'schedule' if decision.schedules else 'direct'}, since {decision.reason}"
    log.log(logging.INFO if cache.current().is_news(line) else logging.DEBUG, line)


def options(request: Request) -> list[str]:
    found = [f"damping {request.damping:g}"] if request.damping else []
    found += [name for name in ("clamp", "lift", "pseudo") if getattr(request, name)]
    return (
        found
        + [f"rtol {request.rtol:g}"] * request.has_rtol
        + ["on_error nan"] * (not request.raises)
    )


def direct_link(entry: Entry, request: Request | None = None) -> Link:
    """The first in the chain of a call like the entry's. Its key lacks the `request`'s options."""
    key, dtype = entry.key, getattr(torch, entry.key.dtype)
    request = request or Request(
        key.function, key.p, key.tol, quality=key.quality, exponent=key.exponent
    )
    request = request._replace(grad=key.grad, keep=key.grad)
    is_native = key.device.startswith("cpu") and native.instruction_set() is not None
    kind = Kind(request, torch.Size(entry.shape), dtype, native.reach() if is_native else None)
    return chain(kind)[0]


def title(entry: Entry) -> str:
    key = entry.key
    name = f"{key.function} p={key.p}" if key.function.endswith("root") and key.p else key.function
    name += f" to the {key.exponent:g}" if key.exponent else ""
    shape = "x".join(map(str, entry.shape[entry.shape[0] == 1 :]))
    return f"{name} on {shape} {key.dtype}{', with gradient' if key.grad else ''}"


def accuracy(entry: Entry) -> str:
    key = entry.key
    return f"quality {key.quality:g}" if key.quality else f"tol {key.tol:g}"


def classes(entry: Entry) -> str:
    """The shapes that share its key."""

    def span(numbers: range) -> str:
        return f"{numbers.start}" + f" to {numbers.stop - 1}" * (numbers.stop > numbers.start + 1)

    return f"size {span(entry.key.sizes)}, batch {span(entry.key.batches)}"


def kernels(entry: Entry, direct: Link | None) -> str:
    """Those that the link takes in this process, or else that the entry's schedule takes."""
    name, words = native.instruction_set(), direct.kernels if direct else "torch"
    if direct is None and name and entry.key.device.startswith("cpu"):
        words = _of_schedule(entry, TRAITS[getattr(torch, entry.key.dtype)].work)
    return words.format(name)


def _of_schedule(entry: Entry, work: torch.dtype) -> str:
    (_, rows, columns), schedule = entry.shape, entry.schedule
    if not isinstance(schedule, Schedule) or work.is_complex:
        return "torch"
    is_small = bool(entry.key.quality) and fits_executor(rows * columns, min(rows, columns))
    if is_small or schedule.prefers_native(rows, columns):
        return "native executor ({})"
    is_tiled = schedule.kernels.tiled and native.tiles_size(max(rows, columns))
    return "native tiled products ({})" if is_tiled else "torch"


def describe(entry: Entry, *details: str, direct: Link | None = None) -> str:
    """`direct` is the link that answers where no schedule does."""
    link, schedules = direct or direct_link(entry), entry.schedules
    route = "schedule" if schedules else f"direct ({link.method.name})"
    if schedules and schedules[0].precision != "native":
        route += f", in {schedules[0].precision}"
    rows = [("route", route), ("reason", entry.reason)]
    is_stable = isinstance(entry.schedule, StableSchedule)
    if entry.key.quality and not is_stable:
        rows += [(f"rung {n}", "; ".join(each.lines())) for n, each in enumerate(schedules, 1)]
    elif schedules:
        rows += [(f"step {n}", step) for n, step in enumerate(schedules[0].lines(), 1)]
    if schedules and is_stable and not entry.key.quality:
        rows.append(("check", "within tol, or within what a few roundings of the input would do"))
    rows.append(("kernels", kernels(entry, None if schedules else link)))
    if entry.envelope is not None and not entry.key.quality:
        rows.append(("spectrum", str(entry.envelope)))
    if entry.speedup is not None:
        times = entry.schedule_seconds * 1e3, link.method.name, entry.direct_seconds * 1e3
        label = "time" if entry.status == "timed" else "predicted"
        rows.append((label, "schedule {:.3g} ms, {} {:.4g} ms".format(*times)))
        if entry.error and not is_stable:
            rows.append(("error", f"at most {entry.error:.1e} on the sample"))
        rows.append(("device", entry.key.device))
    heading = ", ".join([title(entry), accuracy(entry), *details])
    return "\n".join([heading, *(f"  {label:9} {text}" for label, text in rows)])
