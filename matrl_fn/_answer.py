"""What either route returns."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad


class Saved(NamedTuple):
    """What a derivative needs, for each member of a stack.

    Where `spectral` is set, `basis` and `values` are its eigenvectors, as rows, and the eigenvalues
    that the function was applied to, perhaps in float64. `moved` is how far `clamp` or `rtol` took
    each of those from its true place. `lowest` shares out a weight of 1 among those that `lift`
    raised to zero. `dropped` is the rounding that a root's result kept, but that `values` has as
    zeros. Otherwise `basis` is the inverse of a root, and `values` is zeros. After a stable
    schedule, an inverse root has the root there too, and `values` begins with a `Reach`. One
    boolean stands for a batch whose members are all alike.
    """

    basis: Tensor
    values: Tensor
    spectral: Tensor | bool
    moved: Tensor | None = None
    lowest: Tensor | None = None
    dropped: Tensor | None = None

    @staticmethod
    def of_iteration(basis: Tensor) -> "Saved":
        return Saved(basis, basis.real.new_zeros(basis.shape[:-1]), spectral=False)

    def packed(self) -> tuple[Tensor, Tensor, Tensor]:
        """As three tensors with a row for each member, which is how the operators pass it on."""
        basis, values, spectral, *others = self
        if isinstance(spectral, bool):
            spectral = values.new_full(values.shape[:-1], spectral, dtype=torch.bool)
        parts = [torch.zeros_like(values) if part is None else part for part in (values, *others)]
        return basis, torch.cat(parts, -1).to(basis.real.dtype), spectral

    @staticmethod
    def unpacked(basis: Tensor, joined: Tensor, spectral: Tensor) -> "Saved":
        """The later parts of `joined` may have been left off, if the call had no use for them."""
        values, *others = joined.split(basis.shape[-1], -1)
        return Saved(basis, values, spectral, *others)

    def overwritten(self, places: Tensor, other: "Saved") -> "Saved":
        """As `Answer.overwritten`. A part that neither has takes no memory."""

        def merged(whole: Tensor | None, part: Tensor | None) -> Tensor:
            whole = torch.zeros_like(self.values) if whole is None else whole
            whole[places] = 0 if part is None else part.to(whole)
            return whole

        def marks(saved: Saved) -> Tensor:
            flags = torch.as_tensor(saved.spectral, device=saved.values.device)
            return flags.expand(len(saved.values)).clone()

        is_alike = isinstance(self.spectral, bool) and self.spectral is other.spectral
        spectral = self.spectral if is_alike else merged(marks(self), marks(other))
        others = (
            None if whole is None and part is None else merged(whole, part)
            for whole, part in zip(self[3:], other[3:], strict=True)
        )
        basis, values = merged(self.basis, other.basis), merged(self.values, other.values)
        return Saved(basis, values, spectral, *others)


class Reach(NamedTuple):
    """What a stable schedule has shown of each member, as columns.

    No eigenvalue is above `highest`, or below that over `condition`. `raised` is what the root
    gave back, and its inverse did not. A matrix with under three rows has no room to save them all.
    """

    condition: Tensor
    highest: Tensor
    raised: Tensor

    def saved(self, basis: Tensor) -> Saved:
        values = pad(torch.cat(self, 1).to(basis.real), (0, basis.shape[-1] - len(self)))
        return Saved(basis, values, spectral=False)

    @staticmethod
    def of(saved: Saved) -> "Reach":
        lacking = len(Reach._fields) - saved.values.shape[-1]
        return Reach(*pad(saved.values, (0, lacking), value=torch.nan).split(1, 1))


class Answer(NamedTuple):
    results: list[Tensor]
    saved: Saved | None = None

    def to(self, like: Tensor) -> "Answer":
        """In that tensor's dtype, and on its device."""
        results = [X.to(like) for X in self.results]
        if self.saved is None:
            return Answer(results)
        basis, joined, spectral = self.saved.packed()
        return Answer(
            results, Saved.unpacked(basis.to(like), joined.to(like.real), spectral.to(like.device))
        )

    def overwritten(self, members: Sequence[int] | NDArray[Any], other: "Answer") -> "Answer":
        """With some members replaced. This answer's own tensors may be changed."""
        like = self.results[0] if self.saved is None else self.saved.basis
        places = torch.as_tensor(members, device=like.device)
        for whole, part in zip(self.results, other.results, strict=True):
            whole[places] = part.to(whole)
        if self.saved is None:
            return self
        assert other.saved is not None
        return Answer(self.results, self.saved.overwritten(places, other.saved))

    def spoiled(self, members: Tensor) -> "Answer":
        """With NaN for some members, and so for their derivatives. As `overwritten`, in place."""
        for X in (*self.results, *(self.saved or ())):
            if isinstance(X, Tensor):
                X[members] = True if X.dtype == torch.bool else torch.nan
        if self.saved is None or self.saved.spectral is not False:
            return self
        # A NaN eigensystem gives a NaN derivative, where an iteration would turn to eigh.
        return Answer(self.results, self.saved._replace(spectral=members.clone()))
