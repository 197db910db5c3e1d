"""Tables that fit 80 columns, and JSON."""

import json
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from matrl_fn._cache import fingerprint, report
from matrl_fn.tune import _manage
from matrl_fn.tune._errors import counted, wrapped
from matrl_fn.tune._run import Result
from matrl_schedules.storage import format
from matrl_schedules.storage.entry import ANY_SPECTRUM, Entry

_WIDTH = 80
# `describe` starts a line's value in this column.
_VALUE_COLUMN = 12


class _Row(NamedTuple):
    """A name and short cells on one line, and below them the details and a reason, which wrap."""

    name: str
    cells: Sequence[str]
    details: Sequence[str] = ()
    reason: str = ""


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
        for line in wrapped(row.reason, "  "):
            print(line)
        if row is header:
            print("-" * (room + sum(widths)))


def _route(entry: Entry) -> str:
    if entry.direct:
        return f"direct ({report.direct_link(entry).method.name})"
    return counted(len(entry.schedules), "schedule") if entry.key.quality else "schedule"


def _speedup(entry: Entry) -> float | None:
    return 1.0 if entry.direct else entry.speedup


def _speedup_text(entry: Entry) -> str:
    return "-" if entry.direct or entry.speedup is None else f"{entry.speedup:.2f}x"


def _details(entry: Entry) -> list[str]:
    """Whatever may tell two entries of one function and shape apart."""
    key, found = entry.key, []
    if entry.fingerprint and entry.radius != ANY_SPECTRUM:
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
    summary = {"route": route, "reason": entry.reason, "speedup": _speedup(entry)}
    return summary | {"entry": format.encode(entry)}


def print_json(data: object) -> None:
    print(json.dumps(data, indent=1))


def print_results(results: Sequence[Result], *, as_json: bool) -> None:
    if as_json:
        print_json(
            [
                {"source": r.source, "error": r.error, "above_tol": r.is_above_tol}
                | {
                    "called_from": r.called_from,
                    "seconds": r.seconds,
                    "speedup_over_torch": r.speedup_over_torch,
                    **_summary(r.entry),
                }
                for r in results
            ]
        )
    elif results:
        rows = []
        for r in results:
            error = "-" if r.error is None else f"{r.error:.1e}" + " > tol" * r.is_above_tol
            gain = "-" if r.speedup_over_torch is None else f"{r.speedup_over_torch:.2f}x"
            cells = _route(r.entry), _speedup_text(r.entry), gain, error, f"{r.seconds:.1f} s"
            name, *others = [
                f"{site} ({counted(count, 'call')})" for site, count in r.called_from.items()
            ] or [r.source]
            details = [f"also {', '.join(others)}"] * bool(others) + [_call(r.entry)]
            rows.append(_Row(name, cells, details, r.entry.reason))
        _print_table(_Row("input", ["route", "speed-up", "over torch", "error", "tuning"]), rows)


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
        for id, entry in entries.items():
            mismatch = _manage.mismatch(entry)
            cells = _route(entry), _speedup_text(entry), "no" if mismatch else "yes"
            rows.append(_Row(id, cells, [_call(entry), *filter(None, [mismatch])], entry.reason))
        _print_table(_Row(label, ["route", "speed-up", "suits here"]), rows)


def print_in_full(entries: dict[str, Entry]) -> None:
    print("\n\n".join("\n".join([id, *_described(entry)]) for id, entry in entries.items()))


def _described(entry: Entry) -> Iterable[str]:
    first, *rest = report.describe(entry, *_details(entry)).splitlines()
    yield from wrapped(first)
    for line in [f"  serves    {report.classes(entry)}", *rest]:
        yield from wrapped(line, hanging=" " * _VALUE_COLUMN)
