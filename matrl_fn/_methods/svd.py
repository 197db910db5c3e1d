"""The polar factors from an SVD: if A = L diag(s) V^H, then U = L V^H and H = V diag(s) V^H."""

import functools

import torch
from torch import Tensor

from matrl_fn._answer import Answer, Saved
from matrl_fn._eigenvalues import decompose
from matrl_fn._eigenvalues.assemble import weighted_product
from matrl_fn._eigenvalues.polar_derivative import Svd
from matrl_fn._inputs.request import Request
from matrl_fn._inputs.source import Source
from matrl_fn._methods import protocol
from matrl_fn._methods.protocol import Attempt, Bound, Kind, Method, Point, Refusal
from matrl_schedules.backends import lapack, native_direct
from matrl_schedules.backends.native_direct import plain_layout
from matrl_schedules.precision import times
from matrl_schedules.runners.orthogonalize import REACH

_CODE = 4


def _bind_fused(kind: Kind) -> Bound | Refusal:
    request = kind.request
    if request.function.family != "polar" or request.function.approximate:
        return protocol.OTHER_FUNCTION
    if kind.reach is None:
        return protocol.NO_KERNELS
    if not native_direct.svd_wins(kind.members, *kind.shape[-2:]):
        return Refusal("the native SVD loses at this size")

    def run(A: Tensor) -> Attempt:
        found = native_direct.polar(A, proper=request.proper, keep=request.keep)
        if found is None:
            return Attempt()
        return Attempt(
            Answer(found[:2], Saved(found[3], found[2], _CODE) if request.keep else None)
        )

    return Bound(protocol.fused(run, kind), "native SVD ({})")


def _bind(kind: Kind) -> Bound | Refusal:
    if kind.request.function.family != "polar":
        return protocol.OTHER_FUNCTION
    return Bound(protocol.on_tested(functools.partial(_run, kind.request)))


def _run(request: Request, source: Source) -> Attempt:
    A = source.matrices
    if A.shape[-2] < A.shape[-1]:
        # LAPACK takes twice as long over a wide matrix as over its adjoint.
        right, values, left = decompose.svd(A.mH)
        left = left.mH
    else:
        left, values, right = decompose.svd(A)
        right = right.mH
    if request.function.approximate:
        # Like a schedule, fade out below the reach instead of blowing rounding up to 1.
        relative = values / values[:, :1].clamp(min=torch.finfo(values.dtype).tiny)
        reach = REACH / request.quality * relative.norm(dim=-1, keepdim=True).clamp(min=1)
        return Attempt(Answer([weighted_product(left, (relative / reach).clamp(max=1), right)]))
    if request.proper:
        # Of the ways to make a reflection a rotation, turning the weakest direction costs least.
        flips = lapack.determinant_sign(times(left, right.mH))[:, None]
        left = torch.cat([left[..., :-1], left[..., -1:] * flips[..., None]], -1)
        values = torch.cat([values[:, :-1], values[:, -1:] * flips], -1)
    U = weighted_product(left, torch.ones_like(values), right)
    short = right if A.shape[-2] >= A.shape[-1] else left
    saved = Saved(short.mT.resolve_conj(), values, _CODE) if request.keep else None
    return Attempt(Answer([U, weighted_product(right, values, right)], saved))


def derivative(point: Point, G: Tensor) -> Attempt:
    """From the singular values, and the singular vectors of the shorter side."""
    saved = point.saved
    if not point.which and native_direct.serves(G) and native_direct.lanes_win(G):
        rows, U, G = map(plain_layout, (saved.basis, point.result, G))
        out = native_direct.differentiate_polar(rows, saved.values, U, G)
    else:
        svd = Svd.of(point.result, saved)
        out = svd.of_h(G, adjoint=point.adjoint) if point.which else svd.of_u(G)
    return Attempt(Answer([out]))


FUSED = Method("SVD", _CODE, _bind_fused, derivative, "fused")
METHOD = Method("SVD", _CODE, _bind, derivative)
