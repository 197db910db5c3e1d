"""A plan that runs its schedule and its check, and decides nothing on the host."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from matrl_fn import _arguments
from matrl_fn._functions import Polar
from matrl_fn._inputs import as_batch, as_stack, asymmetry_limit, safe_unit
from matrl_fn._request import PRECISIONS, Answer, Request
from matrl_fn._scheduled import allowed_error, on_native, on_torch, runs_natively
from matrl_schedules.format import StoredPlan
from matrl_schedules.hermitian import frobenius, hermitian_part
from matrl_tuner import untimed


class Checked(NamedTuple):
    result: Any
    ok: Tensor


class PinnedPlan:
    """From `Plan.pin`. Returns `(result, ok)`, where `ok` has one boolean for each matrix.

    There is no tuning, disk access, host synchronisation, fallback or gradient. A result whose
    `ok` is False may be anything, so recompute it with the plan.
    """

    def __init__(self, _stored: StoredPlan) -> None:
        entry = _stored.entry
        schedule = entry.schedule
        if schedule is None or schedule.deflation is not None:
            if entry.envelope is None:
                raise ValueError(
                    "a singular sample has no schedule to pin; plan again with damping"
                )
            work = PRECISIONS[getattr(torch, entry.key.dtype)].work
            schedule = untimed.covering(entry, entry.envelope, work)
        self._schedule = schedule
        self._request = Request(schedule.function, entry.key.tol, _stored.damping)

    def __call__(self, A: Tensor) -> Checked:
        request = self._request
        name = request.function.name
        _arguments.check_matrix(name, A)
        if A.requires_grad and torch.is_grad_enabled():
            raise ValueError("a pinned plan has no gradient; call the plan, or pass A.detach()")
        if not A.numel():
            raise ValueError(f"a pinned plan takes no empty input, but got shape {tuple(A.shape)}")
        with torch._C._DisableAutocast():
            stack = as_stack(A.detach())
            if runs_natively(self._schedule, stack):
                allowed = allowed_error(request, A.dtype)
                answer, outcome = on_native(self._schedule, stack, A.dtype, request, allowed)
                ok = outcome.errors <= allowed
            else:
                answer, ok = self._on_torch(stack, A.dtype)
        results = [X.to(A.dtype).reshape(A.shape[:-2] + X.shape[1:]) for X in answer.results]
        result = Polar(*results) if name == "polar" else tuple(results)
        return Checked(result if len(results) > 1 else results[0], ok.reshape(A.shape[:-2]))

    def _on_torch(self, stack: Tensor, dtype: torch.dtype) -> tuple[Answer, Tensor]:
        request, wide = self._request, stack.shape[-2] < stack.shape[-1]
        is_polar = request.function.name == "polar"
        unit = safe_unit(stack, request.damping)
        given = stack * unit[:, None, None]
        scaled = given if is_polar else hermitian_part(given)
        batch = as_batch(scaled, request.damping, unit, None)
        answer, outcome = on_torch(self._schedule, batch, unit, wide, request, None)
        ok = outcome.errors <= allowed_error(request, dtype)
        if not is_polar:
            ok &= frobenius(given - scaled) <= asymmetry_limit(dtype) * frobenius(scaled)
        return answer, ok

    def __repr__(self) -> str:
        return f"PinnedPlan for {self._request.function.name}: " + "; ".join(self._schedule.lines())
