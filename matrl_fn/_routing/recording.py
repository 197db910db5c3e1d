"""Keeps a few real inputs of each kind of call, for the tune command to tune on afterwards."""

import contextlib
import logging
import os
import threading
import time
import uuid
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from matrl_fn import _config
from matrl_fn._inputs.prepared import Prepared
from matrl_fn._inputs.request import Request
from matrl_schedules.storage import format
from matrl_schedules.storage.entry import RADIUS, Entry, Key

# Names the folder. The tune command sets it, and the program's own processes inherit it.
VARIABLE = "_MATRL_FN_RECORDING"
# A key has room for few entries. Beyond this many spectra, a call counts as the nearest.
MAX_KINDS = 12
# Inputs are saved at calls 1, 2, 4 and so on. The last two stand for three quarters of the calls.
_KEPT = 2

log = logging.getLogger("matrl_fn")


class Recorded(NamedTuple):
    """`untuned` has the key and the fingerprint of the first call of its kind."""

    untuned: Entry
    sample: Tensor
    request: Request
    cache_dir: str | None


@dataclass
class _Kind:
    """Calls with one key, whose fingerprints one entry will cover."""

    untuned: Entry
    name: str = field(default_factory=lambda: f"{time.time_ns():020}-{uuid.uuid4().hex}")
    calls: int = 0


class Recorder:
    def __init__(self, folder: Path) -> None:
        self._folder, self._lock = folder, threading.Lock()
        self._kinds: dict[tuple[Key, Path | None], list[_Kind]] = defaultdict(list)

    def note(self, untuned: Entry, prepared: Prepared, request: Request) -> None:
        if prepared.broken is not None:
            return
        cache = _config.store().folder
        with self._lock:
            kinds = self._kinds[untuned.key, cache]
            kind = min(kinds, key=lambda k: k.untuned.distance(untuned.fingerprint), default=None)
            is_far = kind is None or kind.untuned.distance(untuned.fingerprint) > RADIUS
            if kind is None or (is_far and len(kinds) < MAX_KINDS):
                kinds.append(kind := _Kind(untuned))
            kind.calls += 1
            if kind.calls.bit_count() == 1:
                self._save(kind, prepared, request, cache)

    def _save(self, kind: _Kind, prepared: Prepared, request: Request, cache: Path | None) -> None:
        each = prepared.damping.each
        request = request._replace(damping=prepared.damping.least, dampings=each)
        # A copy, since torch.save writes all the memory that a view is part of.
        sample = prepared.stack.to("cpu", prepared.dtype, copy=True)
        content = format.dump_entry(kind.untuned), sample, tuple(request), cache and str(cache)
        path = self._folder / f"{kind.name}-{kind.calls.bit_length() % _KEPT}.pt"
        partial = path.with_suffix(f".{os.getpid()}")
        try:
            torch.save(content, partial)
            partial.replace(path)
        except (OSError, RuntimeError) as error:
            log.warning("a call was not recorded (%s); set TMPDIR to a folder with room", error)


def files(folder: Path) -> list[Path]:
    """In the order in which their kinds first came up."""
    return sorted(folder.glob("*.pt"))


def read(path: Path) -> Recorded:
    entry, sample, request, cache_dir = torch.load(path, weights_only=True)
    return Recorded(format.load_entry(entry.encode()), sample, Request(*request), cache_dir)


recorder = Recorder(Path(os.environ[VARIABLE])) if os.environ.get(VARIABLE) else None


@contextlib.contextmanager
def into(folder: Path) -> Iterator[None]:
    """Record this process's calls, none of which searches."""
    global recorder
    before, recorder = recorder, Recorder(folder)
    try:
        with _config.overriding(mode="lookup"):
            yield
    finally:
        recorder = before
