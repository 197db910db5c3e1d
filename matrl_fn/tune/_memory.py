"""Refuses an input that cannot fit, before it is loaded or drawn."""

import math
from collections.abc import Sequence

from matrl_fn._inputs.memory import host_bytes
from matrl_fn.tune._errors import Unsuitable

# The sample, its float64 reference with eigh's workspace, and a schedule's buffers.
_BYTES_PER_ELEMENT = 64
# Raw data as loaded, in float64, and centred.
_BYTES_PER_DATUM = 24


def require_bytes(subject: object, needed: float) -> None:
    if needed > (limit := host_bytes()):
        raise Unsuitable(
            f"{subject}: tuning needs about {needed / 2**30:.3g} GiB of memory, and this process "
            f"may have {limit / 2**30:.3g} GiB; use a smaller sample"
        )


def require(subject: object, shape: Sequence[int], *, data_rows: bool = False) -> None:
    if data_rows:
        needed = (
            _BYTES_PER_DATUM * math.prod(shape) + _BYTES_PER_ELEMENT * math.prod(shape[1:]) ** 2
        )
    else:
        needed = _BYTES_PER_ELEMENT * math.prod(shape)
    require_bytes(subject, needed)
