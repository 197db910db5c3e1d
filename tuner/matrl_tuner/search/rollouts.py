"""Policies that repeat one interval-optimal step until a single polynomial can finish."""

from dataclasses import dataclass

from matrl_schedules.steps import Square
from matrl_tuner.search import actions
from matrl_tuner.search.environment import Environment, Position, Rollout

# Enough for the slowest policy to converge from a condition of 1e16.
_MAX_ROUNDS = 24
# The degree that is repeated, and the highest that may finish. They range from many cheap steps to
# one long polynomial, so that some policy suits any prices.
_RECIPES = [(2, 6), (4, 12), (8, 20), (4, 64), (0, 12)]


@dataclass(frozen=True)
class Repeat:
    """`degree` 0 stands for a rational step with one pole."""

    degree: int
    final_degree: int
    restarts: bool = True

    def __call__(self, env: Environment, position: Position) -> Position | None:
        current: Position | None = position
        if env.must_square(position):
            current = env.advance(position, Square())
        for _ in range(_MAX_ROUNDS):
            if current is None or env.is_done(current):
                return current
            if ending := actions.finish(env, current, self.final_degree):
                return ending
            if not actions.can_multiply(env, current):
                return None
            after = self._step(env, current)
            if after is None and not self.restarts:
                # The Gram form has gone as far as it safely can.
                after = (fresh := actions.restarted(env, current)) and self._step(env, fresh)
            current = actions.restarted(env, after) if self.restarts else after
        return None

    def _step(self, env: Environment, position: Position) -> Position | None:
        if self.degree:
            return actions.polynomial_step(env, position, self.degree)
        return actions.rational_step(env, position, 1)


def interval_rollouts(*, gram_form: bool) -> list[Rollout]:
    return [
        Repeat(degree, final_degree, restarts)
        for degree, final_degree in _RECIPES
        for restarts in ((True, False) if gram_form else (True,))
    ]
