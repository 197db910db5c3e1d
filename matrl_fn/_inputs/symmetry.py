"""Whether an input's skew part may be dropped, judged by what that does to the result.

Write A = S + K, where S is Hermitian and K is skew-Hermitian. Every route computes f(S). A K that
is small enough to be rounding is always dropped, since S carries as much. A larger one is dropped
only if it would hardly change the result, which takes two decompositions to find out.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from matrl_fn._inputs import features
from matrl_fn._inputs.dtypes import TRAITS
from matrl_fn._inputs.request import Request
from matrl_schedules.backends.hermitian import frobenius
from matrl_schedules.backends.native import SkewLimits
from matrl_schedules.functions import Function
from matrl_schedules.precision import doubled

# Up to this many epsilons of the norm, K is the rounding of the entries themselves.
_ENTRY_EPSILONS = 8
# A product of ill-conditioned factors may lose half of its digits. A float64 matrix may also have
# been formed in float32, which leaves this share of the norm.
_FORMED_IN_SINGLE = _ENTRY_EPSILONS * torch.finfo(torch.float32).eps
# Beyond this share of the norm, a matrix is not symmetric, whatever the result.
_MOST_SHARE = 1e-3
# For a half type, that share is this many of its epsilons.
_HALF_EPSILONS = 4
# A few large features can hide the rest, so each entry is also held to this share of its own
# features' units.
_SHARE_OF_UNITS = 2e-2
# Unless it is rounding, K may change the result by this share of its norm.
_MOST_EFFECT = 3e-3
# Rounding fills S and K alike. With K above this share of the norm, the matrix is skew by design.
_PURELY_SKEW = 0.9999
_FIRST_ADVICE = "For a general matrix, call"


class Parts(NamedTuple):
    """The Hermitian and the skew part of a stack, in a safe range.

    They and `damping`, a number or a column, have been multiplied by `unit`, if there is one.
    """

    hermitian: Tensor
    skew: Tensor
    unit: Tensor | None = None
    damping: float | Tensor = 0.0

    @property
    def shares(self) -> Tensor:
        """The skew part's share of each member's norm."""
        skew = frobenius(self.skew)
        return (skew / skew.hypot(frobenius(self.hermitian))).nan_to_num_(0.0)


def _most_share(dtype: torch.dtype) -> float:
    return max(_MOST_SHARE, _HALF_EPSILONS * TRAITS[dtype].epsilon)


@functools.lru_cache(maxsize=256)
def limits(dtype: torch.dtype, function: Function) -> SkewLimits:
    """Within these, a skew part is rounding."""
    epsilon = TRAITS[dtype].epsilon
    of_entries = min(_ENTRY_EPSILONS * epsilon, _most_share(dtype))
    formed = max(math.sqrt(TRAITS[TRAITS[dtype].work].epsilon), _FORMED_IN_SINGLE)
    # A high power multiplies every relative error by its exponent.
    of_norm = max(formed / max(1.0, *map(abs, function.powers)), of_entries)
    if function.family == "exp":
        # K changes exp by its absolute size, whatever the norm and the units.
        return SkewLimits(of_norm, of_entries, of_units=0.0, absolute=_MOST_SHARE)
    return SkewLimits(of_norm, of_entries, _SHARE_OF_UNITS)


def is_rounding(parts: Parts, dtype: torch.dtype, function: Function) -> Tensor:
    """For each member. It does not synchronise."""
    allowed, shares = limits(dtype, function), parts.shares
    if function.family != "exp":
        return (shares <= allowed.of_norm) & ~_is_skew_in_own_units(parts, allowed)
    # The step of an iteration that has converged is nothing but the rounding of larger terms. It
    # is judged against the result, which is near the identity.
    K = parts.skew if parts.unit is None else parts.skew / parts.unit[:, None, None]
    size, n = frobenius(K), K.shape[-1]
    is_converged = (size <= math.sqrt(n * TRAITS[K.dtype].epsilon)) & (shares <= _PURELY_SKEW)
    is_converged |= K.abs().amax((1, 2)) <= allowed.rounding
    is_slight = (shares <= allowed.of_norm) & (size <= allowed.absolute)
    return is_converged | is_slight | (shares <= allowed.rounding)


def _is_skew_in_own_units(parts: Parts, allowed: SkewLimits) -> Tensor:
    roots = features.units(parts.hermitian).sqrt()
    most = roots[..., None] * (allowed.of_units * roots[:, None])
    most += (allowed.rounding * frobenius(parts.hermitian))[:, None, None]
    return (parts.skew.abs() > most).flatten(1).any(1)


def objection(parts: Parts, dtype: torch.dtype, request: Request) -> tuple[int, str] | None:
    """A member whose skew part may not be dropped, and why not."""
    function = request.function
    doubtful = ~is_rounding(parts, dtype, function)
    if not doubtful.any():  # a host synchronisation
        return None
    share, member = (parts.shares * doubtful).max(0)
    if share > _most_share(dtype):
        return int(member), f"its skew part is {float(share):.2g} of its norm"
    if function.family != "exp":
        hidden = _is_skew_in_own_units(parts, limits(dtype, function))
        if hidden.any():
            return int(hidden.nonzero()[0]), "its triangles differ in its smaller features"
    members = doubtful.nonzero()[:, 0]
    effect, place = _effects(parts, members, request).nan_to_num(torch.inf, torch.inf).max(0)
    if effect <= _MOST_EFFECT:
        return None
    amount = f"{float(effect):.1%}" if effect < 1 else "more than its own size"
    return int(members[int(place)]), f"its skew part changes the result by {amount}"


def _effects(parts: Parts, members: Tensor, request: Request) -> Tensor:
    """The relative change in those members' results, on the host.

    To first order, K changes f(S) by exactly as much as the Hermitian matrix iK does. So the change
    can be found with eigh, and also where f has no derivative.
    """
    S, K, unit, damping = (doubled(X[members].cpu()) if isinstance(X, Tensor) else X for X in parts)
    assert isinstance(S, Tensor) and isinstance(K, Tensor)
    values, vectors = torch.linalg.eigh(torch.stack([S + 0j, S + 1j * K]))
    if request.lift:
        values = values - values.amin(-1, keepdim=True).clamp(max=0)
    values = (values.clamp(min=0) if request.semidefinite else values) + damping
    largest = values.abs().amax(-1, keepdim=True)
    if request.has_rtol:
        values = values * (values.abs() > request.rtol * largest)
    f = request.function.scalars[-1]
    if f.kind in ("exp", "log"):
        values = values / unit[:, None] if isinstance(unit, Tensor) else values
        values = values - values[0, :, -1:] if f.kind == "exp" else values
    elif f.power < 0:
        # Scaled so that no result overflows, which leaves their ratio as it is.
        values = values / values[0].abs().masked_fill(values[0] == 0, torch.inf).amin(-1)[:, None]
    else:
        values = values / largest[0]
    plain, changed = (vectors * f.value(values)[..., None, :]) @ vectors.mH
    change = frobenius(changed - plain)
    return torch.where(change == 0, 0.0, change / frobenius(plain))


def without_advice(message: str) -> str | None:
    """The cause alone, if the message is a refusal that ends with `advice`."""
    cause, is_refusal, _ = message.partition(f". {_FIRST_ADVICE}")
    return cause if is_refusal else None


def advice(A: Tensor, function: Function) -> str:
    """What to do about a matrix that was refused."""
    remedies = [f"{_FIRST_ADVICE} {_general_routine(function)}."]
    if function.family == "root":
        remedies.append(
            "For a product of covariances, as in the Fréchet (FID) distance, call "
            "frechet_distance(mean1, cov1, mean2, cov2)."
        )
    if not A.triu(1).any() or not A.tril(-1).any():
        side = "L" if A.tril(-1).any() else "U"
        remedies.append(f"If its triangle stands for a symmetric matrix, pass UPLO='{side}'.")
    else:
        remedies.append("If the skew part is only noise, pass (A + A.mH) / 2.")
    return " ".join(remedies)


def _general_routine(function: Function) -> str:
    return {
        "exp": "matrl_fn.linalg.matrix_exp",
        "inverse": "torch.linalg.inv",
        "whole power": "matrl_fn.linalg.matrix_power",
        "given": "scipy.linalg.funm",
        "log": "matrl_fn.linalg.matrix_log",
        "sign": "matrl_fn.linalg.matrix_sign",
        "root": "matrl_fn.linalg.matrix_" + ("sqrt" if function.powers == (0.5,) else "power"),
    }[function.family]
