"""Plans: a route chosen once, for inputs like a sample."""

import json
import os
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from matrl_fn import _config
from matrl_fn._cache import jobs, report, revision
from matrl_fn._cache.decision import untuned_entry
from matrl_fn._functions import name_of, packed, results
from matrl_fn._inputs import arguments, arrays
from matrl_fn._inputs.autocast import without_autocast
from matrl_fn._inputs.prepared import Prepared
from matrl_fn._inputs.request import Request, named_request, request_for
from matrl_fn._methods.schedule import stable, to_tolerance
from matrl_fn._methods.schedule.limits import max_condition
from matrl_fn._pinned import PinnedPlan
from matrl_schedules import functions
from matrl_schedules.schedule import Schedule
from matrl_schedules.stable import StableSchedule
from matrl_schedules.storage import format
from matrl_schedules.storage.entry import AnySchedule, Entry, Envelope
from matrl_schedules.storage.files import read_at_most, write_atomically
from matrl_tuner import untimed
from matrl_tuner.search import reach
from matrl_tuner.search.spectrum import Spectrum, eigenvalues, servable, widen

__all__ = ["PinnedPlan", "Plan", "plan"]

# These take no `pseudo`, but a plan for them has always accepted it.
_PSEUDO_IN_PLANS = ("sqrt", "root", "sign", "polar")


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
        self._name = key.function
        self._options: dict[str, Any] = {
            "p": key.p,
            "exponent": key.exponent,
            "tol": key.tol,
            "damping": stored.damping,
            "pseudo": stored.pseudo,
            "clamp": stored.clamp,
            "lift": stored.lift,
            "rtol": stored.rtol,
            "on_error": stored.on_error,
            "plan": format.dump_entry(stored.entry),
        }

    def __call__(self, A: Tensor | arrays.Array, *, UPLO: arguments.Triangle | None = None) -> Any:
        """The function of A, whose shape may differ from the sample's. `UPLO` is as for `sqrt`."""
        return packed(self._name, results(self._name, A, UPLO, **self._options))

    def __repr__(self) -> str:
        request = request_for(self._name, torch.empty(0, 0), **self._options)
        entry = self._stored.entry
        link = report.direct_link(entry, request)
        return report.describe(entry, *report.options(request), direct=link)

    def __reduce__(self) -> tuple[type["Plan"], tuple[str]]:
        return Plan, (self._text,)

    def pin(self) -> PinnedPlan:
        """The form for hot loops and CUDA graphs, with no host synchronisation.

        Raises:
            ValueError: if no schedule can serve the sample, as when it was singular and the
                function inverts it.
        """
        return PinnedPlan(self._stored)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the plan to `path` as JSON. On an OSError, an old file is left whole."""
        write_atomically(Path(path), self._text.encode())

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Plan":
        """Read a saved plan. It works on any machine, though it was timed on one.

        Raises:
            OSError: if `path` cannot be read.
            ValueError: if it holds no plan, or one from a later release.
        """
        try:
            raw = read_at_most(Path(path), format.MAX_ENTRY_BYTES)
            format.loads(raw, "plan", format.MAX_ENTRY_BYTES)
            return Plan(raw.decode(json.detect_encoding(raw)))
        except ValueError as error:
            raise ValueError(f"{path} is not a plan that Plan.save wrote: {error}") from error


def plan(
    fn: functions.ExactName | Callable[..., Any],
    sample: Tensor | arrays.Array,
    *,
    p: float | Fraction | None = None,
    exponent: float | Fraction | None = None,
    tol: float | None = None,
    damping: float = 0.0,
    clamp: bool = False,
    lift: bool = False,
    pseudo: bool = False,
    rtol: float | None = None,
    schedule: str | None = None,
    on_error: arguments.OnError = "raise",
) -> Plan:
    """Choose the route of the function `fn` for inputs like `sample`.

    Args:
        fn: any of the matrix functions but `orthogonalize` and `apply`, or its name.
        sample: matrices like the real ones. If it requires a gradient, the backward pass is timed.
        p, exponent, tol, damping, clamp, lift, pseudo, rtol, on_error: as for that function, where
            it takes them. A plan's damping is one number.
        schedule: by default, the cached route, after a full search if there is none. "best"
            searches and keeps the best schedule, even if the direct route is faster. That meets
            `tol` if any schedule can, and is otherwise a stable one. Any other name is one of the
            paper's baselines, such as "newton_schulz".

    Raises:
        TypeError, ValueError: for a wrong argument or a sample that is empty or not finite, and
            where the schedule asked for cannot serve the sample.

    It is to the functions what an FFTW plan is to a transform. torch has no equivalent.

    >>> import matrl_fn
    >>> sizes = torch.tensor([1.0, 4.0])
    >>> whiten = plan(matrl_fn.inv_sqrt, torch.diag(sizes), schedule="newton_schulz")
    >>> whiten(torch.diag(torch.tensor([2.0, 4.0]))).diagonal()
    tensor([0.7071, 0.5000])
    """
    name = name_of(fn)
    if functions.lookup(name).approximate:
        raise ValueError(f"{name} has no plans, since its route depends on the shape alone")
    options: dict[str, Any] = {"p": p, "exponent": exponent, "tol": tol, "damping": damping}
    options |= {"rtol": rtol, "clamp": clamp, "lift": lift, "pseudo": pseudo}
    options |= {} if on_error == "raise" else {"on_error": on_error}
    matrices = arrays.as_matrices(name, sample)
    request = request_for_sample(name, matrices, options)
    with torch.no_grad(), without_autocast(matrices):
        prepared = prepare_sample(matrices, request)
        entry = _choose(prepared, request, schedule)
        is_stable = isinstance(entry.schedule, StableSchedule)
        if request.function.pinnable and (entry.envelope is None or is_stable):
            # `pin` looks first for a schedule that meets tol, for which the envelope is narrower.
            spectrum = _spectrum(prepared, request)
            envelope = spectrum.envelope if spectrum else _stable_envelope(prepared, request)
            entry = replace(entry, envelope=envelope)
    rtol = request.rtol if request.has_rtol else None
    stored = format.StoredPlan(
        entry, request.damping, request.pseudo, request.clamp, rtol, request.lift, on_error
    )
    return Plan(format.dumps("plan", stored))


def request_for_sample(fn: str, sample: Tensor, options: dict[str, Any]) -> Request:
    """For plans and the command, which have every option whether or not `fn` takes it."""
    options = {name: value for name, value in options.items() if value is not None}
    arguments.number("damping", options.get("damping", 0.0), allow_zero=True)
    taken = functions.OPTIONS[fn]
    if fn in _PSEUDO_IN_PLANS:
        taken = (*taken, "pseudo")
    for name in (*options, "p", "exponent"):
        is_given = name in options and (options[name] or name in ("p", "exponent", "rtol"))
        if is_given and name not in taken:
            raise ValueError(f"{fn} takes no {name}; leave it out. {_where_taken(name)}")
        if name in ("p", "exponent") and name in taken and not is_given:
            raise ValueError(f"{fn} needs {name}. {_where_taken(name)}")
    return named_request(fn, sample, options)


def _where_taken(option: str) -> str:
    names = [name for name, options in functions.OPTIONS.items() if option in options]
    return f"{option} goes with {', '.join(names)}"


def prepare_sample(sample: Tensor, request: Request) -> Prepared:
    if sample.is_meta or not sample.numel():
        raise ValueError("the sample holds no values; pass matrices like the real ones")
    prepared = Prepared(sample.detach(), request, warn=False)
    if prepared.broken is not None:
        member = prepared.name(int(prepared.broken.nonzero()[0]))
        raise ValueError(f"{member} holds NaN or inf; pass a finite sample")
    return prepared


def _spectrum(prepared: Prepared, request: Request) -> Spectrum | None:
    values = eigenvalues(request.function, prepared.batch())
    limit = max_condition(request, prepared.dtype)
    served = servable(request.function, values, limit)
    return widen(values, floor=1 / limit) if served.all() else None


def _stable_envelope(prepared: Prepared, request: Request) -> Envelope | None:
    function, limit = request.function, max_condition(request, prepared.dtype)
    if not StableSchedule.serves(function):
        return None
    problem = stable.problem_of(*stable.given(prepared), request, is_deep=True)
    ends, n = reach.ends(function, problem, limit), problem.matrices.shape[-1]
    if not ends.members.all():
        return None
    return reach.envelope(function, ends.interval, n, problem.epsilon, limit)


def _choose(prepared: Prepared, request: Request, schedule: str | None) -> Entry:
    untuned, function = untuned_entry(prepared, request), request.function
    # A plan is held to its own tolerance, and not to that of its class.
    untuned = replace(untuned, key=untuned.key._replace(tol=request.tol))
    if schedule is None:
        # No later call corrects a plan's route, so a miss gets a full search.
        with _config.overriding(thorough=True):
            return revision.before_call(prepared, request).as_entry(untuned)
    if not function.schedulable:
        if function.pinnable and schedule == "best":
            return untuned.direct_because("unschedulable")
        raise ValueError(f"this {function.name} has no schedules; leave schedule out")
    spectrum = _spectrum(prepared, request)
    entry = _within_tol(untuned, prepared, request, spectrum, schedule) if spectrum else None
    if entry is None and schedule == "best":
        entry = _within_rounding(untuned, prepared, request)
    if entry is not None:
        return entry
    remedy = (
        "add damping" if "damping" in functions.OPTIONS[function.name] else "leave schedule out"
    )
    if spectrum is None:
        raise ValueError(
            f"no schedule serves a singular or, for a root, indefinite sample; {remedy}"
        )
    raise ValueError(f"no schedule reaches tol={request.tol:g} here; loosen it or {remedy}")


def _within_tol(
    untuned: Entry, prepared: Prepared, request: Request, spectrum: Spectrum, name: str
) -> Entry | None:
    found: Schedule | None
    if name != "best":
        found = untimed.baseline(request.function, name, spectrum, request.tol)
    elif _config.is_reproducible():
        found = untimed.covering(untuned, spectrum.envelope, prepared.matrices.dtype)
    else:
        effort = jobs.full_effort(prepared)._replace(needs_schedule=True)
        entry = jobs.search(untuned, prepared, request, effort)
        return entry if entry.schedule else None
    return _given(untuned, found, spectrum.envelope) if found else None


def _within_rounding(untuned: Entry, prepared: Prepared, request: Request) -> Entry | None:
    """With a stable schedule that has passed its check on the sample."""
    envelope = _stable_envelope(prepared, request)
    found = envelope and untimed.stable(untuned, envelope, prepared.matrices.dtype)
    if not (envelope and found) or to_tolerance.attempt([found], prepared, request).failed:
        return None
    return _given(untuned, found, envelope)


def _given(untuned: Entry, schedule: AnySchedule, envelope: Envelope) -> Entry:
    return replace(untuned, status="given", direct=False, schedule=schedule, envelope=envelope)
