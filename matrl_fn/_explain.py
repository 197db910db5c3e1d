"""Says which route a call would take, and why."""

import contextlib
import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

from matrl_fn import _config, _functions
from matrl_fn._inputs import arguments, arrays
from matrl_fn._inputs.autocast import without_autocast
from matrl_fn._inputs.prepared import Prepared
from matrl_fn._inputs.request import named_request
from matrl_fn._routing import report
from matrl_fn._routing.decision import Decision, decide, untuned_entry
from matrl_fn._spectral import calls
from matrl_fn._torch.dtensor import is_dtensor
from matrl_schedules.functions import Name


@dataclass(frozen=True, repr=False)
class Explanation:
    """From `explain`. Printed, it also shows the steps, the kernels and the times."""

    route: Literal["schedule", "direct"]
    reason: str
    _text: str = field(compare=False)

    def __repr__(self) -> str:
        return self._text


def explain(
    fn: Name | Literal["apply"] | Callable[..., Any], A: Any, *args: Any, **options: Any
) -> Explanation:
    """The route that `fn(A, *args, **options)` would take now, and the reason.

    It reads the cache, but neither tunes, stores, counts nor computes the result.

    Args:
        fn: one of the matrix functions, or its name.

    Raises:
        TypeError, ValueError: where the call itself would for its arguments or for asymmetry, and
            for a tensor that holds no values.

    >>> import matrl_fn
    >>> found = explain(matrl_fn.log, torch.eye(3), damping=0.1)
    >>> found.route, found.reason
    ('direct', 'this function has no schedules')
    """
    name = "apply" if fn in ("apply", _functions.apply) else _functions.name_of(fn)
    A = arrays.as_matrices(name, A)
    try:
        given = inspect.signature(getattr(_functions, name)).bind(A, *args, **options).arguments
    except TypeError as error:
        raise TypeError(f"{name}: {error}; give explain the arguments of the call") from None
    _, *names = given
    options = {each: arrays.as_tensor(given[each]) for each in names if each not in ("UPLO", "f")}
    is_spectral = calls.is_needed(options)
    request = named_request(name, A, calls.without_tensors(options) if is_spectral else options)
    if A.is_meta or not A.numel():
        raise ValueError(
            "A holds no values, so no route is taken; pass matrices like the real ones"
        )
    # As in a call, each rank of a DTensor must choose alike.
    alike = _config.overriding(reproducible=True) if is_dtensor(A) else contextlib.nullcontext()
    with alike, without_autocast(A):
        A = A.to_local().detach() if is_dtensor(A) else A.detach()
        if (uplo := given.get("UPLO")) is not None:
            A = arguments.from_triangle(A, uplo)
        prepared = Prepared(A, request, warn=False)
        notes = ["with NaN or inf, whose results are NaN"] * (prepared.broken is not None)
        decision = Decision("unschedulable") if is_spectral else decide(prepared, request)
        entry = decision.shown(untuned_entry(prepared, request))
    may_band = not (is_spectral or request.leaves_out or request.proper)
    text = report.describe(entry, *report.options(request), *notes, may_band=may_band)
    if decision.is_miss and _config.mode() == "tune" and not request.function.approximate:
        text += "\n  note      this is a miss, so the call itself may search and then choose anew"
    return Explanation("schedule" if decision.schedules else "direct", decision.reason, text)
