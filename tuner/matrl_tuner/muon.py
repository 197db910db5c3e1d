"""Tuning for `orthogonalize`: one schedule for each rung of gain, for any spectrum at all."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from matrl_schedules import functions, orthogonalize
from matrl_schedules.entry import Entry, Envelope
from matrl_schedules.hermitian import frobenius
from matrl_schedules.kernels import Kernels
from matrl_schedules.orthogonalize import REACH, RUNGS
from matrl_schedules.schedule import Schedule
from matrl_tuner import mcts, prices
from matrl_tuner.actions import FinishAction, PolynomialAction, RationalAction, RestartAction
from matrl_tuner.cost import CostModel
from matrl_tuner.environment import Action, Environment
from matrl_tuner.rollouts import Repeat
from matrl_tuner.spectrum import spanning

_FUNCTION = functions.lookup("orthogonalize")
_ITERATIONS = 400
_TRIAL_SIZE = 128


def band(quality: float) -> float:
    """How far from 1 the lifted singular values may lie."""
    return 0.15 / max(quality, 1.0)


def _world(model: CostModel, precision: str, quality: float, gain: float) -> Environment:
    coarse = precision == "bfloat16"
    degrees = (1, 2, 4) if coarse else (1, 2, 4, 6, 8)
    moves: list[Action] = [*map(PolynomialAction, degrees), RestartAction()]
    moves += [FinishAction(degrees[-1])] + ([] if coarse else [RationalAction()])
    policies = [Repeat(d, degrees[-1], restarts) for d in (2, 4) for restarts in (True, False)]
    return Environment(
        _FUNCTION,
        spanning(Envelope(min(0.5, REACH * gain / quality), 1.01)),
        band(quality),
        model,
        moves,
        policies,
        headroom=0.02 if coarse else 0.002,
        # Rounding makes the Gram matrix's smallest eigenvalues negative, and there the steps
        # diverge once they have amplified them this much without a restart.
        max_segment_gain=20.0 if coarse else 300.0,
    )


def _trials(like: Tensor) -> Tensor:
    """Spectra that stress rounding: rank one with a little noise, low rank, and a steep decay."""
    n = min(*like.shape[-2:], _TRIAL_SIZE)
    rows = min(max(like.shape[-2:]), 4 * n)
    generator = torch.Generator().manual_seed(0)
    left, right = (
        torch.linalg.qr(torch.randn(size, n, generator=generator, device="cpu")).Q
        for size in (rows, n)
    )
    index = torch.arange(1, n + 1, dtype=left.dtype, device="cpu")
    spectra = [(index == 1) + 1e-6, (index <= 4) + 1e-4, index**-2.0, index**-1.0, index**-0.3]
    return ((left * torch.stack(spectra)[:, None].to(left)) @ right.mT).to(like)


def _is_sound(schedule: Schedule, trials: Tensor) -> bool:
    X = orthogonalize.compute(schedule, orthogonalize.scale(trials, frobenius(trials), schedule))
    X = X.to(trials.dtype).nan_to_num(9.0, 9.0, 9.0).cpu()
    return float(torch.linalg.matrix_norm(X, 2).max()) <= orthogonalize.EXPECTED_NORM


def _candidates(world: Environment, seed: int, deadline: float) -> Iterator[tuple[float, Schedule]]:
    """Cheapest first, and then from searches with more and more room for rounding."""
    for _ in range(3):
        found = mcts.search(world, _ITERATIONS, seed, deadline=deadline)
        distinct = {
            tuple(step.structure() for step in position.steps): (cost, position)
            for cost, position in sorted(found.finished, key=lambda pair: -pair[0])
        }
        for cost, position in sorted(distinct.values(), key=lambda pair: pair[0])[:6]:
            yield cost, world.schedule(position)
        world = replace(
            world, headroom=2 * world.headroom, max_segment_gain=world.max_segment_gain / 2
        )


def blank_rungs(blank: Entry) -> list[Entry]:
    return [replace(blank, fingerprint=(float(n),), radius=0.0) for n in range(len(RUNGS))]


def ladder(
    blank: Entry,
    like: Tensor,
    model: CostModel,
    kernels: Kernels,
    precision: str,
    seed: int = 0,
    deadline: float = math.inf,
) -> list[Entry]:
    """An entry for each rung. The key's `tol` holds the quality."""
    trials, entries = _trials(like), []
    model = replace(model, prices={k: v for k, v in model.prices.items() if k != "coarse"})
    for number, (gain, entry) in enumerate(zip(RUNGS, blank_rungs(blank), strict=True)):
        world = _world(model, precision, blank.key.tol, gain)
        now = time.monotonic()
        for cost, found in _candidates(world, seed, now + (deadline - now) / (len(RUNGS) - number)):
            schedule = replace(found, precision=precision, kernels=kernels)
            if _is_sound(schedule, trials):
                entry = replace(
                    entry,
                    direct=False,
                    schedule=schedule,
                    envelope=world.spectrum.envelope,
                    error=world.target,
                    schedule_seconds=cost,
                )
                break
        entries.append(entry)
    return entries


def tune(blank: Entry, sample: Tensor, budget: float | None, seed: int) -> list[Entry]:
    """Chooses the precision by measured prices, then searches every rung in it."""
    deadline = time.monotonic() + (2.5 if budget is None else budget)
    options = {"native": prices.measure(sample, sample.dtype)}
    if not sample.is_complex() and prices.bfloat16_pays(sample.device):
        options["bfloat16"] = prices.measure(sample, torch.bfloat16)

    def quick_cost(precision: str) -> float:
        return mcts.search(_world(options[precision][0], precision, blank.key.tol, 1.0), 0).cost

    precision = min(options, key=quick_cost)
    return ladder(blank, sample, *options[precision], precision, seed, deadline)
