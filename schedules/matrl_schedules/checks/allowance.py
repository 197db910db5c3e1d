"""The check of a stable schedule: within the tolerance, or within what rounding A would do.

Each test is a residual, seen through probes in the widest precision at hand. To first order, the
function of A + E leaves a residual of the form P E Q. If each entry of E is a random share e of
A's entry, then that residual's mean square norm is

    e^2 sum_ij p_i |A_ij|^2 q_j,

where p and q hold the squared norms of P's columns and Q's rows. That is the test's allowance.
docs/promise.md lists the tests, and says what they prove.

The device only multiplies and sums. What is left is a few numbers for each member, which are
judged on the host after one wait, or on the device with none.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from matrl_schedules.backends.constants import Stream, averaging, gaussian_rows, identity_like
from matrl_schedules.backends.hermitian import diagonal
from matrl_schedules.backends.kernels import Kernels
from matrl_schedules.checks.bounds import EXACT_UP_TO, PROBE_MARGIN, PROBES
from matrl_schedules.functions import Function
from matrl_schedules.stable import MOST_DEFECT

# A test that is no bound on the error needs only its order of magnitude, and takes fewer probes.
_FEW_PROBES = 8
# A sum of n terms may be off by (first + second * sqrt(n)) epsilons.
_ROUNDINGS, _ROUNDINGS_A_ROOT = 4.0, 0.5
# The sharpest residual weights both of its sides toward the small eigenvalues. Any other also shows
# the steps' own rounding, which changes the result far less. Its allowance has this factor.
_LEEWAY = 4.0
# The factor for an inverse root times A, whose residual is about that product's error itself.
_OF_PRODUCT = 2.0

_kernels = Kernels(tiled=False)


class Evidence(NamedTuple):
    """(batch, any) tensors, and what finds from them each member's excess over all that is allowed.

    `judge` takes the tolerance and then the parts. An excess of at most 1 passes.
    """

    parts: Sequence[Tensor]
    judge: Callable[..., Tensor]

    def vetoed(self, objects: Callable[..., Tensor], *parts: Tensor) -> "Evidence":
        """A member also fails if `objects(*parts)` is True anywhere in its row."""
        earlier = len(self.parts)

        def judge(tol: float, *every: Tensor) -> Tensor:
            excess = self.judge(tol, *every[:earlier])
            return excess.masked_fill(objects(*every[earlier:]).any(1), math.inf)

        return Evidence([*self.parts, *parts], judge)

    def errors(self, tol: float, *, on_host: bool) -> Tensor:
        """At most `tol` for a member that passes. `on_host` is a host synchronisation."""
        parts = self.parts
        if on_host:
            parts = torch.cat(list(parts), 1).cpu().split([X.shape[1] for X in parts], 1)
        return tol * self.judge(tol, *parts)


class _Test(NamedTuple):
    """Probes times a residual, and times the P and the Q of its allowance, if it has one.

    The tolerance lets the residual's norm reach tol * `weight` times that of `scale`. One with no
    allowance is a stage's squared defect, and so may reach the square of that.
    """

    seen: Tensor
    scale: Tensor
    weight: float
    sides: tuple[Tensor, ...] = ()
    leeway: float = _LEEWAY


def roundings(n: int) -> float:
    """In epsilons: how far each entry of A may be taken to be off."""
    return _ROUNDINGS + _ROUNDINGS_A_ROOT * math.sqrt(n)


def probes(like: Tensor) -> Tensor:
    """Rows for each member. Those of a small matrix are the identity's, which miss nothing."""
    n = like.shape[-1]
    if n <= EXACT_UP_TO:
        return identity_like(like).expand(len(like), n, n)
    return gaussian_rows(PROBES, like, Stream.CHECK)


def probe_rows(function: Function, n: int) -> list[int]:
    """The number of rows in each of the check's products with a whole matrix."""
    many, few = (n, n) if n <= EXACT_UP_TO else (PROBES, _FEW_PROBES)
    if function.odd:
        return [2 * many, 2 * many, many]
    p = function.p
    of_inverse = [many] * (p + 2) + [few] * (p + 4)
    of_root = [many] * (2 * p + 1) + [few] * (p + 3)
    return [rows for power in function.powers for rows in (of_root if power > 0 else of_inverse)]


