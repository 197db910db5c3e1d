"""A call's options, as one value."""

import functools
from typing import NamedTuple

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

    `keep` asks for what a derivative needs, and `grad` says that one will be taken. `plan` is an
    entry in JSON, which replaces the cache. An approximate function has `quality` and no `tol`.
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

    @property
    def has_rtol(self) -> bool:
        return self.rtol != _NO_RTOL

    @property
    def may_move_eigenvalues(self) -> bool:
        return self.clamp or self.has_rtol

    @property
    def function(self) -> functions.Function:
        return functions.lookup(self.name, self.p)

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
    tol: float | None = None,
    damping: float = 0.0,
    pseudo: bool = False,
    clamp: bool = False,
    rtol: float | None = None,
    quality: float = 1.0,
    plan: str = "",
) -> Request:
    """Checks a caller's arguments. It reads no values from A, and so runs under torch.compile."""
    function = functions.lookup(name)
    arguments.check_matrix(name, A, square=function.family != "polar")
    if function.approximate:
        return Request(name, quality=arguments.quality(quality))
    tol = arguments.tolerance(tol, A.dtype)
    damping = arguments.number("damping", damping, allow_zero=True)
    rtol = _NO_RTOL if rtol is None else arguments.rtol(rtol)
    pseudo, clamp = arguments.pseudo(pseudo), bool(clamp)
    return Request(name, p, tol, damping, pseudo=pseudo, plan=plan, clamp=clamp, rtol=rtol)
