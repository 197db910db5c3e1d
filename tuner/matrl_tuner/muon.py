"""Tuning for `orthogonalize`: one schedule for each rung of gain, for any spectrum at all.

matrl_schedules/runners/orthogonalize.py defines the gain and its rungs.
"""

import heapq
import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from matrl_schedules import functions
from matrl_schedules.backends.executor import short_side
from matrl_schedules.backends.hermitian import frobenius
from matrl_schedules.backends.kernels import Kernels
from matrl_schedules.runners import bounded, orthogonalize
from matrl_schedules.runners.orthogonalize import REACH, RUNGS
from matrl_schedules.schedule import Schedule
from matrl_schedules.stable import Quintic, StableSchedule
from matrl_schedules.steps import Polynomial
from matrl_schedules.storage import builtin
from matrl_schedules.storage.entry import Entry, Envelope
from matrl_tuner.costs import prices
from matrl_tuner.costs.cost_model import CostModel
from matrl_tuner.costs.price_list import PriceList
from matrl_tuner.costs.timing import Clock
from matrl_tuner.job import Effort
from matrl_tuner.search import mcts, quintics
from matrl_tuner.search.actions import FinishAction, PolynomialAction, RationalAction
from matrl_tuner.search.environment import Action, Environment
from matrl_tuner.search.rollouts import Repeat
from matrl_tuner.search.spectrum import spanning

_FUNCTION = functions.lookup("orthogonalize")
_ITERATIONS = 600
# A rung gets up to this many searches, and each offers this many schedules.
_SEARCHES, _OFFERED = 3, 10
# If none is sound, the next search has these factors more room for rounding.
_MORE_HEADROOM, _MORE_DRIFT = 2, 2.5
# A schedule aims no singular value above this.
_TOP = 1.135
# Rounding may add this much, which stays near the norm that the check expects.
_ROUNDING = 0.03
# At quality 1, the lifted singular values may lie this far from their centre.
_BAND = 0.18
# From this gain on, spectra are flat. torch's steps do best there, so the band is narrower.
_FLAT_GAIN, _FLAT_BAND = 3, 0.14
# The interval that the steps must serve ends a little above 1, for the rounding of the scaling.
_HIGHEST_VALUE = 1.01
# It begins no higher than this, whatever the gain.
_HIGHEST_LOW_END = 0.5
# Rounding shows at this size and aspect as it does at any larger.
_TRIAL_SIZE, _TRIAL_ASPECT = 128, 4
# Each spectrum is tried with this many weightings of its columns.
_WEIGHTINGS = 12
# Beyond this quality, a rational step's nearest pole would lie within float32's rounding of zero.
_RATIONAL_UP_TO = 4
# A bounded step is fitted to this ratio of squares. Its dip is still far above bfloat16's rounding.
_BOUNDED_RATIO = 1000.0
# Its reach is extended by this factor at a time.
_FURTHER = 1.05
_cost = operator.itemgetter(0)


class _Arithmetic(NamedTuple):
    """What a precision allows. `Environment` explains `headroom` and `drift`."""

    degrees: tuple[int, ...]
    headroom: float
    drift: float


# Degree 8 cancels too much for bfloat16, and diverges on real momenta.
_ARITHMETIC = {
    "bfloat16": _Arithmetic((1, 2, 4), headroom=0.01, drift=0.006),
    "mixed": _Arithmetic((1, 2, 4), headroom=0.01, drift=0.00005),
    "native": _Arithmetic((1, 2, 4, 8), headroom=0.002, drift=0.00005),
}


def _band(quality: float, gain: float) -> float:
    return (_FLAT_BAND if gain >= _FLAT_GAIN else _BAND) / max(quality, 1.0)


def _lowered(schedule: Schedule, error: float) -> Schedule:
    """Scale a band that would reach too near the limit on the norm."""
    factor = min(1.0, _TOP / (1 + error))
    *earlier, last = schedule.steps
    if isinstance(last, Polynomial):
        last = replace(last, coefficients=tuple(factor * c for c in last.coefficients))
    return replace(schedule, steps=(*earlier, last))


