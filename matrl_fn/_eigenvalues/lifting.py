"""What `lift` adds to the derivatives, in the eigenvectors' basis.

It subtracts the lowest eigenvalue from all of them. So a direction E acts as E - (v^H E v) I does,
where v is that eigenvalue's vector, and the lowest itself stays where it is. If several tie, there
is no derivative, and their mean stands for them.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from matrl_fn._answer import Saved
from matrl_fn._inputs.request import Request
from matrl_schedules.backends.hermitian import diagonal


class Lifting(NamedTuple):
    """`shares` add up to 1 over a member's lowest eigenvalues, or are 0 if it was not lifted."""

    shares: Tensor

    @staticmethod
    def of(request: Request, saved: Saved) -> "Lifting | None":
        """None where nothing was lifted, or the derivative is along the damping."""
        shares = saved.lowest if request.lift and not request.of_damping else None
        if shares is None or not shares.any():
            return None
        return Lifting(shares.to(saved.basis.real.dtype))

    def held(self, M: Tensor) -> Tensor:
        """Without the entries among the lowest. Their slopes may be huge, and would only cancel."""
        is_lowest = self.shares > 0
        return M.masked_fill(is_lowest[..., None] & is_lowest[:, None], 0.0)

    def pushed(self, E: Tensor) -> Tensor:
        """The change in the lifted matrix."""
        out = self.held(E)
        diagonal(out).sub_((diagonal(E) * self.shares).sum(-1, keepdim=True) * (self.shares == 0))
        return out

    def pulled(self, G: Tensor) -> Tensor:
        """The adjoint of `pushed`."""
        out = self.held(G)
        diagonal(out).sub_(diagonal(out).sum(-1, keepdim=True) * self.shares)
        return out

    def bend(self, values: Tensor, E: Tensor) -> Tensor:
        """The matrix whose inner product with G is the lift's second derivative along G and E."""
        gaps = values[:, None] - values[..., None]
        is_pair = (self.shares[..., None] > 0) & (self.shares[:, None] == 0) & (gaps != 0)
        half = torch.where(is_pair, self.shares[..., None] / gaps, 0.0) * E
        return half + half.mH
