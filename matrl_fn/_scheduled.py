"""The scheduled route: run, undo the scaling, and shape the results as the caller expects."""

import torch
from torch import Tensor

from matrl_fn._decompose import doubled
from matrl_fn._fingerprint import has_reduced_matmul
from matrl_fn._request import PRECISIONS, Answer, Request, Saved
from matrl_schedules.hermitian import hermitian_part
from matrl_schedules.run import Batch, run
from matrl_schedules.schedule import Schedule


def allowed_error(request: Request, dtype: torch.dtype) -> float:
    """What is left of the tolerance once the result is rounded to the caller's dtype."""
    return request.tol - PRECISIONS[dtype].epsilon / 2


def scheduled(
    schedule: Schedule,
    batch: Batch,
    unit: Tensor | None,
    wide: bool,
    request: Request,
    tol: float | None,
) -> tuple[Answer, Tensor]:
    """The answer, and each member's error bound. `run` explains `tol`."""
    function, dtype = request.function, batch.matrices.dtype
    # The check is no better than its products.
    if has_reduced_matmul(batch.matrices):
        batch = batch.doubled()
    outcome = run(schedule, batch, tol)
    results, powers = outcome.results, schedule.powers
    if function.name == "polar":
        powers = (0.0, 1.0)
        if wide:
            H = schedule.kernels.product(results[0], batch.matrices.mH.to(results[0].dtype))
            results = [results[0].mH.resolve_conj().contiguous(), hermitian_part(H)]
    if unit is not None:
        for X, power in zip(results, powers, strict=False):
            X.mul_(unit.pow(-power)[:, None, None])
    results = [X if X.dtype == dtype else X.to(dtype) for X in results]
    saved = Saved.of_iteration(_partner(schedule, results)) if request.keep else None
    return Answer(results[: function.result_count], saved), outcome.errors


def _partner(schedule: Schedule, results: list[Tensor]) -> Tensor:
    function, X = schedule.function, results[0]
    if function.family != "root" or function.powers[0] < 0:
        n = min(X.shape[-2:])
        return X.new_zeros(len(X), n, n)
    if len(results) > 1:
        return results[1].clone() if function.inverts else results[1]
    return schedule.kernels.spd_inverse(doubled(X) if has_reduced_matmul(X) else X).to(X)
