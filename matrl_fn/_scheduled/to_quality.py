"""Runs `orthogonalize`, which has a quality in place of a tolerance."""

from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from matrl_fn._answer import Answer
from matrl_fn._inputs.prepared import Prepared
from matrl_fn._inputs.request import Request
from matrl_fn._scheduled.attempt import Attempt
from matrl_schedules.checks.spectral_norm import unbounded
from matrl_schedules.runners import orthogonalize
from matrl_schedules.schedule import Schedule


def attempt(ladder: Sequence[Schedule], prepared: Prepared, request: Request) -> Attempt:
    """`ladder` has a schedule for each rung, from the lowest. See `orthogonalize.RUNGS`."""
    G, norms = prepared.tested.scaled(), prepared.norms
    X, failed = _run(ladder, G, norms)
    if not len(failed) or ladder[0].precision != "bfloat16":
        return Attempt(Answer([X]), failed.tolist())
    # Rounding is the likely cause, and a second run in full precision is far cheaper than an SVD.
    finer = [replace(schedule, precision="native") for schedule in ladder]
    X = X.to(G.dtype)
    X[failed], again = _run(finer, G[failed], norms[failed])
    return Attempt(Answer([X]), failed[again].tolist(), retried=len(failed))


def _run(ladder: Sequence[Schedule], G: Tensor, norms: Tensor) -> tuple[Tensor, Tensor]:
    """The results, and the members that fail the check."""
    scaled = orthogonalize.scale(G, norms, ladder[0])
    rung = orthogonalize.rung(scaled.gain.item())  # a host synchronisation
    X = orthogonalize.compute(ladder[min(rung, len(ladder) - 1)], scaled)
    return X, unbounded(X)