def of_roots(
    function: Function,
    B: Tensor,
    X: Tensor | None,
    Z: Tensor,
    limits: Sequence[Sequence[Tensor]],
    epsilon: float,
) -> Evidence:
    """For B's root X or inverse root Z, whichever the function has, or for both.

    B is in the precision to check in. Each stage's m is given by its factors, in `limits`, and
    should be the identity. If it is not, a step diverged or an eigenvalue was left behind.
    """
    p, n, Z = function.p, B.shape[-1], Z.to(B.dtype)
    V, narrow = probes(B), probes(limits[0][0])
    tests = [_Test(_squared_defect(narrow, m), V, 2 / _margin(n)) for m in limits]
    for power in function.powers:
        tests += _of_inverse(B, Z, V, p) if X is None or power < 0 else _of_root(B, X, Z, V, p)
    blocks = {id(rows): rows for t in tests for rows in (t.seen, t.scale, *t.sides)}
    place = {key: index for index, key in enumerate(blocks)}
    profiles = _profiles(list(blocks.values()))

    def judge(tol: float, squares: Tensor, pairs: Tensor) -> Tensor:
        norms, effects = squares.sqrt(), pairs.unflatten(1, (len(place), -1)).sqrt()
        excesses = []
        for test in tests:
            seen = norms[:, place[id(test.seen)]]
            allowed = tol * test.weight * norms[:, place[id(test.scale)]]
            if test.sides:
                left, right = (place[id(rows)] for rows in test.sides)
                share = test.leeway * roundings(n) * epsilon
                allowed = torch.maximum(allowed, share * effects[:, left, right])
            else:
                seen, allowed = seen.sqrt(), allowed.clamp(max=MOST_DEFECT / _margin(n))
            excesses.append(_over(seen, allowed))
        return torch.stack(excesses).amax(0)

    pairs = _times(profiles, _squared(B), profiles.mT)
    return Evidence([profiles.sum(-1), pairs.flatten(1)], judge)


def _squared_defect(rows: Tensor, factors: Sequence[Tensor]) -> Tensor:
    """The rows times (m - I)^2, where m is the product of the factors.

    Rounding leaves Z X far from the identity in one corner of the eigenbasis, and squaring removes
    such a corner. An eigenvalue of m that is off stays.
    """
    once = _less(rows, rows, *factors)
    return _less(once, once, *factors)


