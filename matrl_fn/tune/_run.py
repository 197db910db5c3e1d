"""Tunes one task, and stores the result."""

import contextlib
import os
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import torch

from matrl_fn import _config
from matrl_fn._inputs.prepared import Prepared
from matrl_fn._plan import prepare_sample
from matrl_fn._routing import methods
from matrl_fn._routing.key import key_of, without_native_kernels
from matrl_fn._routing.recording import MAX_KINDS
from matrl_fn._scheduled import to_tolerance
from matrl_fn.tune import _measure
from matrl_fn.tune._errors import Unsuitable, blaming, say
from matrl_fn.tune._tasks import Task
from matrl_schedules.storage.entry import ANY_SPECTRUM, FULL_SEARCH_SECONDS, Entry, Key
from matrl_schedules.storage.store import Slot, Store, nearest
from matrl_tuner.job import Effort

_LOCK_WAIT = 60.0


@dataclass(frozen=True)
class Result:
    """`orthogonalize` has several `entries`, and its `error` is the distance to the polar factor.

    There is no error for a miss that had no result.
    """

    source: str
    entries: list[Entry]
    error: float | None
    seconds: float
    store: Store
    curves: dict[str, list[_measure.Point]] = field(default_factory=dict)

    @property
    def entry(self) -> Entry:
        return self.entries[0]

    @property
    def is_above_tol(self) -> bool:
        return self.error is not None and 0 < self.entry.key.tol < self.error


def run(task: Task, effort: Effort, earlier: list[Result], *, with_curves: bool) -> Result:
    began, kinds = time.monotonic(), (ValueError, torch.linalg.LinAlgError)
    with blaming(task.source, *kinds, fault=Unsuitable), _as_recorded(task):
        prepared = prepare_sample(task.sample, task.request)
        untuned = methods.untuned_entry(prepared, task.request)
        if task.wanted is not None:
            untuned = replace(untuned, fingerprint=task.wanted.fingerprint)
        try:
            entries = _entries(task, prepared, untuned, effort, earlier)
            seconds = time.monotonic() - began
            effort.progress("comparing with float64")
            error = _measure.error(prepared, task.request, _stored(entries))
        except torch.linalg.LinAlgError as fault:
            if task.wanted is None:
                raise
            # No schedule could serve it either, and with this entry it misses no more.
            say(f"note: {task.source} cannot be tuned, and is stored as direct: {fault}")
            entries = _stored([replace(untuned, search_seconds=FULL_SEARCH_SECONDS)])
            seconds, error = time.monotonic() - began, None
        _close_miss(task, untuned)
        draws = with_curves and error is not None
        curves = _measure.curves(prepared, task.request, entries) if draws else {}
        return Result(task.source, entries, error, seconds, _config.store(), curves)


def _entries(
    task: Task, prepared: Prepared, untuned: Entry, effort: Effort, earlier: list[Result]
) -> list[Entry]:
    """Samples of one run that share an entry must all be served by it."""
    alike = [r for r in earlier[::-1] if r.entry.key == untuned.key and r.store is _config.store()]
    if alike and task.request.function.approximate:
        return alike[0].entries
    if twin := nearest([Slot(r.entry) for r in alike], untuned.fingerprint):
        # The latest of those that have its fingerprint is the one in the cache.
        entry = twin.entry
        if entry.route is None and task.wanted is not None:
            return [entry]
        if entry.route and not to_tolerance.attempt([entry.route], prepared, task.request).failed:
            return [entry]
        untuned = replace(untuned, fingerprint=entry.fingerprint, envelope=entry.envelope)
    return methods.search(prepared, task.request, untuned, effort).entries


@contextlib.contextmanager
def _as_recorded(task: Task) -> Iterator[None]:
    """The threads, the matmul precision and the kernels are part of the key that is wanted."""
    with contextlib.ExitStack() as restore:
        restore.enter_context(_config.config(cache_dir=task.cache_dir))
        if task.wanted is not None:
            key = task.wanted.key
            precision = "medium" if key.reduced_matmul else "highest"
            restore.enter_context(settings(key.threads, precision))
            own = key_of(Prepared(task.sample, task.request), task.request)
            if (
                task.keeps_kernels
                and key.device == without_native_kernels(own).device != own.device
            ):
                restore.enter_context(_without_native_kernels())
        yield


@contextlib.contextmanager
def settings(threads: int | None, matmul_precision: str | None) -> Iterator[None]:
    with contextlib.ExitStack() as restore:
        if threads and threads != torch.get_num_threads():
            restore.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(threads)
        if matmul_precision:
            restore.callback(
                torch.set_float32_matmul_precision, torch.get_float32_matmul_precision()
            )
            torch.set_float32_matmul_precision(matmul_precision)
        yield


@contextlib.contextmanager
def _without_native_kernels() -> Iterator[None]:
    before, os.environ["MATRL_FN_NATIVE"] = os.environ.get("MATRL_FN_NATIVE", ""), "0"
    try:
        yield
    finally:
        os.environ["MATRL_FN_NATIVE"] = before


def _close_miss(task: Task, untuned: Entry) -> None:
    """A miss is deleted only once an entry serves the process that recorded it."""
    if task.wanted is None:
        return
    theirs, ours = task.wanted.key, untuned.key
    if not task.keeps_kernels:
        ours = without_native_kernels(ours)
    if (theirs.device, theirs.reduced_matmul) != (ours.device, ours.reduced_matmul):
        say(f"note: {task.source} ran on {theirs.device}, and is not served until tuned there")
    elif task.miss_file is not None:
        with blaming(task.miss_file, OSError):
            task.miss_file.unlink(missing_ok=True)


def _stored(entries: list[Entry]) -> list[Entry]:
    store = _config.store()
    with blaming(f"cannot write to the cache {store.folder}", OSError):
        store.put_all(entries, _LOCK_WAIT, replacing_nearby=True)
    return entries


def stretch_crowded(results: list[Result]) -> None:
    """A program with more spectra than a key has entries gets the nearest entry for each."""
    latest: dict[tuple[Store, Key], dict[object, Entry]] = defaultdict(dict)
    for result in results:
        latest[result.store, result.entry.key][result.entry.fingerprint] = result.entry
    for (store, _), entries in latest.items():
        if len(entries) >= MAX_KINDS:
            with blaming(f"cannot write to the cache {store.folder}", OSError):
                wide = [replace(entry, radius=ANY_SPECTRUM) for entry in entries.values()]
                store.put_all(wide, _LOCK_WAIT)
