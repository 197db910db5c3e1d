"""A plan that runs its schedule and its check, and decides nothing on the host."""

import json
import weakref
from typing import Any, NamedTuple

import torch
from torch import Tensor

from matrl_fn._answer import Answer
from matrl_fn._call import zero_answer
from matrl_fn._functions import packed
from matrl_fn._inputs import arguments, symmetry
from matrl_fn._inputs.autocast import without_autocast
from matrl_fn._inputs.damping import Damping
from matrl_fn._inputs.dtypes import TRAITS
from matrl_fn._inputs.prepared import as_batch
from matrl_fn._inputs.request import Request
from matrl_fn._inputs.stacks import as_stack, safe_unit, shaped
from matrl_fn._methods.schedule import by_inverses, limits, stable
from matrl_fn._methods.schedule.to_tolerance import (
    allowed_error,
    on_native,
    on_torch,
    runs_natively,
)
from matrl_fn._torch.operators import as_outputs, library
from matrl_schedules import functions
from matrl_schedules.backends import constants, native
from matrl_schedules.backends.hermitian import hermitian_part
from matrl_schedules.schedule import Schedule
from matrl_schedules.stable import StableSchedule
from matrl_schedules.storage import format, migrations
from matrl_schedules.storage.entry import AnySchedule, Entry, Envelope
from matrl_schedules.storage.format import StoredPlan
from matrl_schedules.torch_internals import lazy_conjugation
from matrl_tuner import untimed

_by_text: "weakref.WeakValueDictionary[str, PinnedPlan]" = weakref.WeakValueDictionary()
# Those that only a compiled or exported graph still names. It may be run at any time.
_orphans: list["PinnedPlan"] = []


class Checked(NamedTuple):
    result: Any
    ok: Tensor


def _covering(entry: Entry, envelope: Envelope) -> AnySchedule:
    """One that meets tol if any does, and else a stable one."""
    key, dtype = entry.key, getattr(torch, entry.key.dtype)
    found: AnySchedule | None = None
    if envelope.low >= 1 / limits.max_condition(Request(key.function, key.p), dtype):
        found = untimed.covering(entry, envelope, TRAITS[dtype].work)
    if found := found or untimed.stable(entry, envelope, TRAITS[dtype].work):
        return found
    raise ValueError(f"no schedule reaches tol={key.tol:g} here; loosen it or add damping")