def _environment(model: CostModel, precision: str, quality: float, gain: float) -> Environment:
    degrees, headroom, drift = _ARITHMETIC[precision]
    moves: list[Action] = [PolynomialAction(d, again) for d in degrees for again in (False, True)]
    moves.append(FinishAction(degrees[-1]))
    policies = [Repeat(d, degrees[-1], again) for d in degrees for again in (True, False)]
    if precision != "bfloat16" and quality <= _RATIONAL_UP_TO:
        moves.append(RationalAction())
        policies += [Repeat(0, degrees[-1], restarts=False, poles=poles) for poles in (1, 2, 3)]
    return Environment(
        _FUNCTION,
        spanning(Envelope(min(_HIGHEST_LOW_END, REACH * gain / quality), _HIGHEST_VALUE)),
        _band(quality, gain),
        model,
        moves,
        policies,
        headroom=headroom,
        drift=drift,
    )


def _trials(like: Tensor) -> Tensor:
    """Inputs that stress rounding: graded columns, low rank, decays, and last, two flat."""
    n = min(*like.shape[-2:], _TRIAL_SIZE)
    rows = min(max(like.shape[-2:]), _TRIAL_ASPECT * n)
    generator = torch.Generator().manual_seed(0)
    left, right = (
        torch.linalg.qr(
            torch.randn(size, n, generator=generator, dtype=torch.float32, device="cpu")
        ).Q
        for size in (rows, n)
    )
    index = torch.arange(1, n + 1, dtype=left.dtype, device="cpu")
    low_rank = [(index == 1) + 1e-6, (index <= 4) + 1e-4]
    decaying, flat = [index**-2.0, index**-1.0], [index**-0.3, 1.5 - index / n]

    def graded(spectra: list[Tensor]) -> Tensor:
        return left * torch.stack(spectra)[:, None].to(left)

    # Real momenta have a few heavy columns. The rounding of their Gram entries does not average
    # out, and leaves negative eigenvalues, which steps in Gram form blow up.
    spectra = [index**-3.0, *decaying] * _WEIGHTINGS
    uneven = torch.randn(len(spectra), n, n, generator=generator, dtype=left.dtype, device="cpu")
    weights = (
        index ** -torch.linspace(0, 1.5, len(spectra), dtype=left.dtype, device="cpu")[:, None]
    )
    heavy = graded(spectra) @ (uneven * weights[:, None])
    rotated = graded([*low_rank, *decaying, *flat]) @ right.mT
    return torch.cat([heavy, graded([decaying[-1], flat[0]]), rotated]).to(like)


def _is_sound(schedule: Schedule, trials: Tensor, band: float) -> bool:
    """No singular value overshoots, and those of the flat trials all reach the band."""
    X = orthogonalize.compute(schedule, orthogonalize.scale(trials, frobenius(trials), schedule))
    side = short_side(X.to(trials.dtype).cpu())
    if not frobenius(side).max() <= _TOP * side.shape[-2] ** 0.5 + 1:
        return False
    values = torch.linalg.eigvalsh(side @ side.mH).clamp(min=0).sqrt()
    bottom = min(1 + band, _TOP) * (1 - band) / (1 + band)
    return bool(values.max() <= _TOP + _ROUNDING and values[-2:].min() >= bottom)


def _candidates(
    env: Environment, seed: int, iterations: int, is_late: Callable[[], bool]
) -> Iterator[tuple[float, Schedule]]:
    """Cheapest first, and then from searches with more and more room for rounding."""
    for _ in range(_SEARCHES):
        found = mcts.Search(env, seed).run(iterations, is_late)
        distinct = {
            tuple(step.structure() for step in position.steps): (cost, position)
            for cost, position in sorted(found.finished, key=lambda pair: -pair[0])
        }
        for cost, position in sorted(distinct.values(), key=_cost)[:_OFFERED]:
            yield cost, _lowered(env.schedule(position), position.loss)
        env = replace(env, headroom=_MORE_HEADROOM * env.headroom, drift=_MORE_DRIFT * env.drift)


def _known(
    quality: float, lower: list[Schedule], model: CostModel, precision: str
) -> list[tuple[float, Schedule]]:
    """A lower rung's schedule serves too, as do the built-in ones from far longer searches."""
    schedules = list(lower)
    for entry in builtin.entries(_FUNCTION.name):
        if (entry.key.quality, entry.schedules[0].precision) == (quality, precision):
            schedules += entry.ladder[: len(lower) + 1]
    costs = {each: model.cost(_FUNCTION, each.steps, None, done=True) for each in schedules}
    return sorted(((cost, schedule) for schedule, cost in costs.items()), key=_cost)


