"""Steps recorded as a straight-line program: what the executor runs and the cost model counts."""

import functools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

INPUT = 0
IDENTITY = -1
_FUSABLE = ("sum", "product", "symmetric", "coarse", "gram")
# What a kernel needs besides its operands and its result, in matrices.
_WORKSPACE = {"spd_inverse": 1.5, "inverse": 1.0, "product": 1.0}
_ASYMMETRIC = ("product", "inverse")

Value = tuple[float, int]
"""A multiple of a register. The factor is carried beside it, so that scaling costs no pass."""


# Not frozen, since a search makes thousands of them and freezing doubles that time.
@dataclass
class Instruction:
    """target = scale * kind(operands) + sum of weight * register + shift * I

    `settings` are the numbers that a fold or a solve needs.
    """

    target: int
    kind: str
    operands: tuple[int, ...] = ()
    scale: float = 1.0
    terms: tuple[Value, ...] = ()
    shift: float = 0.0
    last_reads: frozenset[int] = frozenset()
    settings: tuple[float, ...] = ()

    @property
    def reads(self) -> list[int]:
        return [*self.operands, *[register for _, register in self.terms]]

    @property
    def reusable(self) -> int | None:
        """A register whose buffer can take the result in place."""
        free = self.last_reads.difference(self.operands)
        return next((register for _, register in self.terms if register in free), None)


@dataclass(frozen=True)
class Program:
    instructions: tuple[Instruction, ...]
    outputs: tuple[Value, ...]

    def counts(self) -> Counter[str]:
        """How often each kernel runs. A `pass` is one elementwise sweep over a matrix."""
        counts = Counter(i.kind for i in self.instructions if i.kind != "sum")
        for i in self.instructions:
            counts["pass"] += len(i.terms) - (i.kind != "sum" and i.reusable is not None)
        return counts

    def peak_buffers(self) -> float:
        """The most matrices alive at once, the input and the kernels' workspaces among them."""
        alive = peak = 1.0
        for i in self.instructions:
            in_place = i.reusable is not None or (i.kind == "spd_inverse" and bool(i.last_reads))
            workspace = (
                len(set(i.operands)) / 2 if i.kind == "coarse" else _WORKSPACE.get(i.kind, 0)
            )
            peak = max(peak, alive + (not in_place) + workspace)
            alive += 1 - len(i.last_reads)
        return peak

    @functools.cached_property
    def is_symmetric(self) -> bool:
        """Whether only kernels that mirror a triangle take part."""
        return not any(instruction.kind in _ASYMMETRIC for instruction in self.instructions)


class Recorder:
    """The algebra that writes a program."""

    def __init__(self) -> None:
        self._instructions: list[Instruction] = []
        self._known: dict[tuple[str, tuple[int, ...]], int] = {}

    def take_gram_as_given(self) -> None:
        """The input's Gram matrix and its square come with the input, as registers 1 and 2."""
        for key in [("gram", (INPUT,)), ("symmetric", (1, 1))]:
            _, self._known[key] = self.another_input()

    def another_input(self) -> Value:
        return 1.0, self._append("given")

    def combine(self, terms: Sequence[tuple[float, Value]], shift: float = 0.0) -> Value:
        weights: dict[int, float] = {IDENTITY: shift}
        for weight, (scale, register) in terms:
            weights[register] = weights.get(register, 0.0) + weight * scale
        shift = weights.pop(IDENTITY)
        kept = tuple((weight, register) for register, weight in weights.items() if weight)
        if not kept:
            return shift, IDENTITY
        if len(kept) == 1 and not shift:
            return kept[0]
        return 1.0, self._append("sum", terms=kept, shift=shift)

    def product(self, left: Value, right: Value) -> Value:
        return self._multiply("product", left, right)

    def symmetric(self, left: Value, right: Value, *, coarse: bool = False) -> Value:
        return self._multiply("coarse" if coarse else "symmetric", left, right)

    def gram(self, rectangle: Value) -> Value:
        return rectangle[0] ** 2, self._record("gram", rectangle[1])

    def apply(self, rectangle: Value, square: Value) -> Value:
        return self._multiply("apply", rectangle, square)

    def inverse(self, value: Value) -> Value:
        return self._invert("inverse", value)

    def spd_inverse(self, value: Value) -> Value:
        return self._invert("spd_inverse", value)

    def fold(self, value: Value, parity: int) -> Value:
        """The value plus `parity` times its adjoint. Only derivatives need it."""
        return value[0], self._append("fold", operands=(value[1],), settings=(parity,))

    def solve(self, X: Value, Z: Value, rhs: Value, *settings: float) -> Value:
        """What `sylvester.solve` makes of these. Only derivatives need it."""
        assert X[0] * Z[0] == 1
        return rhs[0], self._append("solve", operands=(X[1], Z[1], rhs[1]), settings=settings)

    def _invert(self, kind: str, value: Value) -> Value:
        scale, register = value
        return 1 / scale, IDENTITY if register == IDENTITY else self._record(kind, register)

    def _multiply(self, kind: str, left: Value, right: Value) -> Value:
        scale = left[0] * right[0]
        if IDENTITY in (left[1], right[1]):
            return scale, max(left[1], right[1])
        return scale, self._record(kind, left[1], right[1])

    def _record(self, kind: str, *operands: int) -> int:
        if (kind, operands) not in self._known:
            self._known[kind, operands] = self._append(kind, operands=operands)
        return self._known[kind, operands]

    def _append(self, kind: str, **fields: Any) -> int:
        target = len(self._instructions) + 1
        self._instructions.append(Instruction(target, kind, **fields))
        return target

    def finish(self, outputs: Sequence[Value], preserved: Sequence[Value] = ()) -> Program:
        """Drop what the outputs do not need, and fuse each sum into the product it follows.

        The memory of the `preserved` values is never reused. This uses the recorder up.
        """
        kept = {register for _, register in (*outputs, *preserved)}
        uses = Counter(kept)
        needed = []
        for instruction in reversed(self._instructions):
            if uses[instruction.target]:
                uses.update(instruction.reads)
                needed.append(instruction)
        fused: dict[int, Instruction] = {}
        for instruction in reversed(needed):
            fused[instruction.target] = _fuse(instruction, fused, uses)
        seen = set(kept)
        for instruction in reversed(fused.values()):
            instruction.last_reads = frozenset(instruction.reads) - seen
            seen |= instruction.last_reads
        return Program(tuple(fused.values()), tuple(outputs))


def _fuse(
    instruction: Instruction, earlier: dict[int, Instruction], uses: Counter[int]
) -> Instruction:
    """Absorb the latest term that nothing else reads, taking it out of `earlier`."""
    if instruction.kind != "sum":
        return instruction
    private = [
        (register, weight)
        for weight, register in instruction.terms
        if uses[register] == 1 and register in earlier and earlier[register].kind in _FUSABLE
    ]
    if not private:
        return instruction
    register, weight = max(private)
    inner = earlier.pop(register)
    weights = {other: value for value, other in instruction.terms if other != register}
    for value, other in inner.terms:
        weights[other] = weights.get(other, 0.0) + weight * value
    terms = tuple((value, other) for other, value in weights.items() if value)
    scale, shift = weight * inner.scale, instruction.shift + weight * inner.shift
    return Instruction(instruction.target, inner.kind, inner.operands, scale, terms, shift)
