"""The algebra as a recorder. The native kernels run its program with one member in each lane."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from matrl_schedules.backends import native, native_general
from matrl_schedules.general.algebra import Number, State, paired
from matrl_schedules.general.algorithms import Task, evaluate


def run(task: Task, inputs: Tensor) -> tuple[Tensor, list[int]]:
    """As `on_torch.run`. The arithmetic is in double precision, whatever the dtype."""
    return native_general.run_in_lanes(_program(task), inputs, task.most_error)


@functools.lru_cache(maxsize=256)
def _program(task: Task) -> Any:
    recorder = _Recorder(1 + task.order)
    return recorder.compiled(*evaluate(recorder, task, *recorder.inputs))


def _operator(name: str, *, reflected: bool = False) -> Callable[["_Value", Number], "_Value"]:
    return lambda x, y: x.recorder.number(name, *((y, x) if reflected else (x, y)))


@dataclass(eq=False)
class _Value:
    """A matrix or a number, which is needed from line `first` to line `last`."""

    recorder: "_Recorder"
    is_matrix: bool
    first: int
    last: int

    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = _operator("multiply")
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", reflected=True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", reflected=True)


class _Recorder:
    """Its lines are those of LaneProgram, in native/general.h. A line's number is an int."""

    def __init__(self, input_count: int) -> None:
        self._lines: list[tuple[str, list[_Value | int]]] = []
        self._constants: dict[float, _Value] = {}
        self.inputs = [_Value(self, is_matrix=True, first=-1, last=-1) for _ in range(input_count)]

    def _value(self, x: Number) -> _Value:
        if isinstance(x, _Value):
            return x
        return self._constants.setdefault(float(x), _Value(self, is_matrix=False, first=-1, last=0))

    def _write(self, name: str, *operands: Any) -> None:
        values = list(map(self._value, operands))
        for value in values:
            value.last = len(self._lines)
        self._lines.append((name, [*values]))

    def _new(self, name: str, *operands: Any, is_matrix: bool) -> _Value:
        value = _Value(self, is_matrix, len(self._lines), len(self._lines))
        self._write(name, value, *operands)
        return value

    def number(self, name: str, *operands: Any) -> _Value:
        return self._new(name, *operands, is_matrix=False)

    def product(self, left: _Value, right: _Value, plus: _Value | None = None) -> _Value:
        return self._new("product", left, right, *[plus] * (plus is not None), is_matrix=True)

    def inverse(self, X: _Value) -> _Value:
        return self._new("inverse", X, is_matrix=True)

    def sum(self, *terms: tuple[Number, _Value], shift: Number = 0.0) -> _Value:
        return self._new("sum", shift, *(part for term in terms for part in term), is_matrix=True)

    def turned(self, X: _Value, angle: float) -> _Value:
        return self._new("turn", X, math.cos(angle), math.sin(angle), is_matrix=True)

    def norm(self, X: _Value) -> _Value:
        return self.number("norm", X)

    def larger(self, x: Number, y: Number) -> _Value:
        return self.number("larger", x, y)

    def less(self, x: Number, y: Number) -> _Value:
        return self.number("less", x, y)

    def root(self, x: Number) -> _Value:
        return self.number("root", x)

    def octave(self, x: Number) -> _Value:
        return self.number("octave", x)

    def loop(
        self, is_open: Callable[[State], Number], step: Callable[[State], State], state: State
    ) -> State:
        def copied(x: Number) -> _Value:
            return self.sum((1.0, x)) if self._value(x).is_matrix else self.number("add", x, 0.0)

        def assign(old: _Value, new: Number) -> None:
            self._write("set matrix" if old.is_matrix else "set number", old, is_going, new)

        state, start = paired(copied, state), len(self._lines)
        self._write("jump unless", is_going := is_open(state))
        leaving = self._lines[-1][1]
        paired(assign, state, step(state))
        self._write("jump unless", 0.0)
        self._lines[-1][1].append(start)
        leaving.append(len(self._lines))
        # Whatever the loop takes from before it is needed again in its next turn.
        for _, operands in self._lines[start:]:
            for value in operands:
                if isinstance(value, _Value) and value.first < start:
                    value.last = len(self._lines) - 1
        return state

    def compiled(self, X: _Value, doubt: _Value) -> Any:
        """A register is used again once its value is done with, so that they all stay in cache."""
        for value in (X, doubt, *self._constants.values()):
            value.last = len(self._lines)
        holders = {True: list(self.inputs), False: list(self._constants.values())}
        places = {value: place for own in holders.values() for place, value in enumerate(own)}

        def place_of(value: _Value | int) -> int:
            if isinstance(value, int):
                return value
            if value not in places:
                own = holders[value.is_matrix]
                free = (place for place, holder in enumerate(own) if holder.last < value.first)
                places[value] = place = next(free, len(own))
                own[place : place + 1] = [value]
            return places[value]

        lines = [(name, list(map(place_of, operands))) for name, operands in self._lines]
        given = len(self.inputs), list(self._constants), lines
        return native.module.LaneProgram(*given, places[X], places[doubt])
