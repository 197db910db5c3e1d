"""Tunes one task, stores the result, and measures its error against float64."""

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch

from matrl_fn import _config, _engine
from matrl_fn._decompose import doubled
from matrl_fn._direct import direct
from matrl_fn._inputs import Prepared
from matrl_fn._jobs import job_for
from matrl_fn._plan import blank_for, prepare_sample
from matrl_fn.tune._errors import UserError, blaming
from matrl_fn.tune._tasks import Task
from matrl_schedules.entry import Entry
from matrl_schedules.hermitian import frobenius
from matrl_schedules.store import Slot, nearest
from matrl_tuner import muon, tuning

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
        blank = blank_for(prepared, task.request)
        if task.miss is not None:
            blank = replace(blank, fingerprint=task.miss.fingerprint)
        history: list[float] = []
        if task.request.function.name == "orthogonalize":
            progress("searching")
            entries = muon.tune(blank, prepared.matrices, _config.budget(), seed)
        elif not task.request.function.schedulable:
            raise UserError("schedules serve --p 2, 3 and 4; other roots need no tuning")
        else:
            # Samples of one run that share an entry must all be served by it.
            twin = nearest(
                [Slot(r.entry, 0) for r in earlier[::-1] if r.entry.key == blank.key],
                blank.fingerprint,
            )
            blank = replace(blank, envelope=twin.entry.envelope if twin else None)
            job = job_for(prepared, task.request, blank)
            tuned = tuning.tune(replace(job, seed=seed, progress=progress))
            entries, history = [tuned.entry], tuned.history
        seconds = time.monotonic() - began
        _store(entries)
        if task.miss_file is not None:
            task.miss_file.unlink(missing_ok=True)
        progress("comparing with float64")
        return Result(task.source, entries[0], _error(task, prepared, entries[0]), seconds, history)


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


def _error(task: Task, prepared: Prepared, entry: Entry) -> float:
    request = task.request._replace(grad=False, plan=entry)
    with _config.overriding(mode="lookup"):
        X = _engine.evaluate(task.sample, request).results[0].reshape(prepared.matrices.shape)
    exact = direct(doubled(prepared.matrices), request, prepared.dtype, prepared.name).results[0]
    return float((frobenius(X.to(exact) - exact) / frobenius(exact)).nan_to_num().max())
