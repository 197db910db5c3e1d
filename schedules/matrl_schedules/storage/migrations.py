"""Brings the data of an earlier format up to date.

JSON data is changed in place, and what is malformed is left for the decoder to report.
"""

import contextlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, TypeVar

from matrl_schedules.functions import SCHEDULED_ORDERS
from matrl_schedules.schedule import Schedule
from matrl_schedules.storage.entry import ANY_SPECTRUM, Entry, Key, Status

_MALFORMED = AttributeError, IndexError, KeyError, TypeError
# Formats 1 and 2 marked a retired entry by this many widenings.
_WIDENINGS_WHEN_RETIRED = 4

Name = TypeVar("Name")


def upgrade(data: Any, version: Any) -> None:
    if version <= 1:
        _from_format_1(data)
    if version <= 2:
        _from_format_2(data)
    if version <= 3:
        _from_format_3(data)


def polynomial_interval(schedule: Any) -> tuple[Any, Any] | None:
    """Format 2 scheduled the logarithm and real powers as one polynomial, on this interval."""
    step = schedule["steps"][0]
    return (step["low"], step["high"]) if step["step"] == "function_polynomial" else None


def _from_format_1(data: Any) -> None:
    if _has(data, "pseudo"):
        data.update(clamp=False, rtol=None)
    if _has(data, "profiles"):
        data.update(options=None)
    for entry in _entries(data):
        with contextlib.suppress(*_MALFORMED):
            schedule = entry["schedule"]
            entry.update(timed=bool(entry["direct_seconds"]), search_seconds=1.0)
            schedule["kernels"] = {"executor": "auto", "tiled": True} | schedule["kernels"]


def _from_format_2(data: Any) -> None:
    options: Any
    for options in (data, data["options"] if _has(data, "options") else None):
        if _has(options, "pseudo"):
            options.update(lift=False)
    for entry in _entries(data):
        with contextlib.suppress(*_MALFORMED):
            if entry["schedule"] and polynomial_interval(entry["schedule"]):
                entry.update(direct=True, schedule=None, error=0.0, schedule_seconds=0.0)
            entry.update(status=_status(entry), rungs=[])
            entry.update(races=entry.pop("retimings") or int(entry["timed"]))
            del entry["timed"], entry["search_seconds"]


def _from_format_3(data: Any) -> None:
    """An accelerator had no stable schedules, so that no schedule would serve says nothing now.

    Its `orthogonalize` now runs only those. A plan keeps its route and its reason.
    """
    for entry in () if _has(data, "entry") else _entries(data):
        with contextlib.suppress(*_MALFORMED):
            is_ladder = entry["key"]["function"] == "orthogonalize"
            is_void = is_ladder or entry["status"] in ("unservable", "retired")
            if is_void and not entry["key"]["device"].startswith(("cpu", "any")):
                entry.update(status="unsearched", widenings=0)


def _status(entry: Any) -> Status:
    """Format 2 told this by the values of other fields."""
    if not entry["key"]["p"] or entry["key"]["p"] > max(SCHEDULED_ORDERS):
        return "unschedulable"
    if entry["schedule"]:
        is_given = not (entry["search_seconds"] or entry["direct_seconds"])
        return "timed" if entry["timed"] else "given" if is_given else "predicted"
    if entry["radius"] == ANY_SPECTRUM:
        return "needless"
    if entry["widenings"] >= _WIDENINGS_WHEN_RETIRED:
        return "retired"
    return "unservable" if entry["search_seconds"] else "unsearched"


def with_whole_ladders(entries: dict[Name, Entry]) -> dict[Name, Entry]:
    """Formats 1 and 2 gave each rung of `orthogonalize` an entry, numbered by its fingerprint.

    They become one entry, under the lowest rung's name, unless a later one has replaced them. It
    ends at the first rung that is missing, since a lower rung serves every input of a higher one.
    """
    whole = {name: e for name, e in entries.items() if not (e.key.quality and e.fingerprint)}
    rungs: dict[Key, dict[float, tuple[Name, Entry]]] = defaultdict(dict)
    for name, entry in entries.items():
        if name not in whole:
            rungs[entry.key][entry.fingerprint[0]] = name, entry
    replaced = {entry.key for entry in whole.values()}
    for key, by_number in rungs.items():
        if key not in replaced and 0 in by_number:
            name, lowest = by_number[0]
            higher: list[Schedule] = []
            while (found := by_number.get(len(higher) + 1)) and isinstance(
                found[1].schedule, Schedule
            ):
                higher.append(found[1].schedule)
            whole[name] = replace(lowest, fingerprint=(), rungs=tuple(higher))
    return {name: whole[name] for name in entries if name in whole}


def _has(data: Any, field: str) -> bool:
    return isinstance(data, dict) and field in data


def _entries(data: Any) -> Iterator[Any]:
    """Those of an export, or the one that a plan holds, or else the data itself."""
    for item in data if isinstance(data, list) else [data]:
        yield item["entry"] if _has(item, "entry") else item
