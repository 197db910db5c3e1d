"""Runs a stable schedule and its check. Each step is made of products alone, and nothing waits."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from matrl_schedules.backends import lapack
from matrl_schedules.backends.hermitian import diagonal, hermitian_part, plus_adjoint
from matrl_schedules.backends.kernels import Kernels
from matrl_schedules.checks import allowance
from matrl_schedules.checks.allowance import Evidence
from matrl_schedules.precision import widest
from matrl_schedules.runners.opening import Opened, Problem, open_with, raises_evenly, rms
from matrl_schedules.stable import Quintic, StableSchedule, sharpenings

# An even raise must be below this share of every feature's variance.
_RAISE_SHARE = 1e-2


class Run(NamedTuple):
    """`results` are the function's, and then a root's inverse or an inverse's root, if wanted.

    `size` is a column of rms eigenvalues, and `raised` one of the raises that roots gave back.
    """

    results: list[Tensor]
    evidence: Evidence
    size: Tensor
    raised: Tensor | None = None


class _Roots(NamedTuple):
    """Of the scaled matrix. `limits` holds the factors of each stage's last m."""

    root: Tensor | None
    inverse: Tensor
    limits: list[Sequence[Tensor]]


def run(schedule: StableSchedule, problem: Problem, *, with_partner: bool) -> Run:
    if schedule.precision == "double":
        problem = problem._replace(matrices=problem.matrices.to(widest(problem.matrices)))
    kernels = Kernels.usual(problem.matrices.shape[-1])
    if schedule.function.odd:
        return _run_odd(schedule, problem, kernels)
    return _run_root(schedule, problem, kernels, with_partner=with_partner)


def _run_odd(schedule: StableSchedule, problem: Problem, kernels: Kernels) -> Run:
    A, is_sign = problem.matrices, schedule.function.family == "sign"
    size = rms(A)
    U, weighted = _polar_steps(schedule.polar, A / size[..., None], kernels, allowance.probes(A))
    assert weighted is not None
    results = [hermitian_part(U) if is_sign else U]
    if not (is_sign and schedule.keeps_sign):
        results.append(hermitian_part(kernels.product(results[0].mH, A)))
    B = A.to(widest(A)) / size[..., None]
    evidence = allowance.of_polar_factor(B, results[0], weighted, problem.epsilon)
    if not schedule.keeps_sign:
        evidence = _unless_definite(evidence, results[1])
    return Run(results[: schedule.function.result_count], evidence, size)


def _run_root(
    schedule: StableSchedule, problem: Problem, kernels: Kernels, *, with_partner: bool
) -> Run:
    function, powers = schedule.function, schedule.function.powers
    if with_partner and len(powers) == 1:
        powers = (powers[0], -powers[0])
    opened = open_with(schedule.opening, function, problem)
    X, Z, limits = _roots(schedule, opened.start, kernels, with_root=max(powers) > 0)
    if schedule.polished:
        R = opened.start
        Z = _commuting(Z, kernels.product(R.mH, R) if schedule.is_factored else R, kernels)
    X = None if X is None else hermitian_part(X)
    Z = hermitian_part(Z) if min(powers) < 0 else Z
    B = _as_opened(problem, opened)
    evidence = allowance.of_roots(function, B, X, Z, limits, problem.epsilon)
    if opened.findings:
        evidence = evidence.vetoed(opened.refuses, *opened.findings)
    if not schedule.keeps_sign:
        evidence = _unless_definite(evidence, hermitian_part(Z))

    size, raised = opened.size[..., None], opened.raised if raises_evenly(function) else None
    if raised is not None and X is not None:
        swamps = functools.partial(_swamps, dead_below=0.0 if function.inverts else problem.epsilon)
        evidence = evidence.vetoed(swamps, raised, diagonal(problem.matrices).real)
        raised = _given_back(raised, problem, function.p)
        rest = functools.reduce(kernels.product, [Z] * (function.p - 1))
        rest, weight = (rest, -1.0) if function.inverts else (plus_adjoint(rest), -0.5)
        X = torch.addcmul(X, rest, raised[..., None] / size, value=weight)
    unit = size.pow(1 / function.p)
    scaled = [Z / unit if X is None or power < 0 else X * unit for power in powers]
    return Run(scaled, evidence, opened.size, raised)


