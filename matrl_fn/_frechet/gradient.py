"""The distance and its gradients from the covariances' factors, where one of them is definite.

With S = F^H F for each, let U be the polar factor of F1 F2^H. The distance is
|F1|^2 + |F2|^2 - 2 <U, F1 F2^H>, in which U is the best choice, so its change does not count. The
gradient G of S1 then solves F1 G = F1 - U F2, and that of S2 solves F2 G = F2 - U^H F1.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from matrl_fn import _call, _config
from matrl_fn._eigenvalues import decompose
from matrl_fn._frechet import factors
from matrl_fn._frechet.factors import Factor
from matrl_fn._inputs.autocast import without_autocast
from matrl_fn._inputs.dtypes import TRAITS
from matrl_fn._inputs.request import Request
from matrl_schedules.backends.constants import Stream, gaussian_rows
from matrl_schedules.backends.hermitian import frobenius, hermitian_part, plus_adjoint
from matrl_schedules.backends.kernels import Kernels

_PROBES = 4


def exists(first: Factor | None, second: Factor | None) -> bool:
    """Whether F1 F2^H surely has full rank. Otherwise U is not unique."""
    if not (first and second and len(first.rows) and len(second.rows)):
        return False
    return first.is_definite or second.is_definite


class Between(torch.autograd.Function):
    """`factors.between`, with a gradient. `by_roots` takes the covariances, for a second one."""

    @staticmethod
    def forward(
        ctx: Any,
        cov1: Tensor,
        cov2: Tensor,
        first: Factor,
        second: Factor,
        by_roots: Callable[[Tensor, Tensor], Tensor],
    ) -> Tensor:
        traces = sum(float(frobenius(F.rows)) ** 2 for F in (first, second))
        is_turned = len(first.rows) > len(second.rows)
        product = factors.product(*((second, first) if is_turned else (first, second)), 1 / traces)
        tol = min(TRAITS[TRAITS[S.dtype].work].default_tol for S in (cov1, cov2))
        U = _polar_factor(product, tol)
        ctx.save_for_backward(cov1, cov2, first.rows, second.rows, U.mH if is_turned else U)
        ctx.are_upper, ctx.by_roots = (first.is_upper, second.is_upper), by_roots
        return traces * (1 - 2 * torch.vdot(U.flatten(), product.flatten()).real).clamp(min=0)

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor | None, ...]:
        cov1, cov2, first, second, U = ctx.saved_tensors
        needs = ctx.needs_input_grad
        with without_autocast(cov1):
            if torch.is_grad_enabled():
                # As views, which tell the two apart if they are the same tensor.
                covs = [S.view_as(S) for S in (cov1, cov2)]
                wanted = [S for S, is_wanted in zip(covs, needs, strict=False) if is_wanted]
                found = iter(
                    torch.autograd.grad(ctx.by_roots(*covs), wanted, weight, create_graph=True)
                )
                return tuple(next(found) if is_wanted else None for is_wanted in needs)
            out: list[Tensor | None] = [None] * len(needs)
            for side, (S, own, other, turn) in enumerate(
                [(cov1, first, second, U), (cov2, second, first, U.mH)]
            ):
                if needs[side]:
                    G = _gradient(Factor(own.to(U), ctx.are_upper[side]), other.to(U), turn)
                    out[side] = ((G if S.is_complex() else G.real) * weight).to(S.dtype)
            return tuple(out)


def _polar_factor(C: Tensor, tol: float) -> Tensor:
    """(C C^H)^(-1/2) C, for a C that is not tall. By an SVD if its rows are not orthonormal."""
    kernels, stack = Kernels.usual(len(C)), C[None]
    gram = kernels.hermitian_product(stack, stack)
    # A search could not repay itself within one call of the distance.
    with _config.overriding(mode="direct"):
        request = Request("inv_sqrt", tol=tol, noisy=True, on_error="nan")
        U = kernels.product(_call.evaluate(gram, request).results[0], stack)
    probes = gaussian_rows(_PROBES, gram, Stream.CHECK)
    if frobenius(probes @ U @ U.mH - probes) <= tol * frobenius(probes):
        return U[0]
    left, _, right = decompose.svd(stack)
    return (left @ right)[0]


def _gradient(own: Factor, other: Tensor, U: Tensor) -> Tensor:
    """The Hermitian G with F G = F - U `other`. It is 0 among F's null space, as a root's is."""
    F, kernels = own.rows, Kernels.usual(own.rows.shape[1])
    rest = kernels.added(1.0, F[None], -1.0, U[None], other[None])[0]
    if own.is_upper and own.is_definite:
        return hermitian_part(torch.linalg.solve_triangular(F, rest, upper=True))
    # With F^H = Q R, the rows Q^H G are known. Their part within Q's span would be counted twice.
    Q, R = torch.linalg.qr(F.mH)
    rows = torch.linalg.solve_triangular(R.mH, rest, upper=False)
    return plus_adjoint(Q @ torch.addmm(rows, rows @ Q, Q.mH, alpha=-0.5))
