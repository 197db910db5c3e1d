"""The search for a logarithm or a real power: the cheapest polynomial that is close enough."""

import math
from dataclasses import replace

import numpy as np
import torch

from matrl_schedules.checks.series import fitted
from matrl_schedules.steps import FunctionPolynomial
from matrl_schedules.steps.algebra import SPECTRA
from matrl_schedules.steps.interval import MAX_SERIES_CONDITION
from matrl_tuner.search.actions import FINAL_DEGREES
from matrl_tuner.search.environment import Environment, Position


def one_polynomial(env: Environment, position: Position, *, lean: bool) -> Position | None:
    """A rollout. Errors count against the rms of the function's values, as in the promise."""
    (f,), low, high = env.function.scalars, position.low, position.high
    if high > MAX_SERIES_CONDITION * low:
        return None
    with np.errstate(all="ignore"):
        true = f.value(torch.from_numpy(position.points)).numpy()
        size = np.sqrt(np.mean(true[-position.weighted :] ** 2))
        whole = list(map(float, fitted(f, low, high, FINAL_DEGREES[-1]).coef))
        for degree in FINAL_DEGREES:
            step = FunctionPolynomial(low, high, tuple(whole[: degree + 1]), lean=lean)
            state = step.advance(SPECTRA, env.function, position.state)
            loss = float(np.abs(state.x - true).max() / size)
            # Rounding goes by the largest value, however small the others are.
            noise = env.caution * env.epsilon * math.sqrt(2 + degree) * np.abs(true).max() / size
            after = replace(position, state=state, loss=loss, noise=float(noise), steps=(step,))
            if env.is_done(after):
                return after
    return None
