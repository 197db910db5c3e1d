"""Entries in memory, backed by one file each. A hit touches no disk."""

import contextlib
import enum
import logging
import re
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from filelock import FileLock, Timeout

from matrl_schedules import caller
from matrl_schedules.storage import format
from matrl_schedules.storage.entry import Entry, Fingerprint, Key
from matrl_schedules.storage.files import read_at_most, write_atomically
from matrl_schedules.storage.prices import StoredPrices
from matrl_schedules.storage.usage import Usage

SLOTS_PER_KEY = 16
_ENTRY_FILE = re.compile(r"[a-z_]+-[0-9a-f]{16}-\d+\.json")

log = logging.getLogger("matrl_fn")


@dataclass
class Slot:
    """An entry, the number of its file, and how it has fared in this process.

    A built-in entry has no number, and neither has one that is borrowed from another call.
    """

    entry: Entry
    number: int | None = None
    is_built_in: bool = False
    usage: Usage = field(default_factory=Usage)

    @property
    def is_borrowed(self) -> bool:
        return self.number is None and not self.is_built_in


class _NoEntry(enum.Enum):
    """Why a file gives no entry."""

    # It is missing or damaged, so it may be written.
    FREE = enum.auto()
    # It is unreadable, for another key or from a later release, so it must be left alone.
    FOREIGN = enum.auto()


def nearest(slots: Sequence[Slot], fingerprint: Fingerprint) -> Slot | None:
    """The closest of the slots whose entries cover this fingerprint."""
    best, best_distance = None, float("inf")
    for slot in slots:
        distance = slot.entry.distance(fingerprint)
        if distance <= slot.entry.radius and distance < best_distance:
            best, best_distance = slot, distance
    return best


