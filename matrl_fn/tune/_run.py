"""Tunes one task, and stores the result."""

import contextlib
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import torch

from matrl_fn import _config
from matrl_fn._cache import cache, jobs, nearest
from matrl_fn._cache.decision import is_small, untuned_entry
from matrl_fn._cache.key import key_of, without_native_kernels
from matrl_fn._inputs.prepared import Prepared
from matrl_fn._methods.schedule import to_tolerance
from matrl_fn._plan import prepare_sample
from matrl_fn.tune import _manage, _measure
from matrl_fn.tune._errors import Unsuitable, blaming, say
from matrl_fn.tune._tasks import Task
from matrl_schedules.storage.entry import ANY_SPECTRUM, Entry
from matrl_tuner.job import Effort


@dataclass(frozen=True)
class Result:
    """For `orthogonalize`, the `error` is the distance to the polar factor.

    A figure is None where it could not be measured.
    """

    source: str
    entry: Entry
    tol: float
    seconds: float
    folder: Path | None
    called_from: dict[str, int]
    error: float | None = None
    speedup_over_torch: float | None = None
    curves: dict[str, list[_measure.Point]] = field(default_factory=dict)

    @property
    def is_above_tol(self) -> bool:
        return self.error is not None and 0 < self.tol < self.error


def run(task: Task, effort: Effort, earlier: list[Result], *, with_curves: bool) -> Result:
    """`effort` brings the seed and the progress report."""
    began, request = time.monotonic(), task.request
    with (
        blaming(task.source, ValueError, torch.linalg.LinAlgError, fault=Unsuitable),
        _as_recorded(task),
    ):
        prepared, folder = prepare_sample(task.sample, request), cache.current().store.folder
        untuned = untuned_entry(prepared, request)
        if task.wanted is not None:
            untuned = replace(task.wanted, key=untuned.key, shape=untuned.shape)
        effort = effort._replace(seconds=jobs.full_effort(prepared).seconds)
        entry = _tuned(task, prepared, untuned, effort, [r for r in earlier if r.folder == folder])
        seconds = time.monotonic() - began
        result = Result(task.source, entry, request.tol, seconds, folder, task.called_from)
        effort.progress("comparing with float64 and with torch")
        try:
            result = replace(
                result,
                error=_measure.error(prepared, request, entry),
                speedup_over_torch=_measure.speedup_over_torch(prepared, request, entry),
                curves=_measure.curves(prepared, request, entry) if with_curves else {},
            )
        except torch.linalg.LinAlgError as fault:
            if task.wanted is None:
                raise
            # No schedule could serve it either, and with this entry it misses no more.
            say(f"note: {task.source} cannot be tuned, and is stored as direct: {fault}")
            result = replace(result, entry=untuned.direct_because("unservable"))
        _store(result.entry, reach=0.0 if task.miss_file else untuned.radius)
        _close_miss(task, untuned)
        return result


def _tuned(
    task: Task, prepared: Prepared, untuned: Entry, effort: Effort, earlier: list[Result]
) -> Entry:
    request, before = task.request, untuned
    if not request.function.schedulable:
        return untuned.direct_because("unschedulable")
    if is_small(prepared.stack, request):
        return replace(untuned.direct_because("needless"), radius=ANY_SPECTRUM)
    if task.miss_file is not None:
        # A stored entry with this very fingerprint has failed, and must go on serving its own.
        stored = cache.current().store.read(untuned.key)
        if twin := next((e for e in stored if e.fingerprint == untuned.fingerprint), None):
            before = replace(untuned, envelope=twin.envelope, widenings=twin.widenings + 1)
    elif task.wanted is None:
        # Samples that share an entry must all be served by it.
        alike = [result.entry for result in earlier[::-1] if result.entry.key == untuned.key]
        if twin := nearest.own(alike, untuned.fingerprint):
            if request.function.approximate or (
                twin.schedules
                and not to_tolerance.attempt(twin.schedules, prepared, request).failed
            ):
                return twin
            before = replace(untuned, fingerprint=twin.fingerprint, envelope=twin.envelope)
    entry = jobs.search(before, prepared, request, effort, others=task.spectra)
    return replace(entry, radius=max(entry.radius, untuned.radius))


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


def _store(entry: Entry, reach: float) -> None:
    """Older entries within `reach` go, since some of this one's calls would lie nearer to them."""
    store = cache.current().store
    with blaming(f"cannot write to the cache {store.folder}", OSError):
        outdated = [e for e in store.read(entry.key) if 0 < e.distance(entry.fingerprint) < reach]
        _manage.write([entry], outdated)