def ladder(
    untuned: Entry,
    like: Tensor,
    model: CostModel,
    kernels: Kernels,
    precision: str,
    effort: Effort,
    clock: Clock,
    iterations: int = _ITERATIONS,
) -> Entry:
    """It ends below the first rung for which no sound schedule is found."""
    trials, quality, deadline = _trials(like), untuned.key.quality, clock.now() + effort.seconds
    model = replace(model, prices={k: v for k, v in model.prices.items() if k != "coarse"})
    rungs: list[Schedule] = []
    for gain in RUNGS:
        env, now = _environment(model, precision, quality, gain), clock.now()
        end = now + (deadline - now) / (len(RUNGS) - len(rungs))
        searched = _candidates(env, effort.seed, iterations, lambda end=end: clock.now() > end)  # type: ignore[misc]
        offered = heapq.merge(_known(quality, rungs, model, precision), searched, key=_cost)
        schedules = (replace(each, precision=precision, kernels=kernels) for _, each in offered)
        found = next((each for each in schedules if _is_sound_anywhere(each, trials, env)), None)
        if found is None:
            break
        rungs.append(found)
    if not rungs:
        return untuned.direct_because("unservable")
    envelope = _environment(model, precision, quality, RUNGS[0]).spectrum.envelope
    entry = replace(untuned.direct_because("predicted"), envelope=envelope)
    return replace(entry, direct=False, schedule=rungs[0], rungs=tuple(rungs[1:]))


def _is_sound_anywhere(schedule: Schedule, trials: Tensor, env: Environment) -> bool:
    # It may later run without the native kernels, where bfloat16 rounds the sums too.
    on_torch = replace(schedule, kernels=replace(schedule.kernels, tiled=False))
    return all(_is_sound(each, trials, env.target) for each in {schedule, on_torch})


def bounded_entry(untuned: Entry) -> Entry:
    """For an accelerator, where a step costs its launches: the fewest that reach the band.

    The last step seldom needs its whole gain, so the rest goes to lifting lower singular values.
    """
    quality = untuned.key.quality
    low, band = REACH / quality, min(_band(quality, RUNGS[0]), _TOP - 1)
    steps = _bounded_steps(low, band)
    while len(further := _bounded_steps(low / _FURTHER, band)) == len(steps):
        low, steps = low / _FURTHER, further
    entry = replace(untuned.direct_because("predicted"), envelope=Envelope(low, 1.0))
    return replace(entry, direct=False, schedule=StableSchedule(_FUNCTION, polar=steps))


def _bounded_steps(low: float, band: float) -> tuple[Quintic, ...]:
    """Each is fitted up to the highest value that the last one's rounding could leave."""
    steps, high = [], bounded.HIGHEST_INPUT
    while True:
        step, (bottom, top) = quintics.fitted((low**2, high**2), 2, _BOUNDED_RATIO)
        steps.append(step)
        if max(1 - math.sqrt(bottom), math.sqrt(top) - 1) <= band:
            return tuple(steps)
        low, high = math.sqrt(bottom), bounded.highest_after(step, high)


def _coarse(model: CostModel, *kinds: str) -> CostModel:
    share = model.price("coarse") / model.price("symmetric")
    products = {kind: share * model.price(kind) for kind in kinds}
    return replace(model, prices={**model.prices, **products})


def tune(untuned: Entry, sample: Tensor, price_list: PriceList, effort: Effort) -> Entry:
    """Chooses the precision by the listed prices, then searches every rung in it."""
    if not sample.is_cpu:
        return bounded_entry(untuned)
    effort.progress("searching")
    model, kernels = price_list.on_torch(sample)
    options = {"native": (model, kernels)}
    if orthogonalize.may_be_coarse(min(sample.shape[-2:]), is_complex=sample.is_complex()):
        if orthogonalize.is_native(sample, Schedule(_FUNCTION, (), None, "bfloat16", kernels)):
            if "coarse" in model.prices:
                options["bfloat16"] = _coarse(model, "gram", "symmetric", "apply"), kernels
            if "coarse" in model.prices and max(sample.shape[-2:]) >= orthogonalize.MIXED_FROM:
                options["mixed"] = _coarse(model, "gram"), kernels
        elif prices.bfloat16_pays(sample.device, price_list.clock):
            options["bfloat16"] = price_list.on_torch(sample.bfloat16())

    def quick_cost(precision: str) -> float:
        return mcts.search(
            _environment(options[precision][0], precision, untuned.key.quality, 1.0), 0
        ).cost

    precision = min(options, key=quick_cost)
    return ladder(untuned, sample, *options[precision], precision, effort, price_list.clock)
