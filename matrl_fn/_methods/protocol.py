"""What a method is, what it is given, and what it gives back."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from numpy.typing import NDArray
from torch import Tensor

from matrl_fn._answer import Answer, Saved
from matrl_fn._inputs import symmetry
from matrl_fn._inputs.autocast import without_autocast
from matrl_fn._inputs.dtypes import TRAITS
from matrl_fn._inputs.prepared import Prepared
from matrl_fn._inputs.request import Request
from matrl_fn._inputs.source import Hints, Source
from matrl_fn._inputs.stacks import LARGEST_NORM, SMALLEST_NORM
from matrl_schedules.backends import native
from matrl_schedules.backends.native_direct import Ordinary, plain_layout
from matrl_schedules.precision import has_double
from matrl_schedules.torch_internals import is_plain


class Kind(NamedTuple):
    """All about a call but its values. `request` holds no tensor, and `dtype` is the caller's.

    `reach` is that of the native kernels, or None if they cannot take this input. With
    `has_tensor_options`, members have a damping or an `rtol` of their own. With `needs_vectors`,
    what is saved must be a decomposition.
    """

    request: Request
    shape: torch.Size
    dtype: torch.dtype
    reach: native.Reach | None
    has_tensor_options: bool = False
    has_schedule: bool = False
    needs_vectors: bool = False
    band_is_slower: bool = False

    @staticmethod
    def of(given: Prepared) -> "Kind":
        A, request = given.tensor, given.request
        is_served = A.is_cpu and (given.is_plain or is_plain(A)) and native.is_on()
        reach = native.reach() if is_served else None
        has_tensors = request.dampings is not None or given.rtols is not None
        request = request._replace(dampings=None) if has_tensors else request
        return Kind(request, A.shape, A.dtype, reach, has_tensors, bool(given.schedules))

    @property
    def work(self) -> torch.dtype:
        return TRAITS[self.dtype].work

    @property
    def members(self) -> int:
        return self.shape[:-2].numel()

    @property
    def size(self) -> int:
        """The shorter side."""
        return min(self.shape[-2:])


class Attempt(NamedTuple):
    """The members that are `declined` go on down the chain, and may be anything in the answer.

    With no answer, all are declined. They go to the same method `again`, or else to the next, and
    take the `hints` along.
    """

    answer: Answer | None = None
    declined: Sequence[int] = ()
    hints: Hints | None = None
    again: bool = False


Run = Callable[[Prepared], Attempt]


class Bound(NamedTuple):
    """A method, ready for calls of one kind. In `kernels`, {} stands for the instruction set."""

    run: Run
    kernels: str = "torch"


class Refusal(NamedTuple):
    """Why a method takes no call of this kind. It follows "since"."""

    reason: str


OTHER_FUNCTION = Refusal("")
NO_KERNELS = Refusal("the native kernels are off, or do not serve this device")


class Point(NamedTuple):
    """Where the derivative of result number `which` is taken, or its adjoint.

    All are stacks in the working dtype, and `result` is always the first result. `firsts` is the
    first column of the saved values, if that has already been fetched to the host.
    """

    A: Tensor
    result: Tensor
    saved: Saved
    request: Request
    which: int
    adjoint: bool
    firsts: NDArray[Any] | None = None


class Method(NamedTuple):
    """One algorithm. `name` is for `explain`, and `variant` tells apart two forms of it.

    `code` is the `Saved.owner` of its answers, by which the backward pass finds `derivative`. That
    takes a direction, and declines members as a run does.
    """

    name: str
    code: int
    bind: Callable[[Kind], Bound | Refusal]
    derivative: Callable[[Point, Tensor], Attempt]
    variant: str = ""

    @property
    def title(self) -> str:
        return f"{self.name} ({self.variant})" if self.variant else self.name


def no_derivative(point: Point, G: Tensor) -> Attempt:
    """For a method that saves nothing. The engine then decomposes the matrix."""
    return Attempt()


def on_tested(
    run: Callable[[Source], Attempt], *, can_run_on: Callable[[Tensor], bool] = has_double
) -> Run:
    """Runs on finite, exactly Hermitian matrices, and on the CPU if their device will not do."""

    def on_source(given: Prepared) -> Attempt:
        with without_autocast(given.tensor):
            source = given.source()
            if not can_run_on(source.matrices):
                source = source._replace(matrices=source.matrices.cpu())
            return run(source)

    return on_source


def fused(run: Callable[[Tensor], Attempt], kind: Kind) -> Run:
    """Runs on the caller's own tensor, for a kernel that makes the input tests as it goes.

    Such a kernel judges nothing. It declines whatever lies beyond `ordinary_limits`, so every error
    and every warning comes from a later link. It was bound to the whole batch, and takes no part.
    """
    work = None if kind.work == kind.dtype else kind.work

    def on_whole(given: Prepared) -> Attempt:
        if not given.is_as_called:
            return Attempt()
        return run(plain_layout(given.tensor if work is None else given.tensor.to(work)))

    return on_whole


def refusal_to_fuse(kind: Kind) -> Refusal | None:
    if kind.reach is None:
        return NO_KERNELS
    if kind.has_tensor_options:
        return Refusal("the fused kernel takes one damping and one rtol for all members")
    return Refusal("the damping is out of range") if kind.request.damping >= LARGEST_NORM else None


def ordinary_limits(kind: Kind) -> Ordinary:
    skew = symmetry.limits(kind.dtype, kind.request.function)
    return Ordinary(skew, SMALLEST_NORM, LARGEST_NORM, torch.inf)
