"""Entries in memory, backed by one file each. A hit touches no disk."""

import contextlib
import enum
import logging
import re
import threading
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from matrl_schedules.storage import format
from matrl_schedules.storage.entry import Entry, Fingerprint, Key
from matrl_schedules.storage.files import read_at_most, write_atomically

SLOTS_PER_KEY = 16
_ENTRY_FILE = re.compile(r"[a-z_]+-[0-9a-f]{16}-\d+\.json")

log = logging.getLogger("matrl_fn")


@dataclass
class Slot:
    """An entry, the number of its file, and how it has fared in this process.

    A plan's entry and a built-in one have no number.
    """

    entry: Entry
    number: int = -1
    calls: int = 0
    strikes: float = 0.0

    @property
    def is_stored(self) -> bool:
        return self.number >= 0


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
        self._slots: dict[Key, list[Slot]] = {}
        self._tuning: dict[Key, threading.Lock] = {}
        self._warned = False

    def slots(self, key: Key) -> list[Slot]:
        slots = self._slots.get(key)
        return self.reload(key) if slots is None else slots

    def reload(self, key: Key) -> list[Slot]:
        """Pick up what other processes have stored since."""
        slots = {slot.number: slot for slot in self._slots.get(key, [])}
        for number in range(SLOTS_PER_KEY):
            entry = self._read(key, number)
            if not isinstance(entry, Entry):
                continue
            known = slots.get(number)
            if known is None or _revisions(entry) > _revisions(known.entry):
                slots[number] = Slot(entry, number)
        self._slots[key] = found = list(slots.values())
        return found

    def keep(self, entry: Entry, replacing: Slot | None = None) -> Slot:
        """Keep an entry in memory alone."""
        slots = self.slots(entry.key)
        number = self._free_number(entry.key) if replacing is None else replacing.number
        slot = Slot(entry, number)
        self._slots[entry.key] = [*(other for other in slots if other.number != number), slot]
        return slot

    def put(self, entry: Entry, replacing: Slot | None = None) -> Slot:
        """Keep an entry, on disk if possible. Call it while holding `lock`."""
        slot = self.keep(entry, replacing)
        if self.folder is None:
            self.warn_unwritable("there is no home folder")
            return slot
        try:
            self._write(slot)
        except OSError as error:
            self.warn_unwritable(error)
        return slot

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

    def warn_unwritable(self, cause: object) -> None:
        if not self._warned:
            self._warned = True
            warnings.warn(
                f"matrl_fn cannot write to its cache ({cause}), so what it learns lasts only as "
                "long as this process. Set MATRL_FN_CACHE_DIR to a writable folder.",
                RuntimeWarning,
                stacklevel=2,
            )

    def _free_number(self, key: Key) -> int:
        taken = {slot.number for slot in self.slots(key)}
        number = 0
        while number in taken or (
            number < SLOTS_PER_KEY and self._read(key, number) is not _NoEntry.FREE
        ):
            number += 1
        return number

    def _path(self, key: Key, number: int) -> Path:
        assert self.folder is not None
        return self.folder / f"{key.function}-{format.key_name(key)}-{number}.json"

    def _write(self, slot: Slot) -> bool:
        if (
            slot.number >= SLOTS_PER_KEY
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


def _revisions(entry: Entry) -> tuple[int, int]:
    return entry.widenings, entry.retimings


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
