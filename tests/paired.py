"""Calls with two options at once, on structured matrices. The long runs in benchmarks/ share this.

A call is drawn only if the documented rules leave no doubt about its result. Where the two options
alone would, a third is added: an adjacency matrix has no root without `clamp` or `lift`.
"""

import inspect
import itertools
from typing import NamedTuple

import torch

from tests import promise, structures, truth
from tests.promise import uniform

# A capital stands for the option as a tensor.
OPTIONS = ["tol", "damping", "Damping", "clamp", "lift", "pseudo", "rtol", "Rtol", "Exponent"]
OPTIONS += ["uplo"]
EXCLUSIVE = [{"clamp", "lift"}, {"damping", "Damping"}, {"rtol", "Rtol"}]
# An eigenvalue is clear of a threshold at this many epsilons of the largest. `pseudo` may drop 512.
CLEARANCE = 2000
# Up to this share of the largest, an eigenvalue is float64's rounding of a zero by construction.
ZERO = 1e-14
TRIES = 8


class Call(NamedTuple):
    """`zeros` marks the ascending eigenvalues that the call must find to be zero.

    `left_out` marks those that it sends to zero, once all its options have acted.
    """

    name: str
    A: torch.Tensor
    options: dict
    zeros: torch.Tensor
    left_out: torch.Tensor


def options_of(name):
    taken = {each.lower() for each in inspect.signature(truth.plain(name).func).parameters}
    return [option for option in OPTIONS if option.lower() in taken]


def _is_allowed(options):
    return not any(both <= set(options) for both in EXCLUSIVE)


def pairs_of(name):
    return list(filter(_is_allowed, itertools.combinations(options_of(name), 2)))


PAIRS = sorted({pair for name in truth.CALLS for pair in pairs_of(name)})


def draw(name, pair, kind, n, batch, dtype, scale=1.0, *, smooth=False):
    """None if no such call is free of doubt. With `smooth`, its derivative must be so too."""
    exact = structures.draw(kind, n, batch, dtype)
    values = torch.linalg.eigvalsh(exact)
    largest = values.abs().amax(-1, keepdim=True)
    # A power of two keeps a graph's entries exact.
    scale = promise.within_range(name, 1.0, scale, dtype)
    factor = (scale / largest).log2().floor().exp2()
    values, largest = (
        values.masked_fill(values.abs() <= ZERO * largest, 0) * factor,
        largest * factor,
    )
    others = options_of(name)
    for tries in range(TRIES):
        chosen = {*pair, *(others[int(uniform(0, len(others)))] for _ in range((tries + 1) // 2))}
        options = dict(_drawn(option, name, largest, dtype) for option in sorted(chosen))
        left_out = _left_out(name, values, options, dtype, smooth=smooth)
        if left_out is not None and _is_allowed(chosen):
            zeros = (values == 0) & ("damping" not in options and "rtol" not in options)
            return Call(name, (exact * factor[..., None]).to(dtype), options, zeros, left_out)
    return None


def _drawn(option, name, largest, dtype):
    shares = 10 ** -(0.3 + 3.2 * torch.rand(len(largest), dtype=torch.float64))
    value = {
        "tol": truth.TOL[dtype] * 10 ** uniform(0, 3),
        "damping": float(shares[0] * largest[0]),
        "Damping": (shares * largest[:, 0]).to(dtype.to_real()),
        "rtol": float(shares[0]),
        "Rtol": shares,
        "Exponent": torch.tensor(truth.CALLS[name][1] or 0, dtype=torch.float64),
        "uplo": "LU"[int(uniform(0, 2))],
    }.get(option, True)
    return "UPLO" if option == "uplo" else option.lower(), value


def _left_out(name, values, options, dtype, *, smooth):
    """Which eigenvalues count as zero in the end. None if that is in doubt, or is an error."""
    power, is_damped = truth.CALLS[name][2], "damping" in options
    level = CLEARANCE * torch.finfo(dtype).eps * values.abs().amax(-1, keepdim=True)
    inverts = power == "log" or (power != "exp" and power < 0)
    lowest, moves = values[:, :1], "clamp" in options or "lift" in options
    if smooth and moves:
        # There is a kink at zero, and where the lowest eigenvalue ties with the next.
        near = values.abs() < level
        is_at_constant_rank = "lift" not in options or "pseudo" in options
        kinks = near & ((values != 0) | (is_damped or "rtol" in options or not is_at_constant_rank))
        ties = (lowest < 0) & (values[:, 1:2] - lowest < level) & ("lift" in options)
        if kinks.any() or ties.any():
            return None
    if "lift" in options:
        values = values - lowest.clamp(max=0)
        values = values.masked_fill(values <= ZERO * values[:, -1:], 0)
    values = values.clamp(min=0) if "clamp" in options else values
    if values.min() < 0 and not truth.keeps_negatives(power):
        return None
    sizes = (values + truth.as_column(options.get("damping", 0.0))).abs()
    cut = truth.as_column(options.get("rtol", 0.0)) * sizes.amax(-1, keepdim=True)
    left_out, leaves_out = sizes <= cut, "pseudo" in options or "rtol" in options
    seeks_zeros = (
        inverts or leaves_out or power == 0 or (smooth and not truth.keeps_negatives(power))
    )
    is_doubtful = ((sizes - cut).abs() < level + smooth * 1e-3 * cut) & ((sizes > 0) | (cut > 0))
    if (seeks_zeros and is_doubtful.any()) or left_out.all(-1).any():
        return None
    # The sign of a definite matrix has a derivative of zero, which has no relative error.
    if smooth and power == 0 and (values[:, 0].sign() == values[:, -1].sign()).any():
        return None
    if not (leaves_out or power == 0):
        return None if inverts and left_out.any() else torch.zeros_like(left_out)
    return left_out


def result(name, A, options):
    """With `UPLO`, the other triangle holds junk."""
    if "UPLO" in options:
        lower = ((A + A.mH) / 2).tril() + torch.ones_like(A).triu(1)
        A = lower if options["UPLO"] == "L" else lower.mH
    return truth.plain(name)(A, **options)


def excess(call, device="cpu"):
    """As `promise.excess`."""
    name, A, options, _, left_out = call
    try:
        X = result(name, A.to(device), options).cpu()
    except torch.linalg.LinAlgError:
        return torch.inf
    rule = {key: options[key] for key in ("damping", "lift", "clamp", "tol") if key in options}
    is_needed = left_out.any() or options.keys() & {"pseudo", "rtol"}
    return promise.excess(name, A, X, **rule, left_out=left_out if is_needed else None)