class PinnedPlan:
    """From `Plan.pin`. Returns `(result, ok)`, where `ok` has one boolean for each matrix.

    There is no tuning, disk access, host synchronisation, fallback or gradient. A result whose
    `ok` is False may be anything, so recompute it with the plan.

    Raises:
        TypeError, ValueError: if called on anything but a dense, non-empty tensor of matrices that
            needs no gradient.

    >>> import matrl_fn
    >>> A = torch.diag(torch.tensor([1.0, 4.0]))
    >>> result, ok = matrl_fn.plan("sqrt", A, schedule="newton_schulz").pin()(A)
    >>> result.diagonal().round(), ok
    (tensor([1., 2.]), tensor(True))
    """

    def __init__(self, _stored: StoredPlan) -> None:
        entry = _stored.entry
        schedule, function = entry.schedule, entry.key.row
        if not function.pinnable:
            raise ValueError(f"this {function.name} has no schedule to pin; call the plan itself")
        # A function with no schedules is a sum of inverses, for which the envelope is enough.
        self._route: AnySchedule | Envelope
        if isinstance(schedule, Schedule) and schedule.deflation is None:
            self._route = schedule
        elif entry.envelope is None:
            takes_damping = "damping" in functions.OPTIONS[function.name]
            remedy = "plan again with damping" if takes_damping else "call the plan itself"
            raise ValueError(f"a singular sample has no schedule to pin; {remedy}")
        elif function.schedulable:
            self._route = _covering(entry, entry.envelope)
        else:
            self._route = entry.envelope
        key, rules = (
            entry.key,
            {name: getattr(_stored, name) for name in ("clamp", "lift", "pseudo")},
        )
        self._request = Request(
            key.function, key.p, key.tol, _stored.damping, exponent=key.exponent, **rules
        )
        if _stored.rtol is not None:
            self._request = self._request._replace(rtol=_stored.rtol)
        self._register()

    def _register(self) -> None:
        """Plans that are alike share their constants, which live as long as any of them does."""
        self._text = json.dumps(self.__getstate__())
        self._first = _by_text.setdefault(self._text, self)
        self._constants: constants.Owned = {} if self._first is self else self._first._constants

    def __getstate__(self) -> dict[str, Any]:
        # Plain data, so that a pickle names no private class.
        names = {Schedule: "schedule", StableSchedule: "stable", Envelope: "envelope"}
        name = names[type(self._route)]
        return {name: format.encode(self._route), "request": tuple(self._request)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_schedule" in state:  # from release 0.1
            schedule, old = state["_schedule"], state["_request"]
            request = old.function.name, old.function.p, old.tol, old.damping
            state = {"schedule": format.encode(schedule), "request": request}
        if "envelope" in state:
            self._route = format.decode(Envelope, state["envelope"], "the pickled envelope")
        elif "stable" in state:
            self._route = format.decode(StableSchedule, state["stable"], "the pickled schedule")
        elif interval := migrations.polynomial_interval(state["schedule"]):
            self._route = Envelope(*interval)
        else:
            self._route = format.decode(Schedule, state["schedule"], "the pickled schedule")
        self._request = Request(*state["request"])
        self._register()

    def __call__(self, A: Tensor) -> Checked:
        request = self._request
        arguments.check_matrix(
            request.name, A, square=request.name not in functions.RECTANGULAR_NAMES
        )
        if A.requires_grad and torch.is_grad_enabled():
            raise ValueError("a pinned plan has no gradient; call the plan, or pass A.detach()")
        if not A.numel():
            raise ValueError(f"a pinned plan takes no empty input, but got shape {tuple(A.shape)}")
        if torch.compiler.is_compiling():
            *results, ok = torch.ops.matrl_fn.pinned(A.detach(), self._text)
        else:
            *results, ok = self._run(A.detach())
        return Checked(packed(request.name, results), ok)

    def _run(self, A: Tensor) -> list[Tensor]:
        """The results, and then `ok`."""
        request = self._request
        with without_autocast(A), constants.kept_in(self._constants):
            stack, damping = as_stack(A), Damping(request.damping, request.damping)
            allowed = allowed_error(request, A.dtype, stack)
            if (
                isinstance(self._route, Schedule)
                and runs_natively(self._route, stack)
                and self._is_plainly_symmetric(stack, A.dtype)
            ):
                answer, outcome = on_native(self._route, stack, A.dtype, damping, request, allowed)
                errors = outcome.errors
            else:
                answer, errors = self._on_torch(stack, A.dtype, damping)
            ok = errors <= allowed
            # A stable schedule's errors allow for those rules already.
            if limits.apply_to(request, damping) and not isinstance(self._route, StableSchedule):
                spare = allowed - errors
                ok &= limits.are_met(stack, answer.results, spare, request, A.dtype, damping)
        results = [shaped(X.to(A.dtype), A) for X in answer.results]
        return [*results, ok.reshape(A.shape[:-2])]

    def _is_plainly_symmetric(self, stack: Tensor, dtype: torch.dtype) -> bool:
        """Whether the input passes the executor's strict symmetry test, which polar skips."""
        function = self._request.function
        if function.family == "polar":
            return True
        return native.extremes(stack, 0.0, symmetry.limits(dtype, function))[2] <= 1

    def _on_torch(
        self, stack: Tensor, dtype: torch.dtype, damping: Damping
    ) -> tuple[Answer, Tensor]:
        request, wide = self._request, stack.shape[-2] < stack.shape[-1]
        is_polar = request.function.family == "polar"
        unit = safe_unit(stack, request.damping)
        given = stack * unit[:, None, None]
        scaled = given if is_polar else hermitian_part(given)
        route = self._route
        if isinstance(route, StableSchedule):
            tol = allowed_error(request, dtype, stack)
            arguments = scaled, unit, dtype, damping, request, tol
            answer, errors = stable.answer(route, *arguments, may_wait=False)
        elif isinstance(route, Schedule):
            batch = as_batch(scaled, damping, unit, None)
            answer, outcome = on_torch(route, batch, unit, request, None, wide=wide)
            errors = outcome.errors
        else:
            (f,), batch = request.function.scalars, as_batch(scaled, damping, unit, None)
            X, errors = by_inverses.run(f, route, batch, unit, request.tol)
            answer = Answer([X])
        if is_polar:
            return answer, errors
        parts = symmetry.Parts(scaled, given - scaled, unit)
        is_symmetric = symmetry.is_rounding(parts, dtype, request.function)
        return answer, errors.masked_fill(~is_symmetric, torch.inf)

    def __repr__(self) -> str:
        route = self._route
        steps = [f"a sum of inverses on {route}"] if isinstance(route, Envelope) else route.lines()
        return f"PinnedPlan for {self._request.function.name}: " + "; ".join(steps)


def _run_pinned(A: Tensor, text: str) -> list[Tensor]:
    if (plan := _by_text.get(text)) is None:
        plan = PinnedPlan.__new__(PinnedPlan)
        plan.__setstate__(json.loads(text))
        _orphans.append(plan)
        # An earlier release wrote its text differently.
        _by_text[text] = plan
    with lazy_conjugation():
        return as_outputs(plan._run(A))


def _pinned_shapes(A: Tensor, text: str) -> list[Tensor]:
    results = zero_answer(A, Request(*json.loads(text)["request"])).results
    return [*results, A.new_zeros(A.shape[:-2], dtype=torch.bool)]


# Unlike the other operators it never waits for the device, so a CUDA graph may record it.
library.define("pinned(Tensor A, str plan) -> Tensor[]")
library.impl("pinned", _run_pinned, "CompositeExplicitAutograd")
torch.library.register_fake("matrl_fn::pinned", _pinned_shapes, lib=library)
