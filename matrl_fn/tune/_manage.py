"""List, show, export, import and clear stored schedules."""

from pathlib import Path

import torch

from matrl_fn import _config
from matrl_fn._routing import misses
from matrl_fn._routing.key import with_native_kernels, without_native_kernels
from matrl_fn.tune._errors import UserError, blaming, say
from matrl_schedules.hardware import accelerators, device_model
from matrl_schedules.storage import format
from matrl_schedules.storage.entry import Entry, Key
from matrl_schedules.storage.files import read_at_most, write_atomically
from matrl_schedules.storage.store import read_entry

_LOCK_WAIT = 5.0


def stored() -> dict[str, Entry]:
    """By ID. A file that cannot be read is reported and passed over."""
    entries = {}
    for path in _config.store().files():
        try:
            entries[path.stem] = read_entry(path)
        except (format.FormatError, OSError) as error:
            say(f"skipped {path.name}: {error}")
    return entries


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
        raise UserError(f"the cache {_config.store().folder} holds no schedules; tune some first")
    with blaming(path, OSError):
        write_atomically(path, format.dump_export(list(entries.values())).encode())
    return entries


def import_(path: Path) -> dict[str, Entry]:
    """Returns the entries by their place in the file."""
    with blaming(f"nothing imported from {path}", format.FormatError, OSError):
        entries = format.load_export(read_at_most(path, format.MAX_EXPORT_BYTES))
    store = _config.store()
    with blaming(f"nothing imported into {store.folder}", OSError):
        store.put_all(entries, _LOCK_WAIT)
    return {str(number): entry for number, entry in enumerate(entries)}


def clear(name: str | None) -> int:
    """Only the library's own files are deleted, since the folder may be shared."""
    store = _config.store()
    paths = [
        p for p in (*store.files(), *misses.files(store.folder)) if p.stem.startswith(name or "")
    ]
    if name and not paths:
        raise UserError(f"no stored entry's ID starts with {name!r}; `list` shows the IDs")
    for path in paths if name else (*paths, *store.prices.files()):
        with blaming(path, OSError):
            path.unlink(missing_ok=True)
    store.forget()
    return len(paths)
