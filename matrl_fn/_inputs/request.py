"""A call's options, as one value."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from matrl_fn._inputs import arguments
from matrl_schedules import functions
from matrl_schedules.storage import format
from matrl_schedules.storage.entry import Entry

# An operator's argument cannot be None.
_NO_RTOL = -1.0


class Request(NamedTuple):
    """Everything about a call but its matrices.

    The fields are also the arguments of the torch operators, and exported programs hold those by
    position. So a new field goes last, with a default, and is a bool, int, float or str.
    `dampings` alone is a tensor: of the batch's shape, in place of `damping`.

    `keep` asks for what a derivative needs, and `grad` says that one will be taken. `plan` is an
    entry in JSON, which replaces the cache. An approximate function has `quality` and no `tol`.
    `noisy` says that every negative eigenvalue is rounding, and so deserves no error or warning.
    `of_damping` asks for a derivative along the damping, which `clamp` and `lift` come before.
    """

    name: str
    p: int = 2
    tol: float = 0.0
    damping: float = 0.0
    pseudo: bool = False
    keep: bool = False
    grad: bool = False
    plan: str = ""
    quality: float = 0.0
    clamp: bool = False
    rtol: float = _NO_RTOL
    exponent: float = 0.0
    noisy: bool = False
    dampings: Tensor | None = None
    lift: bool = False
    of_damping: bool = False
    proper: bool = False
    on_error: str = "raise"

    @property
    def raises(self) -> bool:
        """Otherwise, a member that has no result is NaN."""
        return self.on_error == "raise"

    @property
    def has_rtol(self) -> bool:
        return self.rtol != _NO_RTOL

    @property
    def leaves_out(self) -> bool:
        return self.pseudo or self.rtol != _NO_RTOL

    @property
    def semidefinite(self) -> bool:
        """Whether no negative eigenvalue is kept."""
        return self.clamp or self.lift or self.function.semidefinite

    @property
    def schedulable(self) -> bool:
        """No schedule finds the direction that `proper` may have to turn round."""
        return self.function.schedulable and not self.proper

    @property
    def may_move_eigenvalues(self) -> bool:
        return (self.clamp and not self.of_damping) or self.has_rtol

    @property
    def function(self) -> functions.Function:
        return functions.lookup(self.name, self.p, self.exponent)

    def differentiable(self, *, grad: bool) -> "Request":
        return self if self.function.approximate else self._replace(keep=True, grad=grad)

    @property
    def planned_entry(self) -> Entry:
        return _parsed(self.plan)


@functools.lru_cache(maxsize=256)
def _parsed(plan: str) -> Entry:
    return format.load_entry(plan.encode())


def request_for(
    name: str,
    A: Tensor,
    *,
    p: int = 2,
    exponent: float = 0.0,
    tol: float | None = None,
    damping: float | Tensor = 0.0,
    pseudo: bool = False,
    clamp: bool = False,
    lift: bool = False,
    rtol: float | None = None,
    quality: float = 1.0,
    plan: str = "",
    proper: bool = False,
    on_error: str = "raise",
) -> Request:
    """Checks a caller's arguments. It reads no values from A, and so runs under torch.compile."""
    arguments.check_matrix(name, A, square=name not in functions.RECTANGULAR_NAMES)
    if name in functions.APPROXIMATE_NAMES:
        return Request(name, quality=arguments.quality(quality))
    if proper:
        arguments.check_rotatable(A)
    if clamp and lift:
        raise ValueError(
            "clamp and lift are two ways to treat negative eigenvalues; pass only one of them"
        )
    if name == "power":
        exponent = arguments.real_exponent(exponent)
        name, p = _as_root(exponent, semidefinite=bool(clamp or lift))
        exponent = 0.0 if p else exponent
    damping, dampings = arguments.damping(damping, A)
    return Request(
        name,
        p,
        arguments.tolerance(tol, A.dtype),
        damping,
        pseudo=arguments.pseudo(pseudo),
        plan=plan,
        clamp=bool(clamp),
        rtol=_NO_RTOL if rtol is None else arguments.rtol(rtol),
        exponent=exponent,
        dampings=dampings,
        lift=bool(lift),
        proper=bool(proper),
        on_error=arguments.on_error(on_error),
    )


def named_request(name: str, A: Tensor, options: dict[str, Any]) -> Request:
    """For callers that name the function. It is the request that the engine would get for A."""
    options = dict(options)
    if "p" in options:
        options |= arguments.order(name, options["p"])
    request = request_for(name, A, **options)
    wanted = A.requires_grad or (request.dampings is not None and request.dampings.requires_grad)
    return request.differentiable(grad=True) if wanted and torch.is_grad_enabled() else request


def _as_root(exponent: float, *, semidefinite: bool) -> tuple[str, int]:
    """The name and `p` of a function with schedules that this power equals, if there is one."""
    if exponent == -1 and not semidefinite:
        return "inv", 1
    for p in functions.SCHEDULED_ORDERS:
        if abs(exponent) == 1 / p:
            return "root" if exponent > 0 else "inv_root", p
    return "power", 0
