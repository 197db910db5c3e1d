"""Monte-Carlo tree search with one parameter a level. It knows nothing of matrices."""

import math
import random
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, Protocol, TypeVar

S = TypeVar("S")

CONTINUOUS = 0
CENTRE = 0.5
"""A continuous parameter lies in [0, 1], with its best known value here."""


class Choice(Protocol):
    def parameters(self) -> Sequence[int]:
        """For each parameter, its number of options, or CONTINUOUS."""


class Domain(Protocol[S]):
    def start(self) -> S: ...

    def actions(self, state: S) -> Sequence[Choice]:
        """The most promising first."""

    def apply(self, state: S, action: Any, values: Sequence[float]) -> S | None:
        """The next state, or None where the move breaks down."""

    def is_done(self, state: S) -> bool: ...

    def rollouts(self, state: S) -> Sequence[Callable[[S], S | None]]:
        """Policies that play from this state to a finished one. Every state has the same ones."""

    def cost(self, state: S) -> float:
        """Of the whole path. For an unfinished state, a lower bound on any completion."""


@dataclass(frozen=True)
class Hyperparameters:
    """A continuous parameter's node may have widening_constant * visits^widening_exponent children.

    The first `random_children` are drawn anywhere, and so is a later one with
    `restart_probability`; the others lie near the best. Those four numbers are the paper's.
    `rescale_values` brings siblings' values to [0, 1], for which `exploration` is chosen. A
    `polish_share` of the iterations edit the winner instead of growing the tree.

    With `uses_priors`, actions are tried in the domain's order and widen as parameters do, and a
    rollout mostly takes a policy that has done well. That matters most in a short search.
    """

    widening_constant: float = 2.0
    widening_exponent: float = 0.3
    random_children: int = 5
    restart_probability: float = 0.05
    exploration: float = 0.6
    rescale_values: bool = True
    polish_share: float = 0.4
    uses_priors: bool = True


TUNED = Hyperparameters()
# A continuous parameter with this many children, all of them dead ends, is given up.
_MOST_DEAD_ENDS = 12
# In polishing: the chance of dropping a move, which is also that of doubling one, and how far a
# parameter may be nudged otherwise.
_DROP_CHANCE, _NUDGE = 0.1, 0.25
# Until this iteration the winner changes too often to be worth polishing.
_FIRST_POLISH = 16
# With priors, a node may have this many actions, and one more for every so many visits.
_FIRST_ACTIONS, _VISITS_AN_ACTION = 3, 2
# Each policy is this much less likely than the one that did better from the start.
_POLICY_DECAY = 0.45

Move = tuple[Choice, tuple[float, ...]]


@dataclass
class Found(Generic[S]):
    """Every finished state seen, and the best cost after each iteration."""

    finished: list[tuple[float, S]] = field(default_factory=list)
    history: list[float] = field(default_factory=list)
    cost: float = math.inf
    best: S | None = None
    moves: tuple[Move, ...] = ()

    def offer(self, cost: float, state: S, moves: tuple[Move, ...]) -> None:
        self.finished.append((cost, state))
        if cost < self.cost:
            self.cost, self.best, self.moves = cost, state, moves


@dataclass
class _Node(Generic[S]):
    """With no action yet, its children choose one. With one, they choose its next parameter.

    A `closed` node has nothing left to try, and no path below it can cost less than `floor`.
    """

    state: S
    moves: tuple[Move, ...] = ()
    action: Choice | None = None
    values: tuple[float, ...] = ()
    choice: float = 0.0
    children: list["_Node[S]"] = field(default_factory=list)
    visits: int = 0
    value: float = -math.inf
    closed: bool = False
    floor: float = 0.0


def search(
    domain: Domain[S],
    iterations: int,
    seed: int = 0,
    settings: Hyperparameters = TUNED,
    deadline: float = math.inf,
) -> Found[S]:
    """The result is never worse than the best rollout from the start."""
    return Search(domain, seed, settings).run(iterations, deadline)


def central_values(
    action: Choice, chosen: Sequence[float], rng: random.Random
) -> tuple[float, ...]:
    """The chosen values, then a centre or a random option for each parameter left."""
    rest = action.parameters()[len(chosen) :]
    return (*chosen, *(rng.randrange(options) if options else CENTRE for options in rest))


