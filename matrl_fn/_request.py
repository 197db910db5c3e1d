"""A call's arguments once checked, and its answer."""

from typing import NamedTuple

import torch
from torch import Tensor

from matrl_schedules.entry import Entry
from matrl_schedules.functions import Function


class Precision(NamedTuple):
    name: str
    work: torch.dtype
    epsilon: float
    default_tol: float


PRECISIONS = {
    dtype: Precision(str(dtype).removeprefix("torch."), work, torch.finfo(dtype).eps, tol)
    for dtype, work, tol in [
        (torch.float16, torch.float32, 1e-2),
        (torch.bfloat16, torch.float32, 1e-2),
        (torch.complex32, torch.complex64, 1e-2),
        (torch.float32, torch.float32, 1e-5),
        (torch.complex64, torch.complex64, 1e-5),
        (torch.float64, torch.float64, 1e-11),
        (torch.complex128, torch.complex128, 1e-11),
    ]
}


class Request(NamedTuple):
    """For `orthogonalize`, `tol` holds the quality.

    `keep` asks for what a derivative needs, and `grad` says that one will be taken.
    `plan` replaces the cache.
    """

    function: Function
    tol: float
    damping: float = 0.0
    pseudo: bool = False
    keep: bool = False
    grad: bool = False
    plan: Entry | None = None


class Saved(NamedTuple):
    """What a derivative needs, for each member.

    Where `spectral` is set, `basis` and `values` are its eigenvectors and damped eigenvalues.
    Otherwise `basis` is the inverse of a root, and is unused for the other functions.
    """

    basis: Tensor
    values: Tensor
    spectral: Tensor

    @staticmethod
    def of_spectrum(basis: Tensor, values: Tensor) -> "Saved":
        return Saved(basis, values, values.new_ones(len(values), dtype=torch.bool))

    @staticmethod
    def of_iteration(basis: Tensor) -> "Saved":
        values = basis.real.new_zeros(basis.shape[:-1])
        return Saved(basis, values, values.new_zeros(len(values), dtype=torch.bool))


class Answer(NamedTuple):
    results: list[Tensor]
    saved: Saved | None = None

    def overwrite(self, members: Tensor, other: "Answer") -> None:
        """Replace some members, in place."""
        mine = (*self.results, *(self.saved or ()))
        for whole, part in zip(mine, (*other.results, *(other.saved or ())), strict=True):
            whole[members] = part.to(whole.dtype)
