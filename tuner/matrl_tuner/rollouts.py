"""Policies that repeat one interval-optimal step until a single polynomial can finish."""

from dataclasses import dataclass

from matrl_schedules.steps import Square
from matrl_tuner import actions
from matrl_tuner.environment import Environment, Position, Rollout

_MAX_ROUNDS = 24


@dataclass(frozen=True)
class Repeat:
    """`degree` 0 stands for a rational step with one pole."""

    degree: int
    final_degree: int
    restarts: bool = True

    def __call__(self, world: Environment, position: Position) -> Position | None:
        current: Position | None = position
        if world.must_square(position):
            current = world.advance(position, Square())
        for _ in range(_MAX_ROUNDS):
            if current is None or world.is_done(current):
                return current
            if ending := actions.finish(world, current, self.final_degree):
                return ending
            if not actions.can_multiply(world, current):
                return None
            after = self._step(world, current)
            if after is None and not self.restarts:
                # The Gram form has gone as far as it safely can.
                after = (fresh := actions.restarted(world, current)) and self._step(world, fresh)
            current = actions.restarted(world, after) if self.restarts else after
        return None

    def _step(self, world: Environment, position: Position) -> Position | None:
        if self.degree:
            return actions.polynomial_step(world, position, self.degree)
        return actions.rational_step(world, position, 1)


def interval_rollouts(gram_form: bool) -> list[Rollout]:
    recipes = [(2, 6), (4, 12), (8, 20), (4, 64), (0, 12)]
    return [
        Repeat(degree, final_degree, restarts)
        for degree, final_degree in recipes
        for restarts in ((True, False) if gram_form else (True,))
    ]
