"""Plans: a route chosen once, for inputs like a sample."""

import json
import os
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from matrl_fn import _config
from matrl_fn._functions import packed
from matrl_fn._inputs import arguments
from matrl_fn._inputs.autocast import without_autocast
from matrl_fn._inputs.prepared import Prepared
from matrl_fn._inputs.request import Request, request_for
from matrl_fn._pinned import PinnedPlan
from matrl_fn._routing import lookup, methods
from matrl_fn._routing.jobs import max_condition
from matrl_fn._routing.report import describe
from matrl_fn._stats import count
from matrl_fn._torch.dispatch import call
from matrl_schedules import functions
from matrl_schedules.storage import format
from matrl_schedules.storage.entry import Entry
from matrl_schedules.storage.files import read_at_most, write_atomically
from matrl_tuner import untimed
from matrl_tuner.job import Effort
from matrl_tuner.search.spectrum import Spectrum, eigenvalues, servable, widen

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
            "plan": format.dump_entry(stored.entry),
        }

    def __call__(self, A: Tensor, *, UPLO: str | None = None) -> Any:
        """The function of A, whose shape may differ from the sample's. `UPLO` is as for `sqrt`."""
        return packed(self._name, call(A, request_for(self._name, A, **self._options), UPLO))

    def __repr__(self) -> str:
        stored = self._stored
        options = [f"damping {stored.damping:g}"] if stored.damping else []
        options += [name for name in ("clamp", "lift", "pseudo") if getattr(stored, name)]
        options += [] if stored.rtol is None else [f"rtol {stored.rtol:g}"]
        return describe(self._stored.entry, *options)

    def __reduce__(self) -> tuple[type["Plan"], tuple[str]]:
        return Plan, (self._text,)

    def pin(self) -> PinnedPlan:
        """The form for hot loops and CUDA graphs, with no host synchronisation.

        Raises:
            ValueError: if no schedule can serve the sample, as when it was singular.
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
    fn: str,
    sample: Tensor,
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
) -> Plan:
    """Choose the route of the function named `fn` for inputs like `sample`.

    Args:
        fn: the name of any of the functions but `orthogonalize`.
        sample: matrices like the real ones. If it requires a gradient, the backward pass is timed.
        p, exponent, tol, damping, clamp, lift, pseudo, rtol: as for that function, where it takes
            them. A plan's damping is one number.
        schedule: by default, the cached route, after a full search if there is none. "best"
            searches and keeps the best schedule, even if the direct route is faster. Any other
            name is one of the paper's baselines, such as "newton_schulz".

    Raises:
        TypeError, ValueError: for a wrong argument or a sample that is empty or not finite, and
            where the schedule asked for cannot serve the sample.

    It is to the functions what an FFTW plan is to a transform. torch has no equivalent.

    >>> whiten = plan("inv_sqrt", torch.diag(torch.tensor([1.0, 4.0])), schedule="newton_schulz")
    >>> whiten(torch.diag(torch.tensor([2.0, 4.0]))).diagonal()
    tensor([0.7071, 0.5000])
    """
    if functions.lookup(fn).approximate:
        raise ValueError(f"{fn} has no plans, since its route depends on the shape alone")
    rules = {"clamp": clamp, "lift": lift, "pseudo": pseudo, "rtol": rtol}
    request = request_for_sample(fn, sample, p, exponent, tol=tol, damping=damping, **rules)
    with torch.no_grad(), without_autocast(sample):
        prepared = prepare_sample(sample, request)
        entry = _choose(prepared, request, schedule)
        is_pinnable = request.function.pinnable and entry.envelope is None
        if is_pinnable and (spectrum := _spectrum(prepared, request)):
            entry = replace(entry, envelope=spectrum.envelope)
    rtol = request.rtol if request.has_rtol else None
    stored = format.StoredPlan(
        entry, request.damping, request.pseudo, request.clamp, rtol, request.lift
    )
    return Plan(format.dumps("plan", stored))


def request_for_sample(
    fn: str, sample: Tensor, p: object = None, exponent: object = None, **options: Any
) -> Request:
    """For callers that name the function, and so could give it options that it does not take."""
    functions.lookup(fn)  # an unknown name is the first thing to report
    if (p is None) == (fn in ("root", "inv_root")):
        raise ValueError(f"p goes with 'root' and 'inv_root' alone, but got fn={fn!r} and p={p!r}")
    if (exponent is None) == (fn == "power"):
        raise ValueError(f"exponent goes with 'power' alone, but got fn={fn!r} and {exponent!r}")
    if p is not None:
        options |= arguments.order(fn, p)
    if exponent is not None:
        options["exponent"] = arguments.real_exponent(exponent)
    damping = arguments.number("damping", options.get("damping", 0.0), allow_zero=True)
    request = request_for(fn, sample, **options)
    function = request.function
    if damping and not function.takes_damping:
        raise ValueError(f"{fn} takes no damping; leave it out")
    if (request.clamp or request.lift) and not (function.semidefinite or fn == "power"):
        option = "clamp" if request.clamp else "lift"
        raise ValueError(f"{option} goes with the roots, but {fn} keeps negative eigenvalues")
    if request.has_rtol and not (min(function.powers) < 0 or fn == "power"):
        raise ValueError(f"rtol goes with the inverse functions, not with {fn}; leave it out")
    if request.pseudo and fn in ("log", "exp"):
        raise ValueError(f"pseudo goes with the inverse functions, not with {fn}; leave it out")
    grad = sample.requires_grad and torch.is_grad_enabled() and not request.function.approximate
    return request._replace(keep=grad, grad=grad)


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


def _choose(prepared: Prepared, request: Request, schedule: str | None) -> Entry:
    untuned, function = methods.untuned_entry(prepared, request), request.function
    if schedule is None:
        # No later call corrects a plan's route, so a miss gets a full search.
        with _config.overriding(thorough=True):
            slot = lookup.choose(prepared, request).slot
        return replace(slot.entry, key=untuned.key) if slot else untuned
    if not function.schedulable:
        if function.pinnable and schedule == "best":
            return untuned
        raise ValueError(f"this {function.name} has no schedules; leave schedule out")
    spectrum = _spectrum(prepared, request)
    remedy = "add damping" if function.takes_damping else "leave schedule out"
    if spectrum is None:
        raise ValueError(
            f"no schedule serves a singular or, for a root, indefinite sample; {remedy}"
        )
    if schedule != "best":
        found = untimed.baseline(function, schedule, spectrum, request.tol)
    elif _config.is_reproducible():
        found = untimed.covering(untuned, spectrum.envelope, prepared.matrices.dtype)
    else:
        (entry,) = methods.search(prepared, request, untuned, Effort(force_schedule=True)).entries
        count("tuned")
        if entry.schedule is None:
            raise ValueError(f"no schedule reaches tol={request.tol:g} here; loosen it or {remedy}")
        return entry
    return replace(untuned, direct=False, schedule=found, envelope=spectrum.envelope)
