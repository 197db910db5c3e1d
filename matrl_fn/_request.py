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
    """What a derivative needs, for each member of a stack.

    Where `spectral` is set, `basis` and `values` are its eigenvectors, as rows, and its damped
    eigenvalues, perhaps in float64. Otherwise `basis` is the inverse of a root, and is unused for
    the other functions. One boolean stands for a batch whose members are all alike.
    """

    basis: Tensor
    values: Tensor
    spectral: Tensor | bool

    @staticmethod
    def of_spectrum(basis: Tensor, values: Tensor) -> "Saved":
        return Saved(basis, values, True)

    @staticmethod
    def of_iteration(basis: Tensor) -> "Saved":
        return Saved(basis, basis.real.new_zeros(basis.shape[:-1]), False)

    def tensors(self) -> tuple[Tensor, Tensor, Tensor]:
        """With a flag for each member, and values in the precision of the basis."""
        basis, values, spectral = self
        if isinstance(spectral, bool):
            spectral = values.new_full(values.shape[:-1], spectral, dtype=torch.bool)
        return basis, values.to(basis.real.dtype), spectral


class Answer(NamedTuple):
    results: list[Tensor]
    saved: Saved | None = None

    def to(self, dtype: torch.dtype) -> "Answer":
        """In another real dtype."""
        saved = self.saved and self.saved._replace(basis=self.saved.basis.to(dtype))
        return Answer([X.to(dtype) for X in self.results], saved)

    def overwritten(self, members: Tensor, other: "Answer") -> "Answer":
        """With some members replaced. This answer's own tensors may be changed."""
        saved = self.saved and self.saved.tensors()
        parts = (*other.results, *(other.saved.tensors() if other.saved else ()))
        for whole, part in zip((*self.results, *(saved or ())), parts, strict=True):
            whole[members] = part.to(whole.dtype)
        return Answer(self.results, saved and Saved(*saved))

    def spoiled(self, members: Tensor) -> "Answer":
        """With NaN for some members, and so for their derivatives. As `overwritten`, in place."""
        saved = self.saved and self.saved.tensors()
        for X in (*self.results, *(saved or ())):
            X[members] = True if X.dtype == torch.bool else torch.nan
        return Answer(self.results, saved and Saved(*saved))
