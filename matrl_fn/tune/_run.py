"""Tunes one task, stores the result, and measures its error against float64."""

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch

from matrl_fn import _config, _engine
from matrl_fn._direct.route import direct
from matrl_fn._inputs.prepared import Prepared
from matrl_fn._plan import prepare_sample
from matrl_fn._routing import methods
from matrl_fn.tune._errors import UserError, blaming
from matrl_fn.tune._tasks import Task
from matrl_schedules.backends.hermitian import frobenius
from matrl_schedules.storage import format
from matrl_schedules.storage.entry import Entry
from matrl_schedules.storage.store import Slot, nearest
from matrl_tuner.job import Effort

_LOCK_WAIT = 60.0


@dataclass(frozen=True)
class Result:
    """For `orthogonalize`, `error` is the distance to the polar factor."""

    source: str
    entry: Entry
    error: float
    seconds: float
    history: list[float]


def run(task: Task, seed: int, earlier: list[Result], progress: Callable[[str], None]) -> Result:
    began = time.monotonic()
    with blaming(task.source, ValueError, torch.linalg.LinAlgError), _as_recorded(task):
        prepared = prepare_sample(task.sample, task.request)
        if not task.request.function.schedulable:
            raise UserError("schedules serve --p 2, 3 and 4; other roots need no tuning")
        untuned = methods.untuned_entry(prepared, task.request)
        if task.miss is not None:
            untuned = replace(untuned, fingerprint=task.miss.fingerprint)
        # Samples of one run that share an entry must all be served by it.
        alike = [Slot(r.entry) for r in earlier[::-1] if r.entry.key == untuned.key]
        if twin := nearest(alike, untuned.fingerprint):
            untuned = replace(untuned, envelope=twin.entry.envelope)
        tuned = methods.search(
            prepared, task.request, untuned, Effort(seed=seed, progress=progress)
        )
        entries = tuned.entries
        seconds = time.monotonic() - began
        _store(entries)
        if task.miss_file is not None:
            task.miss_file.unlink(missing_ok=True)
        progress("comparing with float64")
        return Result(
            task.source, entries[0], _error(task, prepared, entries), seconds, tuned.history
        )


@contextlib.contextmanager
def _as_recorded(task: Task) -> Iterator[None]:
    """The thread count and the matmul precision are part of the key that missed."""
    with contextlib.ExitStack() as restore:
        if task.miss is not None and task.miss.key.threads:
            restore.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(task.miss.key.threads)
        if task.miss is not None and task.miss.key.reduced_matmul:
            restore.callback(torch.set_float32_matmul_precision, "highest")
            torch.set_float32_matmul_precision("medium")
        yield


def _store(entries: list[Entry]) -> None:
    store = _config.store()
    with blaming(f"cannot write to the cache {store.folder}", OSError):
        store.put_all(entries, _LOCK_WAIT, replacing_nearby=True)


def _error(task: Task, prepared: Prepared, entries: list[Entry]) -> float:
    # A plan holds one entry. A ladder of them is found in the cache, under its key.
    plan = format.dump_entry(entries[0]) if len(entries) == 1 else ""
    request = task.request._replace(plan=plan)
    with _config.overriding(mode="lookup"):
        X = _engine.evaluate(task.sample, request).results[0].reshape(prepared.matrices.shape)
    exact = direct(prepared.source()._replace(quiet=True).doubled(), request).results[0]
    return float((frobenius(X.to(exact) - exact) / frobenius(exact)).nan_to_num().max())
