"""Entries and decisions in words."""

import logging

import torch

from matrl_fn._direct.band import route as band
from matrl_fn._inputs.dtypes import TRAITS
from matrl_fn._inputs.prepared import Prepared
from matrl_fn._inputs.request import Request
from matrl_fn._routing import cache
from matrl_fn._routing.decision import Decision
from matrl_fn._routing.key import key_of
from matrl_schedules.backends import native, native_direct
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
    return found + [f"rtol {request.rtol:g}"] * request.has_rtol


def direct_name(entry: Entry, *, may_band: bool = True) -> str:
    """An entry's key does not hold the options that rule the band out, so `may_band` tells."""
    return "band" if may_band and _suits_band(entry) else entry.key.row.decomposition


def _suits_band(entry: Entry) -> bool:
    key = entry.key
    A = torch.empty(1, dtype=TRAITS[getattr(torch, key.dtype)].work, device="cpu")
    request = Request(key.function, key.p, key.tol, grad=key.grad, exponent=key.exponent)
    return key.device.startswith("cpu") and band.serves(A.expand(entry.shape), request)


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


def _kernels(entry: Entry, method: str) -> str:
    """The kernels that the entry's route takes in this process, at the entry's own shape."""
    name = native.instruction_set()
    if name is None or not entry.key.device.startswith("cpu"):
        return "torch"
    work = TRAITS[getattr(torch, entry.key.dtype)].work
    is_scheduled = not entry.direct and entry.schedule is not None
    words = _of_schedule(entry, work) if is_scheduled else _of_direct(entry, work, method)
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


def _of_direct(entry: Entry, work: torch.dtype, method: str) -> str:
    count, rows, columns = entry.shape
    has_eigh = native_direct.eigh_wins(count, min(rows, columns), work)
    if method == "band":
        return "native band ({}), or else torch's " + entry.key.row.decomposition
    if method == "eigh":
        has_products = native.multiplies_faster(rows) or native.tiles_size(rows)
        beyond = (
            "torch's eigh, native products ({})"
            if has_products and not work.is_complex
            else "torch"
        )
        return "native eigh ({})" if has_eigh else beyond
    if method != "SVD":
        return "native whole powers ({})" if native_direct.products_win(rows, work) else "torch"
    if entry.key.quality:
        return "torch"
    if native_direct.svd_wins(count, rows, columns):
        return "native SVD ({})"
    return "native eigh of the Gram matrix ({}), or else torch's SVD" if has_eigh else "torch"


def describe(entry: Entry, *details: str, may_band: bool = True) -> str:
    direct, schedules = direct_name(entry, may_band=may_band), entry.schedules
    route = "schedule" if schedules else f"direct ({direct})"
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
    rows.append(("kernels", _kernels(entry, direct)))
    if entry.envelope is not None and not entry.key.quality:
        rows.append(("spectrum", str(entry.envelope)))
    if entry.speedup is not None:
        times = entry.schedule_seconds * 1e3, direct, entry.direct_seconds * 1e3
        label = "time" if entry.status == "timed" else "predicted"
        rows.append((label, "schedule {:.3g} ms, {} {:.4g} ms".format(*times)))
        if entry.error and not is_stable:
            rows.append(("error", f"at most {entry.error:.1e} on the sample"))
        rows.append(("device", entry.key.device))
    heading = ", ".join([title(entry), accuracy(entry), *details])
    return "\n".join([heading, *(f"  {label:9} {text}" for label, text in rows)])
