"""f(A) without eigenvectors, as a sum of inverses of A's band. See docs/architecture.md."""

import functools

import torch
from torch import Tensor

from matrl_fn._answer import Answer, Saved
from matrl_fn._eigenvalues import graded
from matrl_fn._eigenvalues.judgement import Needs
from matrl_fn._inputs.request import Request
from matrl_fn._inputs.source import Hints, Source
from matrl_fn._inputs.stacks import in_safe_range, safe_unit
from matrl_fn._methods import protocol
from matrl_fn._methods.band import symmetric
from matrl_fn._methods.band.derivative import State, along
from matrl_fn._methods.band.reduction import Scaled
from matrl_fn._methods.protocol import Attempt, Bound, Kind, Method, Point, Refusal
from matrl_schedules.backends import native

_CODE = -2
# In float64, the sums' own rounding could exceed a tolerance below this.
_LEAST_DOUBLE_TOL = 1e-13
# Ratios and powers of numbers between this and its inverse stay within float64.
_LARGEST = 2.0**200


def refusal(kind: Kind, *, has_derivative: bool) -> Refusal | None:
    """For any method that runs on the band."""
    request = kind.request
    if kind.reach is None:
        return protocol.NO_KERNELS
    if kind.dtype.is_complex or not native.bands_size(kind.size):
        return Refusal(
            f"it takes real matrices beyond size {kind.reach.eigh}, with AVX2 or AVX-512"
        )
    if request.leaves_out or kind.needs_vectors:
        return Refusal("pseudo, rtol and tensor options need eigenvectors")
    if request.grad and not has_derivative:
        return Refusal("this function's gradient needs a decomposition")
    if kind.dtype == torch.float64 and request.tol < _LEAST_DOUBLE_TOL:
        return Refusal("its own rounding could exceed this tol")
    return Refusal("torch's eigh was timed as faster here") if kind.band_is_slower else None


def _bind(kind: Kind) -> Bound | Refusal:
    function = kind.request.function
    if not (function.semidefinite or function.family == "sign"):
        return protocol.OTHER_FUNCTION
    if abs(function.powers[0]) > symmetric.HIGHEST_POWER:
        return Refusal("so high a power takes too many products")
    run = protocol.on_tested(functools.partial(_run, kind.request))
    # The derivative of sign has imaginary poles. Their solves take 3.6 times the arithmetic, and
    # need float64 since they do not pivot, so they alone would be as slow as both of eigh's passes.
    return refusal(kind, has_derivative=not function.odd) or Bound(run, "native band ({})")


def is_too_graded(source: Source, request: Request) -> bool:
    """Whether it would lose the digits of small features, which the call inverts."""
    needs = Needs.of(request, is_damped=source.damping.least > 0)
    return needs.small_digits and graded.needs_care(source, request)


def _run(request: Request, source: Source) -> Attempt:
    if is_too_graded(source, request):
        return Attempt()
    A, function = source.matrices, request.function
    results, declined = [native.new_empty(A, A.shape) for _ in function.powers], []
    saved = (
        Saved.without_values(native.new_empty(A, A.shape).zero_(), _CODE) if request.keep else None
    )
    for member, damping in enumerate(source.damping.listed(len(A), 1)):
        own, *outs = (X[member : member + 1] for X in (A, *results))
        found, room = scaled(own, damping), None if saved is None else saved.basis[member]
        if not (found and symmetric.evaluate(found, damping, request, source.dtype, outs, room)):
            declined.append(member)
    # What it declines has an eigenvalue near zero. Only float64 can tell whether that is one.
    is_doubtful = function.odd or (function.inverts and not source.damping.least)
    return Attempt(Answer(results, saved), declined, Hints(in_double=is_doubtful))


def scaled(A: Tensor, damping: float) -> Scaled | None:
    """None for a matrix whose scale Python's numbers could not carry."""
    unit, norm = 1.0, native.norm(A)
    if not in_safe_range([norm], 0.0):
        inverse = safe_unit(A, 0.0)
        A, unit = A * inverse, 1 / float(inverse)
        norm = native.norm(A)
    is_in_range = 1 / _LARGEST < unit < _LARGEST and damping < _LARGEST
    return Scaled(A, norm, unit) if is_in_range else None


def derivative(point: Point, G: Tensor) -> Attempt:
    """It declines the members for which nothing was saved, as may be where no gradient was due."""
    if not native.serves(G):
        return Attempt()
    parts, declined = [], []
    for member, (saved, E) in enumerate(zip(point.saved.basis, G.split(1), strict=True)):
        state = State.read(saved)
        found = state and along(state, E, point.request, point.which, adjoint=point.adjoint)
        parts.append(E if found is None else found)
        declined += [member] * (found is None)
    if len(declined) == len(G):
        return Attempt()
    return Attempt(Answer([parts[0] if len(G) == 1 else torch.cat(parts)]), declined)


METHOD = Method("band", _CODE, _bind, derivative)
