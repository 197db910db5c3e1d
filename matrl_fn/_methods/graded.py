"""For features in very different units, where the result depends on which eigenvalues are zero.

An ordinary eigh would mix a large feature's rounding with a small feature's variance. This finds
the zeros with every feature scaled to one unit, and decomposes the matrix without them.
"""

import functools

from matrl_fn._eigenvalues import graded
from matrl_fn._eigenvalues.judgement import Needs, Settled
from matrl_fn._inputs.request import Request
from matrl_fn._inputs.source import Source
from matrl_fn._methods import eigh, protocol
from matrl_fn._methods.protocol import Attempt, Bound, Kind, Method, Refusal

_CODE = 3


def _bind(kind: Kind) -> Bound | Refusal:
    request = kind.request
    if (
        request.function.family == "polar"
        or not Needs.of(request, is_damped=False).zeros_for_result
    ):
        return protocol.OTHER_FUNCTION
    if request.damping:
        return Refusal("with damping, zeros need no detecting")
    kernels = eigh.kernels_of(kind) + ", in float64"
    return Bound(protocol.on_tested(functools.partial(_run, request)), kernels)


def _run(request: Request, source: Source) -> Attempt:
    values, rows = graded.without_rounding(source, request)
    return Attempt(eigh.assembled(Settled(values), rows, request, _CODE))


METHOD = Method("graded", _CODE, _bind, eigh.derivative)
