"""What running a schedule on a call's input comes to."""

from collections.abc import Sequence
from typing import NamedTuple

from matrl_fn._answer import Answer


class Tried(NamedTuple):
    """`failed` lists the members that did not pass the check.

    There is no answer if the run broke down, and then all have failed. `retried` counts members
    that failed a first run and were given a second.
    """

    answer: Answer | None
    failed: Sequence[int] = ()
    retried: int = 0
