"""What either route returns."""

from typing import NamedTuple

import torch
from torch import Tensor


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
        return Saved(basis, values, spectral=True)

    @staticmethod
    def of_iteration(basis: Tensor) -> "Saved":
        return Saved(basis, basis.real.new_zeros(basis.shape[:-1]), spectral=False)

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
