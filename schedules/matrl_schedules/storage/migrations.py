"""Brings the JSON data of an earlier format up to date, in place.

What is malformed is left for the decoder to report.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

from matrl_schedules.storage.entry import FULL_SEARCH_SECONDS

_MALFORMED = AttributeError, IndexError, KeyError, TypeError


def upgrade(data: Any, version: Any) -> None:
    if version <= 1:
        _from_format_1(data)
    if version <= 2:
        _from_format_2(data)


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
            entry.update(timed=bool(entry["direct_seconds"]), search_seconds=FULL_SEARCH_SECONDS)
            schedule["kernels"] = {"executor": "auto", "tiled": True} | schedule["kernels"]


def _from_format_2(data: Any) -> None:
    options: Any
    for options in (data, data["options"] if _has(data, "options") else None):
        if _has(options, "pseudo"):
            options.update(lift=False)
    for entry in _entries(data):
        with contextlib.suppress(*_MALFORMED):
            if polynomial_interval(entry["schedule"]):
                entry.update(direct=True, schedule=None, error=0.0, schedule_seconds=0.0)


def _has(data: Any, field: str) -> bool:
    return isinstance(data, dict) and field in data


def _entries(data: Any) -> Iterator[Any]:
    """Those of an export, or the one that a plan holds, or else the data itself."""
    for item in data if isinstance(data, list) else [data]:
        yield item["entry"] if _has(item, "entry") else item
