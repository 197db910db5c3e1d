"""The table of methods, and the chain of those that take one kind of call."""

import functools
from typing import NamedTuple

from matrl_fn._answer import DECOMPOSED
from matrl_fn._methods import cholesky, eigh, graded, gram, products, svd
from matrl_fn._methods.band import method as band
from matrl_fn._methods.general import iteration, schur
from matrl_fn._methods.protocol import Kind, Method, Refusal, Run
from matrl_fn._methods.schedule import method as schedule
from matrl_schedules.functions import Function

# In the order in which they are tried.
METHODS = (
    schedule.METHOD,
    products.FUSED,
    cholesky.METHOD,
    products.METHOD,
    band.METHOD,
    eigh.FUSED,
    eigh.METHOD,
    graded.METHOD,
    svd.FUSED,
    gram.BY_EIGH,
    gram.BY_BAND,
    svd.METHOD,
)
GENERAL_METHODS = (iteration.METHOD, schur.METHOD)


class Link(NamedTuple):
    method: Method
    run: Run
    kernels: str


@functools.lru_cache(maxsize=256)
def chain(kind: Kind) -> tuple[Link, ...]:
    """All that does not depend on a call's values is worked out here, once."""
    return tuple(each for _, each in offers(kind) if isinstance(each, Link))


def offers(kind: Kind) -> list[tuple[Method, Link | Refusal]]:
    """What each method says to this kind of call."""
    table = GENERAL_METHODS if kind.request.function.family == "general" else METHODS
    bound = ((method, method.bind(kind)) for method in table)
    return [(m, each if isinstance(each, Refusal) else Link(m, *each)) for m, each in bound]


def takes_band(link: Link) -> bool:
    return link.method.code in (band.METHOD.code, gram.BY_BAND.code)


def owner(code: int, function: Function) -> Method:
    """The method that saved a state with this code. All decompositions share a derivative."""
    if code == DECOMPOSED:
        code = (svd if function.family == "polar" else eigh).METHOD.code
    return next(method for method in METHODS if method.code == code)
