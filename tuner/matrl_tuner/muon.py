"""Tuning for `orthogonalize`: one schedule for each rung of gain, for any spectrum at all."""

import heapq
import math
import operator
import time
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from matrl_schedules import builtin, functions, orthogonalize
from matrl_schedules.entry import Entry, Envelope
from matrl_schedules.hermitian import frobenius
from matrl_schedules.kernels import Kernels
from matrl_schedules.orthogonalize import REACH, RUNGS
from matrl_schedules.schedule import Schedule
from matrl_schedules.steps import Polynomial
from matrl_tuner import mcts, prices
from matrl_tuner.actions import FinishAction, PolynomialAction, RationalAction
from matrl_tuner.cost import CostModel
from matrl_tuner.environment import Action, Environment
from matrl_tuner.rollouts import Repeat
from matrl_tuner.spectrum import spanning

_FUNCTION = functions.lookup("orthogonalize")
_ITERATIONS = 600
_TRIAL_SIZE = 128
_TOP = 1.135
_ROUNDING = 0.03
_cost = operator.itemgetter(0)


def _band(quality: float, gain: float) -> float:
    """How far from their centre the lifted singular values may lie.

    The top rungs' spectra are flat, which is where torch's steps do best, so they are held tighter.
    """
    return (0.14 if gain >= 3 else 0.18) / max(quality, 1.0)


def _lowered(schedule: Schedule, error: float) -> Schedule:
    """Scale a band that would reach too near the limit on the norm."""
    factor = min(1.0, _TOP / (1 + error))
    *earlier, last = schedule.steps
    if isinstance(last, Polynomial):
        last = replace(last, coefficients=tuple(factor * c for c in last.coefficients))
    return replace(schedule, steps=(*earlier, last))


def _world(model: CostModel, precision: str, quality: float, gain: float) -> Environment:
    coarse = precision == "bfloat16"
    # Degree 8 cancels too much for bfloat16: on real momenta it diverged.
    degrees = (1, 2, 4) if coarse else (1, 2, 4, 8)
    moves: list[Action] = [PolynomialAction(d, again) for d in degrees for again in (False, True)]
    moves += [FinishAction(degrees[-1])] + ([] if coarse else [RationalAction()])
    policies = [Repeat(d, degrees[-1], again) for d in degrees for again in (True, False)]
    return Environment(
        _FUNCTION,
        spanning(Envelope(min(0.5, REACH * gain / quality), 1.01)),
        _band(quality, gain),
        model,
        moves,
        policies,
        headroom=0.01 if coarse else 0.002,
        drift=0.006 if coarse else 0.0005,
    )


def _trials(like: Tensor) -> Tensor:
    """Inputs that stress rounding: graded columns, low rank with noise, decays, and two flat."""
    n = min(*like.shape[-2:], _TRIAL_SIZE)
    rows = min(max(like.shape[-2:]), 4 * n)
    generator = torch.Generator().manual_seed(0)
    left, right = (
        torch.linalg.qr(torch.randn(size, n, generator=generator, device="cpu")).Q
        for size in (rows, n)
    )
    index = torch.arange(1, n + 1, dtype=left.dtype, device="cpu")
    spectra = [
        (index == 1) + 1e-6,
        (index <= 4) + 1e-4,
        index**-2.0,
        index**-1.0,
        index**-0.3,
        1.5 - index / n,
    ]
    graded = left * torch.stack(spectra)[:, None].to(left)
    return torch.cat([graded[3:5], graded @ right.mT]).to(like)


def _is_sound(schedule: Schedule, trials: Tensor, band: float) -> bool:
    """No singular value overshoots, and those of the flat trials all reach the band."""
    X = orthogonalize.compute(schedule, orthogonalize.scale(trials, frobenius(trials), schedule))
    values = torch.linalg.svdvals(X.to(trials.dtype).nan_to_num(9.0, 9.0, 9.0).cpu())
    bottom = min(1 + band, _TOP) * (1 - band) / (1 + band)
    return bool(values.max() <= _TOP + _ROUNDING and values[-2:].min() >= bottom)


def _candidates(
    world: Environment, seed: int, deadline: float, iterations: int
) -> Iterator[tuple[float, Schedule]]:
    """Cheapest first, and then from searches with more and more room for rounding."""
    for _ in range(3):
        found = mcts.search(world, iterations, seed, deadline=deadline)
        distinct = {
            tuple(step.structure() for step in position.steps): (cost, position)
            for cost, position in sorted(found.finished, key=lambda pair: -pair[0])
        }
        for cost, position in sorted(distinct.values(), key=_cost)[:10]:
            yield cost, _lowered(world.schedule(position), position.loss)
        world = replace(world, headroom=2 * world.headroom, drift=2.5 * world.drift)


def _known(
    blank: Entry, lower: list[Entry], model: CostModel, precision: str
) -> list[tuple[float, Schedule]]:
    """A lower rung's schedule serves too, as do the built-in ones from far longer searches."""
    schedules = {
        entry.schedule: None
        for entry in (*lower, *builtin.entries())
        if entry.schedule
        and (entry.schedule.function, entry.schedule.precision) == (_FUNCTION, precision)
        and entry.key.tol == blank.key.tol
        and entry.fingerprint <= blank.fingerprint
    }
    return sorted(((model.cost(_FUNCTION, s.steps, None, True), s) for s in schedules), key=_cost)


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
    iterations: int = _ITERATIONS,
) -> list[Entry]:
    """An entry for each rung. The key's `tol` holds the quality."""
    trials = _trials(like)
    entries: list[Entry] = []
    model = replace(model, prices={k: v for k, v in model.prices.items() if k != "coarse"})
    for number, (gain, entry) in enumerate(zip(RUNGS, blank_rungs(blank), strict=True)):
        world = _world(model, precision, blank.key.tol, gain)
        now = time.monotonic()
        share = (deadline - now) / (len(RUNGS) - number)
        searched = _candidates(world, seed, now + share, iterations)
        for cost, found in heapq.merge(
            _known(entry, entries, model, precision), searched, key=_cost
        ):
            schedule = replace(found, precision=precision, kernels=kernels)
            if _is_sound(schedule, trials, world.target):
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
    if orthogonalize.may_be_coarse(
        min(sample.shape[-2:]), sample.is_complex()
    ) and prices.bfloat16_pays(sample.device):
        options["bfloat16"] = prices.measure(sample, torch.bfloat16)

    def quick_cost(precision: str) -> float:
        return mcts.search(_world(options[precision][0], precision, blank.key.tol, 1.0), 0).cost

    precision = min(options, key=quick_cost)
    return ladder(blank, sample, *options[precision], precision, seed, deadline)
