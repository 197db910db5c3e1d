"""List, show, export, import and clear stored schedules."""

import contextlib
import re
from collections.abc import Sequence
from pathlib import Path

import torch

from matrl_fn._cache import cache, misses
from matrl_fn._cache.key import with_native_kernels, without_native_kernels
from matrl_fn.tune._errors import UserError, blaming, say
from matrl_schedules.hardware import accelerators, device_model
from matrl_schedules.storage import format, migrations
from matrl_schedules.storage.entry import Entry, Key
from matrl_schedules.storage.files import read_at_most, write_atomically
from matrl_schedules.storage.store import read_entry

# A process that is tuning a key is waited for this long.
_LOCK_WAIT = 20.0


def stored() -> dict[str, Entry]:
    """By ID. A file that cannot be read is reported and passed over."""
    entries = {}
    for path in cache.current().store.files():
        try:
            entries[path.stem] = read_entry(path)
        except (format.FormatError, OSError) as error:
            say(f"skipped {path.name}: {error}")
    return migrations.with_whole_ladders(entries)


def select(name: str) -> dict[str, Entry]:
    found = {id: entry for id, entry in stored().items() if id.startswith(name)}
    if not found:
        raise UserError(f"no stored entry's ID starts with {name!r}; `list` shows the IDs")
    return found


def device_for(key: Key) -> torch.device | None:
    """The device here that is of the key's model."""
    model = without_native_kernels(key).device
    devices = torch.device("cpu"), *accelerators()
    return next((device for device in devices if device_model(device) == model), None)


def mismatch(entry: Entry) -> str | None:
    """Why this process would not use the entry. One for other threads or another torch is tried."""
    model = without_native_kernels(entry.key).device
    suits = device_for(entry.key) and entry.key.device in (model, with_native_kernels(model))
    return None if suits else f"tuned on {entry.key.device}"


def export(path: Path) -> dict[str, Entry]:
    entries = stored()
    if not entries:
        raise UserError(
            f"the cache {cache.current().store.folder} holds no schedules; tune some first"
        )
    with blaming(path, OSError):
        if path.is_file() and path.stat().st_size and not _is_export(path):
            raise UserError(f"{path} exists and is not an export; name a new file, or delete it")
        write_atomically(path, format.dump_export(list(entries.values())).encode())
    return entries


def _is_export(path: Path) -> bool:
    try:
        format.loads(
            read_at_most(path, format.MAX_EXPORT_BYTES), "entries", format.MAX_EXPORT_BYTES
        )
    except format.FormatError:
        return False
    return True


def write(entries: Sequence[Entry], outdated: Sequence[Entry] = ()) -> None:
    """As `Store.write`, once no other process is tuning for their keys."""
    store = cache.current().store
    with contextlib.ExitStack() as locks:
        for key in sorted({entry.key for entry in entries}):
            if not locks.enter_context(store.lock(key, _LOCK_WAIT)):
                raise OSError("another process is tuning into this cache; try again later")
        store.write(entries, outdated)
    cache.forget()


def import_(path: Path) -> dict[str, Entry]:
    """Returns the entries by their place in the file."""
    with blaming(f"nothing imported from {path}", format.FormatError, OSError):
        entries = format.load_export(read_at_most(path, format.MAX_EXPORT_BYTES))
    store = cache.current().store
    with blaming(f"nothing imported into {store.folder}", OSError):
        write(entries)
    return {str(number): entry for number, entry in enumerate(entries)}


def clear(name: str | None) -> int:
    """Only the library's own files are deleted, since the folder may be shared."""
    store = cache.current().store
    # In formats 1 and 2, the one entry of an `orthogonalize` key has a file for each rung.
    start = re.sub(r"^(orthogonalize-\w+)-\d+$", r"\1", name or "")
    paths = [p for p in (*store.files(), *misses.files(store.folder)) if p.stem.startswith(start)]
    if name and not paths:
        raise UserError(f"no stored entry's ID starts with {name!r}; `list` shows the IDs")
    for path in paths if name else (*paths, *store.prices.files()):
        with blaming(path, OSError):
            path.unlink(missing_ok=True)
    cache.forget()
    return len(paths)
