"""The algebra on torch's operations, for any device. A loop waits for it once in each step."""

import cmath
from collections.abc import Callable

import torch
from torch import Tensor

from matrl_schedules.backends import lapack, native
from matrl_schedules.backends.hermitian import diagonal, frobenius
from matrl_schedules.backends.kernels import Kernels
from matrl_schedules.general.algebra import Number, State, paired
from matrl_schedules.general.algorithms import Task, evaluate


def run(task: Task, inputs: Tensor) -> tuple[Tensor, list[int]]:
    """The results, and the members whose rounding may exceed the task's `most_error`.

    `inputs` is a stack of each matrix with its directions below it.
    """
    parts = inputs.split(task.size, 1)
    X, doubt = evaluate(_OnTorch(parts[0]), task, *parts)
    is_sound = (doubt <= task.most_error).flatten().cpu()
    return X, is_sound.logical_not().nonzero()[:, 0].tolist()


class _OnTorch:
    """Matrices are stacks, and numbers have the shape (batch, 1, 1)."""

    def __init__(self, like: Tensor) -> None:
        self._like, self._kernels = like, Kernels.usual(like.shape[-1])

    def _tensor(self, x: Number) -> Tensor:
        return x if isinstance(x, Tensor) else self._like.real.new_full((len(self._like), 1, 1), x)

    def product(self, left: Tensor, right: Tensor, plus: Tensor | None = None) -> Tensor:
        if plus is None:
            return self._kernels.product(left, right)
        return self._kernels.added(1.0, plus, 1.0, left, right)

    def inverse(self, X: Tensor) -> Tensor:
        # The transposes are in LAPACK's layout, which saves two transposing copies.
        return lapack.inverse_or_nan(X.mT).mT

    def sum(self, *terms: tuple[Number, Tensor], shift: Number = 0.0) -> Tensor:
        out = native.new_empty(self._like, self._like.shape)
        out = torch.mul(terms[0][1], terms[0][0], out=out) if terms else out.zero_()
        for weight, X in terms[1:]:
            out = (
                out.addcmul_(X, weight) if isinstance(weight, Tensor) else out.add_(X, alpha=weight)
            )
        if isinstance(shift, Tensor):
            diagonal(out).add_(shift[:, 0])
        elif shift:
            diagonal(out).add_(shift)
        return out

    def turned(self, X: Tensor, angle: float) -> Tensor:
        return X * cmath.rect(1.0, angle)

    def norm(self, X: Tensor) -> Tensor:
        return frobenius(X)[:, None, None]

    def larger(self, x: Tensor, y: Number) -> Tensor:
        return x.clamp(min=y)

    def less(self, x: Number, y: Number) -> Tensor:
        return (x < y).to(self._like.dtype.to_real())

    def root(self, x: Tensor) -> Tensor:
        return x.sqrt()

    def octave(self, x: Tensor) -> Tensor:
        return x.log2().floor_().exp2_()

    def loop(
        self, is_open: Callable[[State], Number], step: Callable[[State], State], state: State
    ) -> State:
        state = paired(self._tensor, state)
        while count := int((is_going := is_open(state) != 0).sum()):
            new = step(state)
            state = new if count == len(is_going) else paired(_chooser(is_going), new, state)
        return state


def _chooser(where: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    return lambda new, old: torch.where(where, new, old)
