"""Measures the kernels on the device, at the size of the call, to price schedules in seconds."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from matrl_schedules.checks import EXACT_UP_TO, PROBES
from matrl_schedules.executor import short_side
from matrl_schedules.hermitian import diagonal, hermitian_part
from matrl_schedules.kernels import Kernels, cholesky_or_nan
from matrl_schedules.run import chunk_length
from matrl_tuner import timing
from matrl_tuner.cost import CostModel

# Kernels are near their full rate by this size, so larger ones are scaled up from it.
_LARGEST_TIMED = 1280
_SMALL_OPERATIONS_A_CALL = 45
# The eigh route peaks at three matrices, and a schedule may take 1.5 times as much.
_BUFFERS_WHEN_LARGE = 4.5


def _noise(like: Tensor, *shape: int) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    return torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu").to(like)


def bfloat16_pays(device: torch.device) -> bool:
    """Tried on a small product, since without the instructions it is hundreds of times slower."""
    single = _noise(torch.empty(0, dtype=torch.float32, device=device), 192, 192)
    half = single.bfloat16()
    try:
        seconds = timing.least({16: lambda: half @ half, 32: lambda: single @ single}, device, 0.02)
    except RuntimeError:
        return False
    return seconds[16] < 1.3 * seconds[32]


def _fastest_kernels(X: Tensor, n: int) -> Kernels:
    usual = Kernels.usual(n)
    if n < 192:
        return usual
    options = [usual, replace(usual, block=0 if usual.block else 32 * math.ceil(n / 64))]
    if X.is_cpu and X.dtype == torch.float32:
        options.append(replace(usual, onednn=not usual.onednn))
    work = {kernels: functools.partial(kernels.hermitian_product, X, X) for kernels in options}
    seconds = timing.least(work, X.device, 0.1, min_rounds=3)
    seconds[usual] *= 0.9  # leave the usual choice only for a clear gain
    return min(options, key=seconds.__getitem__)


def measure(sample: Tensor, dtype: torch.dtype) -> tuple[CostModel, Kernels]:
    """Prices for the whole of `sample`, (batch, rows, columns), with arithmetic in `dtype`."""
    count = min(len(sample), chunk_length(sample))
    n, long_side = sorted(sample.shape[-2:])
    size = min(n, _LARGEST_TIMED)
    length = min(round(long_side * size / n), 8 * size)
    like = sample.new_empty(0, dtype=dtype)
    S = hermitian_part(_noise(like, count, size, size)).div_(4 * size**0.5)
    diagonal(S).add_(1)
    kernels = _fastest_kernels(S, n)
    out = torch.zeros_like(S)
    tall = sample.shape[-2] >= sample.shape[-1]
    X = S if long_side == n else _noise(like, count, *((length, size) if tall else (size, length)))
    rows = S[:, : size if n <= EXACT_UP_TO else PROBES].clone()
    speck = like.new_zeros(1)

    cubic: dict[str, Callable[[], object]] = {
        "product": lambda: kernels.accumulate(out, S, S, 1.0, 0.0),
        "symmetric": lambda: kernels.accumulate_hermitian(out, S, S, 1.0, 0.0),
    }
    if dtype == torch.float32 and n >= 256 and bfloat16_pays(sample.device):
        cubic["coarse"] = lambda: kernels.accumulate_hermitian(
            out, (T := S.bfloat16()), T, 1.0, 0.0
        )
    if dtype != torch.bfloat16:
        cubic["cholesky"] = lambda: cholesky_or_nan(S)
        cubic["spd_inverse"] = lambda: kernels.spd_inverse(S, out)
    rectangular: dict[str, Callable[[], object]] = {}
    if X is not S:
        rectangular["gram"] = lambda: kernels.hermitian_product(*[short_side(X)] * 2)
        rectangular["apply"] = lambda: kernels.product(*((X, S) if tall else (S, X)))
    quadratic: dict[str, Callable[[], object]] = {
        "pass": lambda: out.add_(S),
        "probe": lambda: kernels.rows_times(rows, S),
    }
    work = {**cubic, **rectangular, **quadratic, "speck": lambda: speck * 2}
    seconds = timing.least(work, sample.device, 0.15, min_rounds=3 if n >= 1024 else 2)

    chunks, growth = len(sample) / count, n / size
    prices = {kind: seconds[kind] * chunks * growth**3 for kind in cubic}
    prices |= {
        kind: seconds[kind] * chunks * growth**2 * long_side / length for kind in rectangular
    }
    prices |= {kind: seconds[kind] * chunks * growth**2 for kind in quadratic}
    prices.setdefault("gram", prices["symmetric"])
    prices.setdefault("apply", prices["product"])
    prices["probe"] *= (1 + long_side / n) / 2
    if dtype != torch.bfloat16:
        prices |= _factorisations(S, chunks, n)
    # Scaling, the transposed sum and norms, in fresh memory; and the interpreter's share.
    passes = 25 * prices["pass"] * long_side / n
    prices["call"] = passes + _SMALL_OPERATIONS_A_CALL * 2 * seconds["speck"] * chunks
    buffers = _BUFFERS_WHEN_LARGE + 3 * (long_side // n - 1) if n >= 1024 else 99
    return CostModel(prices, n, buffers), kernels


def _factorisations(S: Tensor, chunks: float, n: int) -> dict[str, float]:
    """These are slow and seldom decide anything, so a smaller sample will do."""
    part = S[:16, :512, :512].contiguous()
    work: dict[str, Callable[[], object]] = {
        "inverse": lambda: torch.linalg.inv_ex(part),
        "qr": lambda: torch.linalg.qr(part),
    }
    growth = chunks * len(S) / len(part) * (n / part.shape[-1]) ** 2.75
    return {kind: growth * value for kind, value in timing.least(work, S.device, 0.02).items()}