def _of_inverse(B: Tensor, Z: Tensor, V: Tensor, p: int) -> list[_Test]:
    """With a + b = p, the residual R = Z^a B Z^b - I is -Z^a E Z^b. R Z / p bounds the error."""
    powers = _powers(V, Z, (p + 1) // 2)
    left, right = powers[-1], powers[p // 2]
    R = _less(V, left, B, *[Z] * (p // 2))
    # B Z (Z^(p-1) B Z - I) is within a factor of p of the error of B Z, and is about -E Z.
    product = _times(_few(V), B, Z)
    return [
        _Test(R, V, p, (left, right), leeway=1.0),
        _Test(_times(R, Z), powers[1], p / _margin(B.shape[-1]), (left, _times(_few(right), Z))),
        _Test(
            _less(product, product, *[Z] * (p - 1), B, Z), product, p, (V, powers[1]), _OF_PRODUCT
        ),
    ]


def _of_root(B: Tensor, X: Tensor, Z: Tensor, V: Tensor, p: int) -> list[_Test]:
    """The residual X^p - B is E itself. With a + b = p, Z^a E Z^(b-1) / p bounds the error."""
    X = X.to(B.dtype)

    def residual(rows: Tensor) -> Tensor:
        return _less(_times(rows, B), rows, *[X] * p)

    powers = _powers(V, Z, (p + 1) // 2)
    left, right = powers[-1], powers[p // 2]
    weighted = _times(residual(left), *[Z] * (p // 2 - 1))
    root = _times(V, X)
    return [
        _Test(_times(_few(weighted), Z), V, p, (left, right), leeway=1.0),
        _Test(weighted, root, p / _margin(B.shape[-1]), (left, powers[p // 2 - 1])),
        # X E bounds the error of X B.
        _Test(residual(_few(root)), _times(_few(root), B), p, (root, V)),
    ]


def of_polar_factor(B: Tensor, U: Tensor, weighted: Tensor, epsilon: float) -> Evidence:
    """For a tall or square B = U H, in the precision to check in. `weighted` is probes times H^-1.

    If U is the polar factor of B + E, then U^H B - B^H U = E^H U - U^H E, and the part of B outside
    U's range is that of -E. Each is seen plain, and weighted toward H's small eigenvalues.
    """
    (m, n), U, V = B.shape[-2:], U.to(B.dtype), probes(B)
    k, both = V.shape[1], torch.cat([V, weighted], 1)
    by_u, by_b = _times(both, U.mH), _times(both, B.mH)
    inner, entries = _times(by_u, by_b.mH), _squared(B)
    left, right = (_squared(rows).unflatten(1, (2, k)).sum(2) for rows in (by_u, both))
    parts = [
        _squared(_less(V, by_u[:, :k], U)).sum((1, 2))[:, None],
        diagonal(_squared(inner - inner.mH).view(-1, 2, k, 2, k).sum((2, 4))),
        diagonal(_times(left, entries, right.mT)),
    ]
    if m > n:
        parts.append(_squared(_less(by_b, by_b, U, U.mH)).unflatten(1, (2, k)).sum((2, 3)))
        parts.append(_times(entries.sum(1, keepdim=True), right.mT)[:, 0])

    def judge(tol: float, *squares: Tensor) -> Tensor:
        stretch, skew, effects, *tall = (X.sqrt() for X in squares)
        # With k Gaussian probes as the rows of P, |P M| is about sqrt(k) |M|.
        seen = 1.0 if n <= EXACT_UP_TO else math.sqrt(k)
        allowed = min(tol * math.sqrt(n), MOST_DEFECT) * seen / _margin(n)
        share = torch.full_like(effects, roundings(m) * epsilon)
        share[:, 0] *= _LEEWAY
        excesses = [stretch / allowed, _over(skew, (share * effects).clamp(min=allowed * seen))]
        if tall:
            # Half of the first two is error, and all of this one. So the three add up to tol.
            astray, effects = tall
            excesses.append(_over(astray, (share * effects).clamp(min=allowed / math.sqrt(2))))
        return torch.cat(excesses, 1).amax(1)

    return Evidence(parts, judge)


def _over(seen: Tensor, allowed: Tensor) -> Tensor:
    """An allowance that has overflowed allows nothing."""
    return seen / allowed.nan_to_num(0.0, 0.0).clamp(min=torch.finfo(seen.dtype).tiny)


def _margin(n: int) -> float:
    return 1.0 if n <= EXACT_UP_TO else PROBE_MARGIN


def _few(rows: Tensor) -> Tensor:
    return rows if rows.shape[-1] <= EXACT_UP_TO else rows[:, :_FEW_PROBES]


def _times(rows: Tensor, *matrices: Tensor) -> Tensor:
    return functools.reduce(_kernels.product, matrices, rows)


def _less(subtracted: Tensor, rows: Tensor, *matrices: Tensor) -> Tensor:
    """rows @ matrices - subtracted"""
    return _kernels.added(-1.0, subtracted, 1.0, _times(rows, *matrices[:-1]), matrices[-1])


def _powers(rows: Tensor, Z: Tensor, highest: int) -> list[Tensor]:
    """The rows times Z^0, Z^1 and so on."""
    found = [rows]
    for _ in range(highest):
        found.append(_times(found[-1], Z))
    return found


def _squared(X: Tensor) -> Tensor:
    return (X * X.conj()).real


def _profiles(blocks: Sequence[Tensor]) -> Tensor:
    """(batch, blocks, n): from probes times a matrix, that matrix's squared column norms."""
    squares = _squared(torch.cat(list(blocks), 1))
    counts, is_exact = tuple(X.shape[1] for X in blocks), squares.shape[-1] <= EXACT_UP_TO
    return _times(averaging(counts, squares, summing=is_exact), squares)
