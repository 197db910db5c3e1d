"""How far from Hermitian an input may be, and still be taken for a Hermitian one."""

import functools

import torch
from torch import Tensor

from matrl_fn._inputs import features
from matrl_fn._inputs.dtypes import TRAITS
from matrl_schedules.backends.hermitian import frobenius
from matrl_schedules.backends.native import SkewLimits

# The skew part may be this share of the norm, or this many epsilons of a half type.
_SHARE_OF_NORM, _HALF_EPSILONS = 1e-3, 4
# A few large features can hide the rest, so each entry is also held to this share of its own
# features' units. Up to this many epsilons of the norm it is rounding, in any units.
_SHARE_OF_UNITS, _ROUNDING_EPSILONS = 2e-2, 8


@functools.cache
def limits(dtype: torch.dtype) -> SkewLimits:
    epsilon = TRAITS[dtype].epsilon
    of_norm = max(_SHARE_OF_NORM, _HALF_EPSILONS * epsilon)
    return SkewLimits(of_norm, min(_ROUNDING_EPSILONS * epsilon, of_norm), _SHARE_OF_UNITS)


def from_lower(A: Tensor) -> Tensor:
    """The Hermitian matrix that the lower triangle stands for.

    Where the triangles differ only by rounding, this one is read, as eigh reads it. Their mean
    would round differently, and a nearly singular matrix would then get another result than in
    torch, better or worse by luck.
    """
    below = A.tril(-1)
    return below + below.mH + torch.diag_embed(A.diagonal(0, -2, -1).real)


def is_skew_in_own_units(symmetric: Tensor, skew: Tensor, dtype: torch.dtype) -> Tensor:
    """For each member, from its two parts in a safe range. It does not synchronise."""
    roots = features.units(symmetric).sqrt()
    allowed = roots[..., None] * (_SHARE_OF_UNITS * roots[:, None])
    allowed += (limits(dtype).rounding * frobenius(symmetric))[:, None, None]
    return (skew.abs() > allowed).flatten(1).any(1)
