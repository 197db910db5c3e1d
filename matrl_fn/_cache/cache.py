"""The one owner of all that routing changes: entries, their use, and the time left for tuning.

Entries and tallies are immutable, and are replaced under one lock. So reading needs no lock.
"""

import os
import threading
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import NamedTuple

from matrl_fn import _config
from matrl_schedules import caller
from matrl_schedules.storage.entry import Entry, Fingerprint, Key
from matrl_schedules.storage.store import Store

# Tuning has this long to begin with, of the 0.5 s that the promise allows.
_OPENING_SECONDS = 0.3
# Entries of these kinds only stand in for a search, and are never written to disk.
STAND_INS = ("unsearched", "borrowed", "built-in")


class Tally(NamedTuple):
    """How many calls an entry has had in this process, and up to which one its schedule rests."""

    calls: int = 0
    rests_until: int = 0

    @property
    def is_resting(self) -> bool:
        return self.calls < self.rests_until


_UNUSED = Tally()


class Cache:
    """`balance` is the seconds that tuning may still take. Work is paid for after it is done."""

    def __init__(self, folder: Path | None) -> None:
        self.store, self.balance = Store(folder), _OPENING_SECONDS
        self._lock = threading.Lock()
        self._entries: dict[Key, tuple[Entry, ...]] = {}
        self._keys_on_disk: dict[str, set[Key]] = {}
        self._tallies: dict[tuple[Key, Fingerprint], Tally] = {}
        self._seen: set[Hashable] = set()

    def entries(self, key: Key) -> tuple[Entry, ...]:
        """The folder is read on the first call only."""
        found = self._entries.get(key)
        return self.reload(key) if found is None else found

    def keys(self, function: str) -> Iterator[Key]:
        """Those that may have an entry for this function."""
        if function not in self._keys_on_disk:
            self._keys_on_disk[function] = self.store.keys(function)
        with self._lock:
            keys = {*self._entries, *self._keys_on_disk[function]}
        return (key for key in sorted(keys) if key.function == function)

    def reload(self, key: Key) -> tuple[Entry, ...]:
        """Picks up what other processes have stored since."""
        stored = self.store.read(key)
        with self._lock:
            known = {
                entry.fingerprint: entry
                for entry in self._entries.get(key, ())
                if entry.status not in STAND_INS
                or not any(other.covers(entry.fingerprint) for other in stored)
            }
            for entry in stored:
                ours = known.setdefault(entry.fingerprint, entry)
                if (entry.widenings, entry.races) > (ours.widenings, ours.races):
                    known[entry.fingerprint] = entry
            self._entries[key] = found = tuple(known.values())
        return found

    def holds(self, entry: Entry) -> bool:
        """False once another thread has replaced it."""
        return any(each is entry for each in self._entries.get(entry.key, ()))

    def add(self, stand_in: Entry) -> None:
        """Unless another thread has meanwhile added an entry that serves the same calls."""
        with self._lock:
            known = self._entries.get(stand_in.key, ())
            if not any(entry.covers(stand_in.fingerprint) for entry in known):
                self._entries[stand_in.key] = (*known, stand_in)

    def replace(self, old: Entry, new: Entry) -> None:
        """On disk too, unless its search broke down. Call it while holding the key's lock."""
        gone, place = (old.fingerprint, new.fingerprint), (new.key, new.fingerprint)
        with self._lock:
            known = self._entries.get(new.key, ())
            self._entries[new.key] = (*(e for e in known if e.fingerprint not in gone), new)
            self._tallies[place] = Tally(self._tallies.pop((old.key, gone[0]), _UNUSED).calls)
        if new.status != "abandoned":
            try:
                self.store.write([new], outdated=[old] * (old.fingerprint != new.fingerprint))
            except OSError as error:
                self.warn_unwritable(error)

    def tally(self, entry: Entry) -> Tally:
        return self._tallies.get((entry.key, entry.fingerprint), _UNUSED)

    def count_call(self, entry: Entry, earned: float, rest: int) -> Tally:
        """A call has earned tuning so many seconds. The schedule then sits out `rest` calls."""
        place = entry.key, entry.fingerprint
        with self._lock:
            calls, rests_until = self._tallies.get(place, _UNUSED)
            if rest and self.holds(entry):
                rests_until = calls + 1 + rest
            self._tallies[place] = tally = Tally(calls + 1, rests_until)
            self.balance += earned
        return tally

    def pay(self, seconds: float) -> None:
        with self._lock:
            self.balance -= seconds

    def is_news(self, event: Hashable) -> bool:
        """True the first time only."""
        with self._lock:
            is_new = event not in self._seen
            self._seen.add(event)
        return is_new

    def warn_unwritable(self, cause: OSError) -> None:
        if self.is_news("unwritable"):
            caller.warn(
                f"matrl_fn cannot write to its cache ({cause}), so what it learns lasts only as "
                "long as this process. Set MATRL_FN_CACHE_DIR to a writable folder."
            )


_by_folder: dict[str | None, Cache] = {}


def current() -> Cache:
    name = _config.cache_dir()
    return _by_folder.get(name) or _by_folder.setdefault(name, Cache(_resolved(name)))


def forget() -> None:
    """The next call reads its folder anew, as in a new process."""
    _by_folder.clear()


def _resolved(name: str | None) -> Path | None:
    try:
        return None if name is None else Path(name).expanduser().absolute()
    except (RuntimeError, OSError):
        return None


# A forked child would inherit locks held by threads that it does not have.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=forget)
