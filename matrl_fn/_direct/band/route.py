"""Which calls the band serves, and each member's way to it."""

import torch
from torch import Tensor

from matrl_fn._direct.band import polar, symmetric
from matrl_fn._direct.band.reduction import Scaled
from matrl_fn._inputs.request import Request
from matrl_fn._inputs.source import Source
from matrl_fn._inputs.stacks import in_safe_range, safe_unit
from matrl_schedules.backends import native

# In float64, the sums' own rounding could exceed a tolerance below this.
_LEAST_DOUBLE_TOL = 1e-13
# Ratios and powers of numbers between this and its inverse stay within float64.
_LARGEST = 2.0**200


def serves(A: Tensor, request: Request) -> bool:
    """From the shape and the options alone. A gradient needs eigenvectors, as does a cut."""
    function = request.function
    return (
        native.bands_size(min(A.shape[-2:]))
        and (function.semidefinite or function.odd)
        and abs(function.powers[0]) <= symmetric.HIGHEST_POWER
        and not (function.approximate or request.grad or request.leaves_out or request.proper)
        and (A.dtype != torch.float64 or request.tol >= _LEAST_DOUBLE_TOL)
        and native.serves(A)
    )


def attempt(source: Source, request: Request) -> tuple[list[Tensor], list[int]]:
    """The results, and the members that were declined, whose results may be anything."""
    A, function = source.matrices, request.function
    shapes = [A.shape, (len(A), A.shape[2], A.shape[2])][: function.result_count]
    results, declined = [native.new_empty(A, shape) for shape in shapes], []
    for member, damping in enumerate(source.damping.listed(len(A), 1)):
        own, *outs = (X[member : member + 1] for X in (A, *results))
        scaled = _scaled(own, damping)
        if scaled is None:
            is_served = False
        elif function.family == "polar":
            is_served = polar.evaluate(scaled, request, outs)
        else:
            is_served = symmetric.evaluate(scaled, damping, request, source.dtype, outs)
        if not is_served:
            declined.append(member)
    return results, declined


def _scaled(A: Tensor, damping: float) -> Scaled | None:
    """None for a matrix whose scale Python's numbers could not carry."""
    unit, norm = 1.0, native.norm(A)
    if not in_safe_range([norm], 0.0):
        inverse = safe_unit(A, 0.0)
        A, unit = A * inverse, 1 / float(inverse)
        norm = native.norm(A)
    is_in_range = 1 / _LARGEST < unit < _LARGEST and damping < _LARGEST
    return Scaled(A, norm, unit) if is_in_range else None
