"""Monte-Carlo tree search with one parameter a level. It knows nothing of matrices.

The method and its settings are those of Kim, Dwaraknath, Geng and Pilanci, arXiv 2507.03833.
"""

import math
import random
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
        """Those that can be played from this state."""

    def apply(self, state: S, action: Any, values: Sequence[float]) -> S | None:
        """The next state, or None where the move breaks down."""

    def is_done(self, state: S) -> bool: ...

    def rollouts(self, state: S) -> Sequence[Callable[[S], S | None]]:
        """Policies that play from this state to a finished one. Every state has the same ones."""

    def cost(self, state: S) -> float:
        """Of the whole path. For an unfinished state, a lower bound on any completion."""

    @property
    def step_cost(self) -> float:
        """That of a typical step, which gives exploration its scale."""


# A continuous parameter's node may have _WIDENING * visits ** _WIDENING_EXPONENT children.
_WIDENING, _WIDENING_EXPONENT = 2.0, 0.3
# So many of them are drawn anywhere. The later ones lie near the best.
_RANDOM_CHILDREN = 5
# With this chance, a later one is drawn anywhere too.
_RESTART_CHANCE = 0.05
# The weight of exploration in the upper confidence bound, in the cost of a step.
_EXPLORATION = 5.0
# A continuous parameter with this many children, all of them dead ends, is given up.
_MOST_DEAD_ENDS = 12

Move = tuple[Choice, tuple[float, ...]]


@dataclass
class Found(Generic[S]):
    """Every finished state seen, with its cost, and the best of them."""

    finished: list[tuple[float, S]] = field(default_factory=list)
    cost: float = math.inf
    best: S | None = None


@dataclass
class _Node(Generic[S]):
    """With no action yet, its children choose one. With one, they choose its next parameter.

    A `closed` node has nothing left to try, and no path below it can cost less than `floor`.
    """

    state: S
    action: Choice | None = None
    values: tuple[float, ...] = ()
    choice: float = 0.0
    children: list["_Node[S]"] = field(default_factory=list)
    visits: int = 0
    value: float = -math.inf
    closed: bool = False
    floor: float = 0.0


def search(domain: Domain[S], iterations: int, seed: int = 0) -> Found[S]:
    """The result is never worse than the best rollout from the start."""
    return Search(domain, seed).run(iterations)


def central_values(
    action: Choice, chosen: Sequence[float], rng: random.Random
) -> tuple[float, ...]:
    """The chosen values, then a centre or a random option for each parameter left."""
    rest = action.parameters()[len(chosen) :]
    return (*chosen, *(rng.randrange(options) if options else CENTRE for options in rest))


class Search(Generic[S]):
    """`hint` is a path that served a similar problem, and is tried first."""

    def __init__(self, domain: Domain[S], seed: int = 0, hint: Sequence[Move] = ()) -> None:
        self.domain, self.rng = domain, random.Random(seed)
        self.found: Found[S] = Found()
        self._root = root = _Node(domain.start())
        for rollout in domain.rollouts(root.state):
            self._score(rollout(root.state))
        if hint:
            self._replay(hint)

    def run(self, iterations: int, is_late: Callable[[], bool] = lambda: False) -> Found[S]:
        for _ in range(iterations):
            if self._root.closed or is_late():
                break
            self._iterate(self._root)
        return self.found

    def _score(self, state: S | None) -> float:
        if state is None:
            return -math.inf
        cost = self.domain.cost(state)
        self.found.finished.append((cost, state))
        if cost < self.found.cost:
            self.found.cost, self.found.best = cost, state
        return -cost

    def _iterate(self, root: _Node[S]) -> None:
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

    def _replay(self, moves: Sequence[Move]) -> None:
        state: S | None = self._root.state
        for action, values in moves:
            if state is None or self.domain.is_done(state):
                break
            if action not in self.domain.actions(state):
                return
            state = self.domain.apply(state, action, values)
        self._simulate(state)

    def _options(self, node: _Node[S]) -> int:
        if node.action is None:
            return len(self.domain.actions(node.state)) or -1
        return node.action.parameters()[len(node.values)]

    def _expandable(self, node: _Node[S]) -> bool:
        options = self._options(node)
        allowed = _WIDENING * node.visits**_WIDENING_EXPONENT if options == CONTINUOUS else options
        return len(node.children) < allowed

    def _select(self, node: _Node[S], children: list[_Node[S]]) -> _Node[S]:
        # A child that has never finished counts as twice as dear as the worst that has.
        unfinished = 2 * min((c.value for c in children if c.value > -math.inf), default=0.0)
        weight = _EXPLORATION * self.domain.step_cost * math.sqrt(math.log(max(node.visits, 1)) + 1)
        return max(children, key=lambda c: max(c.value, unfinished) + weight / math.sqrt(c.visits))

    def _next_value(self, node: _Node[S]) -> float:
        if options := self._options(node):
            tried = {child.choice for child in node.children}
            return self.rng.choice([option for option in range(options) if option not in tried])
        if not node.children:
            return CENTRE
        if len(node.children) <= _RANDOM_CHILDREN or self.rng.random() < _RESTART_CHANCE:
            return self.rng.random()
        best = max(node.children, key=lambda child: child.value).choice
        reach = 0.5 / math.log(2 + node.visits)
        return self.rng.uniform(max(0.0, best - reach), min(1.0, best + reach))

    def _expand(self, node: _Node[S]) -> tuple[_Node[S], float]:
        """Add a child, and below it one path of central values down to the next state."""
        choice = self._next_value(node)
        if node.action is None:
            action, chosen = self.domain.actions(node.state)[int(choice)], node.values
        else:
            action, chosen = node.action, (*node.values, choice)
        values = central_values(action, chosen, self.rng)
        state = self.domain.apply(node.state, action, values)
        value = self._simulate(state)

        child = _Node(node.state if state is None else state)
        child.closed = state is None or self.domain.is_done(state)
        child.floor = 0.0 if state is None else self.domain.cost(state)
        for depth in reversed(range(len(chosen), len(values))):
            child.choice, child.visits, child.value = values[depth], 1, value
            child = _Node(node.state, action, values[:depth], children=[child])
        child.choice = choice
        node.children.append(child)
        return child, value

    def _simulate(self, state: S | None) -> float:
        if state is not None and not self.domain.is_done(state):
            rollouts = self.domain.rollouts(state)
            hopeless = not rollouts or self.domain.cost(state) >= self.found.cost
            state = None if hopeless else self.rng.choice(rollouts)(state)
        return self._score(state)
