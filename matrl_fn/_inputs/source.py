"""What a method is given, once the input has been tested."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from matrl_fn._inputs import features
from matrl_fn._inputs.damping import Damping
from matrl_schedules.backends.hermitian import diagonal


class Hints(NamedTuple):
    """What one link of a chain tells the next, of the members that it declined.

    `eigen` is their eigensystem, if that has been found. They are `in_double` precision from here
    on, and `quiet` if the caller has been warned about them.
    """

    eigen: Any = None
    in_double: bool = False
    quiet: bool = False


class Source(NamedTuple):
    """A finite stack, Hermitian where the function needs that, and where it came from.

    `dtype` is the caller's, whose rounding the matrices carry. `name` puts a member into words.
    `quiet` suppresses warnings, for a matrix that the caller has been or will be warned about.
    `rtols` is a column on the host with each member's own `rtol`. The request has their greatest.
    `eigen` is as in `Hints`.
    """

    matrices: Tensor
    dtype: torch.dtype
    damping: Damping
    name: Callable[[int], str] = str
    quiet: bool = False
    known_spread: float | None = None
    rtols: Tensor | None = None
    eigen: Any = None

    @property
    def spread(self) -> float:
        """How much the features' units differ: see `features.spread`."""
        if self.known_spread is not None:
            return self.known_spread
        return features.spread(diagonal(self.matrices), self.damping.least)
