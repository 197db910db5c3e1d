"""Tables that fit 80 columns, and JSON."""

import json
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from matrl_fn._routing import fingerprint, report
from matrl_fn.tune import _manage
from matrl_fn.tune._errors import counted, wrapped
from matrl_fn.tune._run import Result
from matrl_schedules.storage import format
from matrl_schedules.storage.entry import ANY_SPECTRUM, Entry

_WIDTH = 80
# `describe` starts a line's value in this column.
_VALUE_COLUMN = 12


class _Row(NamedTuple):
    """A name and short cells on one line, and below them the details, which may wrap."""

    name: str
    cells: Sequence[str]
    details: Sequence[str] = ()


def _print_table(header: _Row, rows: Sequence[_Row]) -> None:
    columns = zip(*(row.cells for row in (header, *rows)), strict=True)
    widths = [max(map(len, column)) + 2 for column in columns]
    room = min(_WIDTH - sum(widths), max(len(row.name) for row in (header, *rows)))
    for row in (header, *rows):
        cells = "".join(cell.rjust(width) for cell, width in zip(row.cells, widths, strict=True))
        fits = len(row.name) <= room
        print(row.name.ljust(room) if fits else row.name + "\n" + " " * room, cells, sep="")
        for detail in row.details:
            # A phrase such as "tol 1e-05" stays on one line.
            glued = ", ".join(phrase.replace(" ", "\0") for phrase in detail.split(", "))
            print(*(line.replace("\0", " ") for line in wrapped(glued, "  ")), sep="\n")
        if row is header:
            print("-" * (room + sum(widths)))


def _route(entries: Sequence[Entry]) -> str:
    entry = entries[0]
    if entry.key.quality:
        return counted(sum(each.route is not None for each in entries), "schedule")
    return f"direct ({report.direct_name(entry)})" if entry.route is None else "schedule"


def _speedup(entry: Entry) -> float | None:
    return 1.0 if entry.direct else entry.speedup


def _speedup_text(entry: Entry) -> str:
    return "-" if entry.direct or entry.speedup is None else f"{entry.speedup:.2f}x"


def _details(entry: Entry) -> list[str]:
    """Whatever may tell two entries of one function and shape apart."""
    key, found = entry.key, []
    if not key.quality and entry.fingerprint and entry.radius != ANY_SPECTRUM:
        if fingerprint.is_damped(entry.fingerprint):
            found.append(f"relative damping {fingerprint.relative_damping(entry.fingerprint):.2g}")
        found.append(f"scatter {fingerprint.scatter(entry.fingerprint):.2g}")
    found += [counted(key.threads, "thread")] if key.threads else []
    found += ["reduced matmul precision"] if key.reduced_matmul else []
    return found


def _call(entry: Entry) -> str:
    return ", ".join([report.title(entry), report.accuracy(entry), *_details(entry)])


def _summary(entry: Entry) -> dict[str, Any]:
    route = "direct" if entry.direct else "schedule"
    return {"route": route, "speedup": _speedup(entry), "entry": format.encode(entry)}


def print_json(data: object) -> None:
    print(json.dumps(data, indent=1))


def print_results(results: Sequence[Result], *, as_json: bool) -> None:
    if as_json:
        print_json(
            [
                {"source": r.source, "error": r.error, "above_tol": r.is_above_tol}
                | {"seconds": r.seconds, **_summary(r.entry)}
                for r in results
            ]
        )
    elif results:
        rows = []
        for r in results:
            error = "-" if r.error is None else f"{r.error:.1e}" + " > tol" * r.is_above_tol
            cells = _route(r.entries), _speedup_text(r.entry), error, f"{r.seconds:.1f} s"
            rows.append(_Row(r.source, cells, [_call(r.entry)]))
        _print_table(_Row("input", ["route", "speed-up", "error", "tuning"]), rows)


def grouped(entries: dict[str, Entry]) -> dict[str, list[Entry]]:
    """The schedules that `orthogonalize` has for one shape go together, under their IDs' start."""
    groups: dict[object, tuple[str, list[Entry]]] = {}
    for id, entry in entries.items():
        name = (id.rpartition("-")[0] or id) if entry.key.quality else id
        groups.setdefault(entry.key if entry.key.quality else id, (name, []))[1].append(entry)
    return {name: sorted(each, key=lambda e: e.fingerprint) for name, each in groups.values()}


def print_entries(entries: dict[str, Entry], *, as_json: bool, label: str = "ID") -> None:
    if as_json:
        print_json(
            [
                {"id": id, "suits": _manage.mismatch(entry) is None, **_summary(entry)}
                for id, entry in entries.items()
            ]
        )
    elif entries:
        rows = []
        for id, group in grouped(entries).items():
            reason = _manage.mismatch(group[0])
            cells = _route(group), _speedup_text(group[0]), "no" if reason else "yes"
            rows.append(_Row(id, cells, [_call(group[0]), *filter(None, [reason])]))
        _print_table(_Row(label, ["route", "speed-up", "suits here"]), rows)


def print_in_full(entries: dict[str, Entry]) -> None:
    blocks = ["\n".join([id, *_described(group)]) for id, group in grouped(entries).items()]
    print("\n\n".join(blocks))


def _described(group: Sequence[Entry]) -> Iterable[str]:
    entry = group[0]
    first, *rest = report.describe(entry, *_details(entry)).splitlines()
    if entry.key.quality:
        rest = [f"  kernels   {report.kernels(entry)}"]
        for number, rung in enumerate(group, 1):
            steps = "; ".join(rung.route.lines()) if rung.route else "direct (SVD)"
            rest.append(f"  rung {number:<4} {steps}")
    yield from wrapped(first)
    for line in [f"  serves    {report.classes(entry)}", *rest]:
        yield from wrapped(line, hanging=" " * _VALUE_COLUMN)
