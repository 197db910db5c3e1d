"""What the direct route is given."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from matrl_fn._inputs import features
from matrl_fn._inputs.damping import Damping
from matrl_fn._inputs.stacks import Members
from matrl_schedules.backends.hermitian import diagonal
from matrl_schedules.precision import doubled


class Source(NamedTuple):
    """A finite stack, Hermitian where the function needs that, and where it came from.

    `dtype` is the caller's, whose rounding the matrices carry. `name` puts a member into words.
    `quiet` suppresses warnings, for a matrix that the caller has been or will be warned about.
    `by_band` is cleared where large matrices should go to torch's eigh or SVD, and not to the band.
    `rtols` is a column on the host with each member's own `rtol`. The request has their greatest.
    """

    matrices: Tensor
    dtype: torch.dtype
    damping: Damping
    name: Callable[[int], str] = str
    quiet: bool = False
    known_spread: float | None = None
    by_band: bool = True
    rtols: Tensor | None = None

    @property
    def spread(self) -> float:
        """How much the features' units differ: see `features.spread`."""
        if self.known_spread is not None:
            return self.known_spread
        return features.spread(diagonal(self.matrices), self.damping.least)

    def of(self, members: Members) -> "Source":
        matrices = self.matrices[torch.as_tensor(members, device=self.matrices.device)]
        return self._replace(
            matrices=matrices,
            damping=self.damping.of(members),
            name=lambda i: self.name(int(members[i])),
            known_spread=None,
            rtols=None
            if self.rtols is None
            else self.rtols[torch.as_tensor(members, device="cpu")],
        )

    def doubled(self) -> "Source":
        return self._replace(matrices=doubled(self.matrices))
