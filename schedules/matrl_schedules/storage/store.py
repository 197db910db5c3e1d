"""The cache folder, with a file for each entry. No entry is kept in memory here."""

import contextlib
import logging
import re
import threading
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from filelock import FileLock, Timeout

from matrl_schedules.storage import format, migrations
from matrl_schedules.storage.entry import Entry, Key
from matrl_schedules.storage.files import read_at_most, write_atomically
from matrl_schedules.storage.prices import StoredPrices

FILES_PER_KEY = 16
_ENTRY_FILE = re.compile(r"[a-z_]+-[0-9a-f]{16}-\d+\.json")

log = logging.getLogger("matrl_fn")


class Store:
    """With no folder it holds nothing, and every write raises OSError."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self.prices = StoredPrices(folder)
        self._thread_locks: dict[Key, threading.Lock] = {}

    def files(self) -> list[Path]:
        """The entry files, and nothing else that may share the folder."""
        if self.folder is None or not self.folder.is_dir():
            return []
        return sorted(path for path in self.folder.iterdir() if _ENTRY_FILE.fullmatch(path.name))

    def keys(self, function: str) -> set[Key]:
        """Those that have a file for this function."""
        try:
            one_of_each = {path.stem.rpartition("-")[0]: path for path in self.files()}
        except OSError:
            return set()
        paths = (path for stem, path in one_of_each.items() if stem.startswith(f"{function}-"))
        return set(filter(None, map(_read_key, paths)))

    def read(self, key: Key) -> list[Entry]:
        return list(migrations.with_whole_ladders(self._survey(key)[0]).values())

    def write(self, entries: Sequence[Entry], outdated: Iterable[Entry] = ()) -> None:
        """Each replaces the entry that has its fingerprint, and the outdated ones are deleted.

        On an OSError the folder is left as it was. Call it while holding the keys' locks.
        """
        folder = self.made_folder()
        before: dict[Path, bytes | None] = {}

        def change(path: Path, content: bytes | None) -> None:
            before.setdefault(path, path.read_bytes() if path.exists() else None)
            _set_content(path, content)

        try:
            for entry in outdated:
                for path in self._holding(entry, self._survey(entry.key)[0]):
                    change(path, None)
            for entry in entries:
                stored, free = self._survey(entry.key)
                if not (paths := [*self._holding(entry, stored), *free]):
                    raise OSError(f"{folder} has no free slot for {entry.key.function}; clear it")
                change(paths[0], format.dump_entry(entry).encode())
        except BaseException:
            for path, content in before.items():
                with contextlib.suppress(OSError):
                    _set_content(path, content)
            raise

    def made_folder(self) -> Path:
        if self.folder is None:
            raise OSError("there is no home folder; set MATRL_FN_CACHE_DIR")
        self.folder.mkdir(parents=True, exist_ok=True)
        return self.folder

    @contextlib.contextmanager
    def lock(self, key: Key, wait: float = 0.0) -> Iterator[bool]:
        """Yields whether this thread may tune for the key. The system frees a dead owner's lock.

        Where no lock file can be made, only this process's threads are kept out.
        """
        with contextlib.ExitStack() as held:
            among_threads = self._thread_locks.setdefault(key, threading.Lock())
            if granted := among_threads.acquire(timeout=wait):
                held.callback(among_threads.release)
                try:
                    among_processes = FileLock(self.made_folder() / f".{format.key_name(key)}.lock")
                    among_processes.acquire(timeout=wait)
                    held.callback(_release, among_processes)
                except (OSError, NotImplementedError) as error:
                    granted = not isinstance(error, Timeout)
            yield granted

    @staticmethod
    def _holding(entry: Entry, stored: dict[Path, Entry]) -> list[Path]:
        return [path for path, other in stored.items() if other.fingerprint == entry.fingerprint]

    def _survey(self, key: Key) -> tuple[dict[Path, Entry], list[Path]]:
        """The key's entries, and the files that may be written, since they are missing or damaged.

        A file that is unreadable, for another key or from a later release is neither.
        """
        stored, free, name = {}, [], f"{key.function}-{format.key_name(key)}"
        for number in range(FILES_PER_KEY if self.folder else 0):
            assert self.folder is not None
            path = self.folder / f"{name}-{number}.json"
            try:
                entry = read_entry(path)
                if entry.key == key and entry.status == "unsearched":
                    free.append(path)  # a migration has voided its verdict
                elif entry.key == key:
                    stored[path] = entry
            except (FileNotFoundError, NotADirectoryError):
                free.append(path)
            except (format.NewerFormatError, OSError):
                continue
            except format.FormatError as error:
                log.warning("ignoring the damaged cache entry %s: %s", path, error)
                free.append(path)
        return stored, free


def read_entry(path: Path) -> Entry:
    return format.load_entry(read_at_most(path, format.MAX_ENTRY_BYTES))


def _read_key(path: Path) -> Key | None:
    """Without the schedule, which takes far longer to decode."""
    try:
        raw = read_at_most(path, format.MAX_ENTRY_BYTES)
        return format.decode(Key, format.loads(raw, "entry", format.MAX_ENTRY_BYTES)["key"], "key")
    except (OSError, format.FormatError, KeyError, TypeError):
        return None


def _set_content(path: Path, content: bytes | None) -> None:
    if content is None:
        path.unlink(missing_ok=True)
    else:
        write_atomically(path, content)


def _release(file_lock: FileLock) -> None:
    with contextlib.suppress(OSError):
        file_lock.release()
