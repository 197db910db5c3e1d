"""Plans: a route chosen once, for inputs like a sample."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from matrl_fn import _arguments, _config, _routing
from matrl_fn._call import call
from matrl_fn._fingerprint import fingerprint_of, key_of
from matrl_fn._functions import Polar
from matrl_fn._inputs import Prepared
from matrl_fn._jobs import job_for, max_condition
from matrl_fn._pinned import PinnedPlan
from matrl_fn._report import describe
from matrl_fn._request import Request
from matrl_fn._stats import count
from matrl_schedules import format, functions
from matrl_schedules.entry import Entry
from matrl_schedules.files import read_at_most, write_atomically
from matrl_tuner import tuning, untimed
from matrl_tuner.spectrum import Spectrum, widen

__all__ = ["PinnedPlan", "Plan", "plan"]


class Plan:
    """A function with its route fixed. Make one with `plan` or `Plan.load`.

    Calling it never tunes and never reads the cache. It still checks every result, falls back to
    the direct route, and is differentiable.
    """

    def __init__(self, _text: str) -> None:
        data = format.loads(_text.encode(), "plan", format.MAX_ENTRY_BYTES)
        stored = format.decode(format.StoredPlan, data, "plan")
        self._text, self._stored = _text, stored
        key = stored.entry.key
        self._name, self._p, self._tol = key.function, key.p, key.tol
        self._damping, self._pseudo = stored.damping, stored.pseudo
        self._entry_text = format.dump_entry(stored.entry)

    def __call__(self, A: Tensor, *, UPLO: str | None = None) -> Any:
        options = self._tol, self._damping, self._pseudo, UPLO, self._p, self._entry_text
        results = call(self._name, A, *options)
        if self._name == "polar":
            return Polar(results[0], results[1])
        return results[0] if len(results) == 1 else (results[0], results[1])

    def __repr__(self) -> str:
        return describe(self._stored.entry, self._damping)

    def __reduce__(self) -> tuple[type["Plan"], tuple[str]]:
        return Plan, (self._text,)

    def pin(self) -> PinnedPlan:
        """The form for hot loops and CUDA graphs, with no host synchronisation."""
        return PinnedPlan(self._stored)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the plan as JSON."""
        write_atomically(Path(path), self._text.encode())

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Plan":
        """Read a saved plan. It works on any machine, though it was timed on one."""
        try:
            return Plan(read_at_most(Path(path), format.MAX_ENTRY_BYTES).decode("utf-8-sig"))
        except ValueError as error:
            raise ValueError(f"{path} is not a plan that Plan.save wrote: {error}") from error


def plan(
    fn: str,
    sample: Tensor,
    *,
    p: int | None = None,
    tol: float | None = None,
    damping: float = 0.0,
    pseudo: bool = False,
    schedule: str | None = None,
) -> Plan:
    """Choose the route of the function named `fn` for inputs like `sample`.

    By default this is the route that a plain call would take. `schedule="best"` searches and keeps
    the best schedule even if the direct route is faster. Any other name is one of the paper's
    baselines, such as "newton_schulz".

    >>> whiten = plan("inv_sqrt", torch.diag(torch.tensor([1.0, 4.0])), schedule="newton_schulz")
    >>> whiten(torch.diag(torch.tensor([2.0, 4.0]))).diagonal()
    tensor([0.7071, 0.5000])
    """
    if fn == "orthogonalize":
        raise ValueError("orthogonalize has no plans, since its route depends on the shape alone")
    request = request_for(fn, sample, p, tol, damping, pseudo)
    with torch.no_grad(), torch._C._DisableAutocast():
        prepared = prepare_sample(sample, request)
        entry = _choose(prepared, request, schedule)
        if entry.envelope is None and (spectrum := _spectrum(prepared, request)):
            entry = replace(entry, envelope=spectrum.envelope)
    return Plan(format.dumps("plan", format.StoredPlan(entry, request.damping, request.pseudo)))


def request_for(
    fn: str, sample: Tensor, p: int | None, tol: float | None, damping: float, pseudo: bool
) -> Request:
    if (p is None) == (fn in ("root", "inv_root")):
        raise ValueError(f"p goes with 'root' and 'inv_root' alone, but got fn={fn!r} and p={p!r}")
    function = functions.lookup(fn, 2 if p is None else _arguments.order(p))
    _arguments.check_matrix(fn, sample)
    damping = _arguments.number("damping", damping, allow_zero=True)
    if function.odd and damping:
        raise ValueError(f"{fn} takes no damping; leave it out")
    grad = sample.requires_grad and torch.is_grad_enabled()
    return Request(
        function, _arguments.tolerance(tol, sample.dtype), damping, bool(pseudo), grad, grad
    )


def prepare_sample(sample: Tensor, request: Request) -> Prepared:
    if sample.is_meta or not sample.numel():
        raise ValueError("the sample holds no values; pass matrices like the real ones")
    prepared = Prepared(sample.detach(), request, warn=False)
    if prepared.broken is not None:
        member = prepared.name(int(prepared.broken.nonzero()[0]))
        raise ValueError(f"{member} holds NaN or inf; pass a finite sample")
    return prepared


def blank_for(prepared: Prepared, request: Request) -> Entry:
    key, shape = key_of(prepared, request), tuple(prepared.matrices.shape)
    return Entry(key, shape, fingerprint_of(prepared, request))


def _spectrum(prepared: Prepared, request: Request) -> Spectrum | None:
    values = tuning.eigenvalues(request.function, prepared.batch(request.damping))
    limit = max_condition(prepared.dtype, request)
    served = tuning.served(request.function, values, limit)
    return widen(values, floor=1 / limit) if served.all() else None


def _choose(prepared: Prepared, request: Request, schedule: str | None) -> Entry:
    blank, function = blank_for(prepared, request), request.function
    if schedule is None:
        slot = _routing.choose(prepared, request)
        return blank if slot is None else replace(slot.entry, key=blank.key)
    if not function.schedulable:
        raise ValueError(f"schedules serve p = 2, 3 and 4, not {function.p}; leave schedule out")
    spectrum = _spectrum(prepared, request)
    if spectrum is None:
        raise ValueError(
            "no schedule serves a singular or, for a root, indefinite sample; add damping"
        )
    if schedule != "best":
        found = untimed.baseline(function, schedule, spectrum, request.tol)
    elif _config.is_reproducible():
        found = untimed.covering(blank, spectrum.envelope, prepared.matrices.dtype)
    else:
        entry = tuning.tune(replace(job_for(prepared, request, blank), insist=True)).entry
        count("tuned")
        if entry.schedule is None:
            raise ValueError(
                f"no schedule reaches tol={request.tol:g} here; loosen it or add damping"
            )
        return entry
    return replace(blank, direct=False, schedule=found, envelope=spectrum.envelope)