class Search(Generic[S]):
    """A tree that can be grown a little at a time. `hint` is a path that served a like problem."""

    def __init__(
        self,
        domain: Domain[S],
        seed: int = 0,
        settings: Hyperparameters = TUNED,
        hint: Sequence[Move] = (),
    ) -> None:
        self.domain, self.rng, self.settings = domain, random.Random(seed), settings
        self.found: Found[S] = Found()
        self._root = root = _Node(domain.start())
        values = [self.score(rollout(root.state), ()) for rollout in domain.rollouts(root.state)]
        ranked = sorted(range(len(values)), key=lambda policy: -values[policy])
        decay = _POLICY_DECAY if settings.uses_priors else 1.0
        self._policy_weights = [decay ** ranked.index(policy) for policy in range(len(values))]
        if hint:
            self._replay(hint)

    def run(self, iterations: int, deadline: float = math.inf) -> Found[S]:
        """Go on from where the last run stopped."""
        for _ in range(iterations):
            if time.monotonic() > deadline:
                break
            polishes = self._root.closed or self.rng.random() < self.settings.polish_share
            if polishes and self.found.moves and len(self.found.history) >= _FIRST_POLISH:
                self.polish()
            elif not self._root.closed:
                self.iterate(self._root)
            self.found.history.append(self.found.cost)
        return self.found

    def score(self, state: S | None, moves: tuple[Move, ...]) -> float:
        if state is None:
            return -math.inf
        cost = self.domain.cost(state)
        self.found.offer(cost, state, moves)
        return -cost

    def iterate(self, root: _Node[S]) -> None:
        path = [root]
        while not self._expandable(path[-1]):
            alive = [c for c in path[-1].children if not c.closed and c.floor < self.found.cost]
            if alive:
                path.append(self._select(path[-1], alive))
            elif len(path[-1].children) < (self._options(path[-1]) or _MOST_DEAD_ENDS):
                break
            else:
                path.pop().closed = True
                if not path:
                    return
        leaf, value = self._expand(path[-1])
        # Bellman backup. Values count the whole path's cost, so each is a plain maximum.
        for node in (*path, leaf):
            node.visits += 1
            node.value = max(node.value, value)

    def polish(self) -> None:
        """Replay the winner with one move changed, dropped or added."""
        moves = list(self.found.moves)
        index, edit = self.rng.randrange(len(moves)), self.rng.random()
        action, values = moves[index]
        if edit < _DROP_CHANCE:
            del moves[index]
        elif edit < 2 * _DROP_CHANCE:
            moves.insert(index, moves[index])
        elif values:
            at = self.rng.randrange(len(values))
            options = action.parameters()[at]
            value = self.rng.randrange(options) if options else self._near(values[at], _NUDGE)
            moves[index] = action, (*values[:at], value, *values[at + 1 :])
        self._replay(moves)

    def _replay(self, moves: Sequence[Move]) -> None:
        state: S | None = self._root.state
        played = 0
        for action, values in moves:
            if state is None or self.domain.is_done(state):
                break
            if action not in self.domain.actions(state):
                return
            state, played = self.domain.apply(state, action, values), played + 1
        self._simulate(state, tuple(moves[:played]))

    def _options(self, node: _Node[S]) -> int:
        if node.action is None:
            return len(self.domain.actions(node.state)) or -1
        return node.action.parameters()[len(node.values)]

    def _expandable(self, node: _Node[S]) -> bool:
        options = self._options(node)
        if node.action is None and self.settings.uses_priors:
            options = min(options, _FIRST_ACTIONS + node.visits // _VISITS_AN_ACTION)
        if options != CONTINUOUS:
            return len(node.children) < options
        allowed = self.settings.widening_constant * node.visits**self.settings.widening_exponent
        return len(node.children) < allowed

    def _select(self, node: _Node[S], children: list[_Node[S]]) -> _Node[S]:
        finite = [child.value for child in children if child.value > -math.inf] or [0.0]
        best, worst = max(finite), min(finite)
        # The range is capped, so that one very dear sibling does not make the others look alike.
        spread = min(best - worst, -best / 2) or 1.0
        log_visits = math.log(max(node.visits, 1)) + 1

        def upper_bound(child: _Node[S]) -> float:
            value = max(child.value, 2 * worst)
            if self.settings.rescale_values:
                value = max(value - best, -2 * spread) / spread
            return value + self.settings.exploration * math.sqrt(log_visits / child.visits)

        return max(children, key=upper_bound)

    def _near(self, value: float, reach: float) -> float:
        return self.rng.uniform(max(0.0, value - reach), min(1.0, value + reach))

    def _next_value(self, node: _Node[S]) -> float:
        options = self._options(node)
        if node.action is None and self.settings.uses_priors:
            return len(node.children)
        if options:
            tried = {child.choice for child in node.children}
            return self.rng.choice([option for option in range(options) if option not in tried])
        if not node.children:
            return CENTRE
        early = len(node.children) <= self.settings.random_children
        if early or self.rng.random() < self.settings.restart_probability:
            return self.rng.random()
        best = max(node.children, key=lambda child: child.value)
        return self._near(best.choice, 0.5 / math.log(2 + node.visits))

    def _expand(self, node: _Node[S]) -> tuple[_Node[S], float]:
        """Add a child, and below it one path of central values down to the next state."""
        choice = self._next_value(node)
        if node.action is None:
            action, chosen = self.domain.actions(node.state)[int(choice)], node.values
        else:
            action, chosen = node.action, (*node.values, choice)
        values = central_values(action, chosen, self.rng)
        moves = (*node.moves, (action, values))
        state = self.domain.apply(node.state, action, values)
        value = self._simulate(state, moves)

        child = _Node(node.state if state is None else state, moves)
        child.closed = state is None or self.domain.is_done(state)
        child.floor = 0.0 if state is None else self.domain.cost(state)
        for depth in reversed(range(len(chosen), len(values))):
            child.choice, child.visits, child.value = values[depth], 1, value
            child = _Node(node.state, node.moves, action, values[:depth], children=[child])
        child.choice = choice
        node.children.append(child)
        return child, value

    def _simulate(self, state: S | None, moves: tuple[Move, ...]) -> float:
        if state is not None and not self.domain.is_done(state):
            rollouts = self.domain.rollouts(state)
            hopeless = not rollouts or self.domain.cost(state) >= self.found.cost
            state = None if hopeless else self.rng.choices(rollouts, self._policy_weights)[0](state)
        return self.score(state, moves)
