"""Call counts."""

import threading

_lock = threading.Lock()
_counts = dict.fromkeys(["hits", "misses", "tuned", "scheduled", "direct", "fallbacks"], 0)


def count(name: str, instead_of: str | None = None) -> None:
    with _lock:
        _counts[name] += 1
        if instead_of:
            _counts[instead_of] -= 1


def stats() -> dict[str, int]:
    """A snapshot of this process's call counts.

    `hits` and `misses`: whether the cache had an entry that served. `tuned`: searches run.
    `scheduled` and `direct`: the route that answered. `fallbacks`: calls in which a schedule ran
    and at least one member was then recomputed directly.

    >>> sorted(stats())
    ['direct', 'fallbacks', 'hits', 'misses', 'scheduled', 'tuned']
    """
    with _lock:
        return dict(_counts)
