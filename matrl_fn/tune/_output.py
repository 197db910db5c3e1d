"""Tables, JSON and the convergence plot."""

import json
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from matrl_fn._routing.report import direct_name, title
from matrl_fn.tune import _manage
from matrl_fn.tune._run import Result
from matrl_schedules.storage import format
from matrl_schedules.storage.entry import Entry


def _route(entry: Entry) -> str:
    return (
        f"direct ({direct_name(entry)})" if entry.route is None else "\n".join(entry.route.lines())
    )


def _speedup(entry: Entry) -> float | None:
    return 1.0 if entry.direct else entry.speedup


def _speedup_text(entry: Entry) -> str:
    return "-" if (speedup := _speedup(entry)) is None else f"{speedup:.2f}x"


def _print_table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(*headers, box=box.SIMPLE_HEAD, show_edge=False)
    for column in table.columns:
        column.overflow = "fold"
    for row in rows:
        table.add_row(*row)
    console = Console(markup=False, highlight=False)
    if not console.is_terminal:
        console.width = 240
    console.print(table)


def _summary(entry: Entry) -> dict[str, Any]:
    route = "direct" if entry.direct else "schedule"
    return {"route": route, "speedup": _speedup(entry), "entry": format.encode(entry)}


def print_json(data: object) -> None:
    print(json.dumps(data, indent=1))


def print_results(results: Sequence[Result], *, as_json: bool) -> None:
    if as_json:
        print_json(
            [
                {"source": r.source, "error": r.error, "seconds": r.seconds, **_summary(r.entry)}
                for r in results
            ]
        )
    elif results:
        rows = [
            [
                r.source,
                title(r.entry),
                _route(r.entry),
                _speedup_text(r.entry),
                f"{r.error:.1e}",
                f"{r.seconds:.1f} s",
            ]
            for r in results
        ]
        _print_table(["input", "call", "schedule", "speed-up", "error", "tuning"], rows)


def print_entries(entries: dict[str, Entry], *, as_json: bool) -> None:
    reasons = {id: _manage.mismatch(entry) for id, entry in entries.items()}
    if as_json:
        print_json(
            [{"id": id, "suits": reasons[id] is None, **_summary(e)} for id, e in entries.items()]
        )
    elif entries:
        rows = [
            [
                id,
                title(e),
                _route(e),
                _speedup_text(e),
                f"no: {reasons[id]}" if reasons[id] else "yes",
            ]
            for id, e in entries.items()
        ]
        _print_table(["ID", "call", "schedule", "speed-up", "suits this machine"], rows)


def plot(results: Sequence[Result], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for result in results:
        direct = result.entry.direct_seconds or math.nan
        axes.plot([seconds / direct for seconds in result.history], label=result.source)
    axes.axhline(1, color="grey", linestyle=":", label="direct route")
    axes.set(xlabel="search iteration", ylabel="predicted time of the best schedule / direct")
    axes.set_ylim(bottom=0)
    axes.legend()
    figure.savefig(path)
