"""What a method returns."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

# Owners of a saved state. The first stands for any method that saves a decomposition.
DECOMPOSED, SCHEDULED = 1, 0


class Saved(NamedTuple):
    """What a derivative needs, for each member of a stack.

    `owner` is the code of the method that saved it, or a tensor with each member's.

    A positive code means a decomposition. `basis` is then the eigenvectors, as rows, and `values`
    the eigenvalues that the function was applied to, perhaps in float64. `moved` is how far `clamp`
    or `rtol` took each from its true place. `lowest` shares out a weight of 1 among those that
    `lift` raised to zero. `dropped` is the rounding that a root's result kept, but that `values`
    has as zeros.

    With a negative code, `values` repeats the code. After a schedule, `basis` is the inverse of a
    root, and `values` is zeros. After a stable one, an inverse root has the root as its `basis`,
    and `values` begins with a `Reach`.
    """

    basis: Tensor
    values: Tensor
    owner: Tensor | int
    moved: Tensor | None = None
    lowest: Tensor | None = None
    dropped: Tensor | None = None

    @staticmethod
    def without_values(basis: Tensor, owner: int) -> "Saved":
        return Saved(basis, basis.real.new_full(basis.shape[:-1], owner), owner)

    def packed(self) -> tuple[Tensor, Tensor, Tensor]:
        """As three tensors with a row for each member, which is how the operators pass it on.

        Exported programs fix their dtypes, so the last says only whether the code is positive.
        """
        basis, values, _, *others = self
        parts = [torch.zeros_like(values) if part is None else part for part in (values, *others)]
        return basis, torch.cat(parts, -1).to(basis.real.dtype), self._owners() > 0

    @staticmethod
    def unpacked(basis: Tensor, joined: Tensor, is_decomposed: Tensor) -> "Saved":
        """The later parts of `joined` may have been left off, if the call had no use for them."""
        values, *others = joined.split(basis.shape[-1], -1)
        owners = torch.where(is_decomposed, DECOMPOSED, values[:, 0].nan_to_num().clamp(max=0))
        return Saved(basis, values, owners, *others)

    def _owners(self) -> Tensor:
        if isinstance(self.owner, Tensor):
            return self.owner
        return self.values.new_full(self.values.shape[:-1], self.owner)

    def of(self, places: Tensor) -> "Saved":
        parts: Any = (X[places] if isinstance(X, Tensor) else X for X in self)
        return Saved(*parts)

    def to(self, like: Tensor) -> "Saved":
        """In that tensor's dtype, and on its device."""
        if (self.basis.dtype, self.basis.device) == (like.dtype, like.device):
            return self
        reals: Any = (X.to(like.real) if isinstance(X, Tensor) else X for X in self[1:])
        return Saved(self.basis.to(like), *reals)

    def overwritten(self, places: Tensor, other: "Saved") -> "Saved":
        """As `Answer.overwritten`. A part that neither has takes no memory."""

        def merged(whole: Tensor | None, part: Tensor | None) -> Tensor:
            whole = torch.zeros_like(self.values) if whole is None else whole
            whole[places] = 0 if part is None else part.to(whole)
            return whole

        ours, theirs = self.owner, other.owner
        owner: Tensor | int
        if isinstance(ours, int) and isinstance(theirs, int) and min(ours, theirs) > 0:
            owner = ours if ours == theirs else DECOMPOSED
        else:
            owner = merged(self._owners(), other._owners())
        others = (
            None if whole is None and part is None else merged(whole, part)
            for whole, part in zip(self[3:], other[3:], strict=True)
        )
        basis, values = merged(self.basis, other.basis), merged(self.values, other.values)
        return Saved(basis, values, owner, *others)

    def spoiled(self, members: Tensor) -> "Saved":
        """With a decomposition of NaN for those members, whose derivative is NaN. In place."""
        members = members.to(self.basis.device)
        for X in (self.basis, self.values):
            X[members] = torch.nan
        if isinstance(self.owner, int) and self.owner > 0:
            return self
        return self._replace(owner=self._owners().masked_fill(members, DECOMPOSED))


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
        return Saved(basis, values, SCHEDULED)

    @staticmethod
    def of(saved: Saved) -> "Reach":
        lacking = len(Reach._fields) - saved.values.shape[-1]
        return Reach(*pad(saved.values, (0, lacking), value=torch.nan).split(1, 1))


class Answer(NamedTuple):
    results: list[Tensor]
    saved: Saved | None = None

    def to(self, like: Tensor) -> "Answer":
        """In that tensor's dtype, and on its device."""
        return Answer([X.to(like) for X in self.results], self.saved and self.saved.to(like))

    def overwritten(self, members: Sequence[int] | NDArray[Any], other: "Answer") -> "Answer":
        """With some members replaced by a stack. This answer's own tensors may be changed."""
        places = torch.as_tensor(members, device="cpu")
        for whole, part in zip(self._stacks(), other.results, strict=True):
            whole[places.to(whole.device)] = part.to(whole)
        if self.saved is None:
            return self
        assert other.saved is not None
        places = places.to(self.saved.basis.device)
        return Answer(self.results, self.saved.overwritten(places, other.saved))

    def spoiled(self, members: Tensor) -> "Answer":
        """With NaN for the marked members, and so for their derivatives. In place."""
        for X in self._stacks():
            X[members.to(X.device)] = torch.nan
        return Answer(self.results, self.saved and self.saved.spoiled(members))

    def _stacks(self) -> list[Tensor]:
        return [X if X.ndim == 3 else X.view(-1, *X.shape[-2:]) for X in self.results]
