"""Policies that repeat one interval-optimal step until a single step can finish."""

from dataclasses import dataclass, replace

from matrl_schedules.steps import Square
from matrl_tuner.search import actions
from matrl_tuner.search.environment import Environment, Position, Rollout

# Enough for the slowest policy to converge from a condition of 1e16.
_MAX_ROUNDS = 24


@dataclass(frozen=True)
class Repeat:
    """Repeats a polynomial of `degree`, or if that is 0, a rational step with so many `poles`."""

    degree: int
    final_degree: int
    restarts: bool = True
    poles: int = 0

    def __call__(self, env: Environment, position: Position) -> Position | None:
        current: Position | None = position
        if env.must_square(position):
            current = env.advance(position, Square())
        for _ in range(_MAX_ROUNDS):
            if current is None or env.is_done(current):
                return current
            endings = [actions.finish(env, current, self.final_degree)]
            if self.poles and actions.can_multiply(env, current):
                endings.append(actions.finish_rationally(env, current))
            if found := [ending for ending in endings if ending]:
                return min(found, key=env.cost)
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
        return actions.rational_step(env, position, self.poles)


# From a few large steps to many cheap ones, so that some policy suits any prices.
_POLICIES = [
    Repeat(0, 8, poles=2),
    Repeat(0, 12, poles=1),
    Repeat(0, 4, poles=3),
    Repeat(4, 12),
    Repeat(2, 6),
    Repeat(8, 20),
    Repeat(4, 64),
]


def interval_rollouts(*, gram_form: bool) -> list[Rollout]:
    options = (False, True) if gram_form else (True,)
    return [replace(policy, restarts=restarts) for policy in _POLICIES for restarts in options]