def _given_back(raised: Tensor, problem: Problem, p: int) -> Tensor:
    """The c for which X - c Z^(p-1) takes a zero eigenvalue to the damping's root, as it should.

    With no damping, c is the raise r, and the root is A (A + r)^(1/p - 1).
    """
    if not problem.is_damped:
        return raised
    damping, total = problem.damping, raised + problem.damping
    if isinstance(damping, Tensor):
        return total.addcmul(total.pow(1 - 1 / p), damping.pow(1 / p), value=-1)
    return total.sub(total.pow(1 - 1 / p), alpha=damping ** (1 / p))


def _commuting(Z: Tensor, B: Tensor, kernels: Kernels) -> Tensor:
    """Z - [P, [P, Z]], where [P, Z] = P Z - Z P. B's rms eigenvalue is 1.

    P = I - (I - B / ||B||_F)^(2^k) is near 1 on B's large eigenvalues and near 0 on its small ones.
    So this removes Z's error between the two, which is what the product Z B magnifies.
    """
    n = B.shape[-1]
    P = kernels.added(2 / math.sqrt(n), B, -1 / n, B, B)
    for _ in range(sharpenings(n) - 1):
        P = kernels.added(2.0, P, -1.0, P, P)
    C = kernels.added(1.0, kernels.product(P, Z), -1.0, Z, P)
    return kernels.added(1.0, kernels.added(1.0, Z, -1.0, P, C), 1.0, C, P)


def _as_opened(problem: Problem, opened: Opened) -> Tensor:
    """The matrix that the steps took, formed anew from the input in the widest precision."""
    B = problem.matrices.to(widest(problem.matrices), copy=True)
    if problem.is_damped:
        diagonal(B).add_(problem.damping)
    if opened.raised is not None:
        diagonal(B).add_(opened.raised)
    return B.div_(opened.size[..., None])


def _unless_definite(evidence: Evidence, H: Tensor) -> Evidence:
    return evidence.vetoed(Tensor.logical_not, lapack.is_definite(H)[:, None])


def _swamps(raised: Tensor, variances: Tensor, *, dead_below: float) -> Tensor:
    """Whether an even raise would cost a feature its digits. A dead feature's root has none."""
    return (_RAISE_SHARE * variances.abs() < raised) & (variances.abs() >= dead_below * raised)


def _roots(schedule: StableSchedule, start: Tensor, kernels: Kernels, *, with_root: bool) -> _Roots:
    order = schedule.coupled_order
    if not schedule.is_factored:
        return _coupled_steps(schedule.coupled, order, start, kernels, (order - 1) * with_root)
    U, _ = _polar_steps(schedule.polar, start, kernels)
    if not order:
        H = kernels.product(U.mH, start) if with_root else None
        return _Roots(H, lapack.over_triangle(start, U), [(U.mH, U)])
    H = hermitian_part(kernels.product(U.mH, start))
    X, Z, limits = _coupled_steps(schedule.coupled, order, H, kernels, int(with_root))
    return _Roots(X, kernels.product(Z, Z) if order == 3 else Z, [(U.mH, U), *limits])


def _polar_steps(
    steps: Sequence[Quintic], X: Tensor, kernels: Kernels, rows: Tensor | None = None
) -> tuple[Tensor, Tensor | None]:
    """X tends to its polar factor U = X H^-1. The `rows` are multiplied alike, so by H^-1."""
    for step in steps:
        m = kernels.product(X.mH, X)
        T = kernels.added(step.b, m, step.c, m, m)
        X = kernels.added(step.a, X, 1.0, X, T)
        rows = None if rows is None else kernels.added(step.a, rows, 1.0, rows, T)
    return X, rows


def _coupled_steps(
    steps: Sequence[Quintic], order: int, A: Tensor, kernels: Kernels, exponent: int
) -> _Roots:
    """Z tends to A^(-1/order), and the root returned is A Z^exponent, unless `exponent` is 0.

    For order 2, m = Z X with X = A Z, in the order that Higham showed to be stable ("Stable
    iterations for the matrix square root", 1997). Otherwise m is multiplied by h^order.
    """
    X, m, Z = A, A, None
    for step in steps:
        if order == 2 and Z is not None:
            m = kernels.product(Z, X)
        T = kernels.added(step.b, m, step.c, m, m)
        for _ in range(1 if order == 2 else exponent):
            X = kernels.added(step.a, X, 1.0, X, T)
        if order != 2:
            for side in range(order):
                m = kernels.added(step.a, m, 1.0, *((m, T) if side % 2 else (T, m)))
        if Z is None:
            Z = T
            diagonal(Z).add_(step.a)
        else:
            Z = kernels.added(step.a, Z, 1.0, T, Z)
    assert Z is not None
    return _Roots(X if exponent else None, Z, [(Z, X) if order == 2 else (m,)])