class Store:
    """With no folder, or one that cannot be written, it works from memory."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self.prices = StoredPrices(folder)
        self._scanned: set[str] = set()
        self._slots: dict[Key, list[Slot]] = {}
        self._unread: set[Key] = set()
        self._tuning: dict[Key, threading.Lock] = {}
        self._warned = False

    def slots(self, key: Key) -> list[Slot]:
        slots = self._slots.get(key)
        return self.reload(key) if slots is None else slots

    def keys(self, function: str) -> list[Key]:
        """Those with an entry for this function. The folder is searched on the first call only."""
        if function not in self._scanned:
            self._scanned.add(function)
            with contextlib.suppress(OSError):
                one_of_each = {path.stem.rpartition("-")[0]: path for path in self.files()}
                for stem, path in one_of_each.items():
                    if stem.startswith(f"{function}-") and (key := _read_key(path)):
                        self._unread.add(key)
        return [key for key in sorted({*self._slots, *self._unread}) if key.function == function]

    def reload(self, key: Key) -> list[Slot]:
        """Pick up what other processes have stored since."""
        known_slots = self._slots.get(key, [])
        slots = {slot.number: slot for slot in known_slots if slot.number is not None}
        for number in range(SLOTS_PER_KEY):
            entry = self._read(key, number)
            if not isinstance(entry, Entry):
                continue
            known = slots.get(number)
            if known is None or _revisions(entry) > _revisions(known.entry):
                slots[number] = Slot(entry, number)
        self._slots[key] = found = [*slots.values(), *(s for s in known_slots if s.number is None)]
        return found

    def keep(self, entry: Entry, replacing: Slot | None = None) -> Slot:
        """Keep an entry in memory alone."""
        slots = self.slots(entry.key)
        number = None if replacing is None else replacing.number
        slot = Slot(entry, self._free_number(entry.key) if number is None else number)
        others = (
            other for other in slots if other is not replacing and other.number != slot.number
        )
        self._slots[entry.key] = [*others, slot]
        return slot

    def lend(self, entry: Entry) -> Slot:
        """Keep a borrowed entry, in memory and with no claim to a file."""
        slot = Slot(entry)
        self._slots[entry.key] = [*self.slots(entry.key), slot]
        return slot

    def put(self, entry: Entry, replacing: Slot | None = None) -> Slot:
        """Keep an entry, on disk if possible. Call it while holding `lock`."""
        slot = self.keep(entry, replacing)
        self.revise(slot, entry)
        return slot

    def revise(self, slot: Slot, entry: Entry) -> None:
        """As `put`, but into a slot that keeps its record of use."""
        slot.entry = entry
        if slot.number is None:
            slot.number = self._free_number(entry.key)
        if self.folder is None:
            return self.warn_unwritable("there is no home folder")
        try:
            self._write(slot)
        except OSError as error:
            self.warn_unwritable(error)

    def put_all(
        self, entries: Sequence[Entry], wait: float, *, replacing_nearby: bool = False
    ) -> None:
        """Write all of the entries, or raise OSError and leave the folder as it was.

        Each replaces the entry with its fingerprint, or on request the one that served it.
        """
        if self.folder is None:
            raise OSError("there is no cache folder; set MATRL_FN_CACHE_DIR")
        before: dict[Path, bytes | None] = {}
        with contextlib.ExitStack() as locks:
            for key in sorted({entry.key for entry in entries}):
                if not locks.enter_context(self.lock(key, wait, quiet=True)):
                    raise OSError("another process is tuning into this cache; try again later")
                self.reload(key)
            try:
                for entry in entries:
                    old = nearest(self.slots(entry.key), entry.fingerprint)
                    same = old is not None and old.entry.fingerprint == entry.fingerprint
                    slot = self.keep(entry, old if same or replacing_nearby else None)
                    path = self._path(entry.key, slot.number)
                    before.setdefault(path, path.read_bytes() if path.exists() else None)
                    if not self._write(slot):
                        raise OSError(f"no free slot for {entry.key.function}; clear the cache")
            except BaseException:
                self.forget()
                _restore(before)
                raise

    @contextlib.contextmanager
    def lock(self, key: Key, wait: float = 0.0, *, quiet: bool = False) -> Iterator[bool]:
        """Yields whether this thread may tune for the key. The system frees a dead owner's lock."""
        with contextlib.ExitStack() as held:
            in_process = self._tuning.setdefault(key, threading.Lock())
            granted = in_process.acquire(timeout=wait)
            if granted:
                held.callback(in_process.release)
            if granted and self.folder is not None:
                try:
                    self.folder.mkdir(parents=True, exist_ok=True)
                    file_lock = FileLock(self.folder / f".{format.key_name(key)}.lock")
                    file_lock.acquire(timeout=wait)
                    held.callback(_release, file_lock)
                except Timeout:
                    granted = False
                except (OSError, NotImplementedError) as error:
                    if not quiet:
                        self.warn_unwritable(error)
            yield granted

    def files(self) -> list[Path]:
        """The entry files, and nothing else that may share the folder."""
        if self.folder is None or not self.folder.is_dir():
            return []
        return sorted(path for path in self.folder.iterdir() if _ENTRY_FILE.fullmatch(path.name))

    def forget(self) -> None:
        self._slots.clear()
        self._scanned.clear()
        self._unread.clear()

    def warn_unwritable(self, cause: object) -> None:
        if not self._warned:
            self._warned = True
            caller.warn(
                f"matrl_fn cannot write to its cache ({cause}), so what it learns lasts only as "
                "long as this process. Set MATRL_FN_CACHE_DIR to a writable folder."
            )

    def _free_number(self, key: Key) -> int:
        taken = {slot.number for slot in self.slots(key)}
        number = 0
        while number in taken or (
            number < SLOTS_PER_KEY and self._read(key, number) is not _NoEntry.FREE
        ):
            number += 1
        return number

    def _path(self, key: Key, number: int | None) -> Path:
        assert self.folder is not None
        return self.folder / f"{key.function}-{format.key_name(key)}-{number}.json"

    def _write(self, slot: Slot) -> bool:
        if (
            slot.number is None
            or slot.number >= SLOTS_PER_KEY
            or self._read(slot.entry.key, slot.number) is _NoEntry.FOREIGN
        ):
            return False
        path = self._path(slot.entry.key, slot.number)
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, format.dump_entry(slot.entry).encode())
        return True

    def _read(self, key: Key, number: int) -> Entry | _NoEntry:
        if self.folder is None:
            return _NoEntry.FREE
        path = self._path(key, number)
        try:
            entry = read_entry(path)
        except format.NewerFormatError:
            return _NoEntry.FOREIGN
        except format.FormatError as error:
            log.warning("ignoring the damaged cache entry %s: %s", path, error)
            return _NoEntry.FREE
        except (FileNotFoundError, NotADirectoryError):
            return _NoEntry.FREE
        except OSError:
            return _NoEntry.FOREIGN
        return entry if entry.key == key else _NoEntry.FOREIGN


def read_entry(path: Path) -> Entry:
    return format.load_entry(read_at_most(path, format.MAX_ENTRY_BYTES))


def _read_key(path: Path) -> Key | None:
    """Without the schedule, which takes far longer to decode."""
    try:
        raw = read_at_most(path, format.MAX_ENTRY_BYTES)
        return format.decode(Key, format.loads(raw, "entry", format.MAX_ENTRY_BYTES)["key"], "key")
    except (OSError, format.FormatError, KeyError, TypeError):
        return None


def _revisions(entry: Entry) -> tuple[int, int, float]:
    return entry.widenings, entry.retimings, entry.search_seconds


def _release(file_lock: FileLock) -> None:
    with contextlib.suppress(OSError):
        file_lock.release()


def _restore(contents: dict[Path, bytes | None]) -> None:
    for path, content in contents.items():
        with contextlib.suppress(OSError):
            if content is None:
                path.unlink()
            else:
                write_atomically(path, content)
