"""What the library needs to know about each dtype that it accepts."""

from typing import NamedTuple

import torch


class Traits(NamedTuple):
    """`work` is the dtype of the arithmetic, which for the half types is single precision."""

    name: str
    work: torch.dtype
    epsilon: float
    default_tol: float


TRAITS = {
    dtype: Traits(str(dtype).removeprefix("torch."), work, torch.finfo(dtype).eps, tol)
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
