"""Measures the kernels on the device, at the size of the call, to price schedules in seconds."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from matrl_schedules.backends import lapack, native
from matrl_schedules.backends.executor import short_side
from matrl_schedules.backends.hermitian import diagonal, hermitian_part
from matrl_schedules.backends.kernels import Kernels
from matrl_schedules.checks.bounds import EXACT_UP_TO, PROBES
from matrl_schedules.runners.on_torch import chunk_length
from matrl_tuner.costs import timing
from matrl_tuner.costs.cost_model import CostModel

# Kernels are near their full rate by this size and this aspect, so the rest is scaled up.
_LARGEST_TIMED, _LONGEST_TIMED = 1280, 8
# LU and QR are slow and seldom decide anything, so they get a smaller sample. Their time grows with
# this power of the size, which is below 3 because their rate is still rising.
_FACTORED_MEMBERS, _FACTORED_SIZE, _FACTORED_GROWTH = 16, 512, 2.75
# How long all the kernels are timed for, the choice between their variants, and a side question.
_SECONDS, _VARIANTS_SECONDS, _QUICK_SECONDS = 0.15, 0.1, 0.02
# From this size, blocks and oneDNN can pay. The usual choice is left only for a clear gain.
_VARIANTS_FROM, _CLEAR_GAIN = 192, 0.9
# With the instructions for it, bfloat16 takes less than this many times float32's time even on a
# small product. The conversions are worth making from the larger size.
_BFLOAT16_SLOWDOWN, _BFLOAT16_FROM = 1.3, 256
# What every call pays: passes for scaling, symmetrising and norms in fresh memory, and the
# interpreter's part, in operations on a tensor of one entry.
_PASSES_A_CALL, _TINY_OPERATIONS = 8, 150
# The first of those after a large kernel finds nothing in cache, so several are timed together.
_TINY_TIMED = 20
# From this size memory counts. The direct route peaks at three matrices of the input's shape, and a
# schedule may take 1.5 times as much.
_LARGE_FROM, _DIRECT_BUFFERS, _MEMORY_ALLOWANCE = 1024, 3, 1.5


def _noise(like: Tensor, *shape: int) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    return torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu").to(like)


def near_identity(like: Tensor, count: int, n: int) -> Tensor:
    """Positive definite matrices, whose powers neither overflow nor vanish."""
    S = hermitian_part(_noise(like, count, n, n)).div_(4 * n**0.5)
    diagonal(S).add_(1)
    return S


def bfloat16_pays(device: torch.device) -> bool:
    """Tried on a small product, since without the instructions it is hundreds of times slower."""
    single = _noise(
        torch.empty(0, dtype=torch.float32, device=device), _VARIANTS_FROM, _VARIANTS_FROM
    )
    half = single.bfloat16()
    try:
        seconds = timing.least(
            {16: lambda: half @ half, 32: lambda: single @ single}, device, _QUICK_SECONDS
        )
    except RuntimeError:
        return False
    return seconds[16] < _BFLOAT16_SLOWDOWN * seconds[32]


def _fastest_kernels(X: Tensor, n: int, patience: float) -> Kernels:
    usual = Kernels.usual(n)
    if n < _VARIANTS_FROM:
        return usual
    half = 32 * math.ceil(n / 64)  # rounded up to whole vectors
    plain = replace(usual, tiled=False) if usual.tiles(X) else usual
    options = [usual, plain, replace(plain, block=0 if usual.block else half)]
    if X.is_cpu and X.dtype == torch.float32:
        options.append(replace(plain, onednn=not usual.onednn))
    work = {kernels: functools.partial(kernels.hermitian_product, X, X) for kernels in options}
    seconds = timing.least(work, X.device, patience * _VARIANTS_SECONDS, min_rounds=3)
    seconds[usual] *= _CLEAR_GAIN
    return min(options, key=seconds.__getitem__)


def measure(
    sample: Tensor, dtype: torch.dtype, *, brief: bool = False
) -> tuple[CostModel, Kernels]:
    """Prices for the whole of `sample`, (batch, rows, columns), with arithmetic in `dtype`.

    A `brief` timing runs each kernel just twice.
    """
    patience = 0.0 if brief else 1.0
    count = min(len(sample), chunk_length(sample))
    n, long_side = sorted(sample.shape[-2:])
    size = min(n, _LARGEST_TIMED)
    length = min(round(long_side * size / n), _LONGEST_TIMED * size)
    like = sample.new_empty(0, dtype=dtype)
    S = near_identity(like, count, size)
    kernels = _fastest_kernels(S, n, patience)
    out = torch.zeros_like(S)
    tall = sample.shape[-2] >= sample.shape[-1]
    X = S if long_side == n else _noise(like, count, *((length, size) if tall else (size, length)))
    rows = S[:, : size if n <= EXACT_UP_TO else PROBES].clone()
    tiny = like.new_zeros(1)

    cubic: dict[str, Callable[[], object]] = {
        "product": lambda: kernels.accumulate(out, S, S, 1.0, 0.0),
        "symmetric": lambda: kernels.accumulate_hermitian(out, S, S, 1.0, 0.0),
    }
    if dtype == torch.float32 and kernels.tiles(sample):
        if native.has_bfloat16():
            cubic["coarse"] = lambda: native.multiply(out, S, S.mT, symmetric=True, coarse=True)
    elif dtype == torch.float32 and n >= _BFLOAT16_FROM and bfloat16_pays(sample.device):
        cubic["coarse"] = lambda: kernels.accumulate_hermitian(
            out, (T := S.bfloat16()), T, 1.0, 0.0
        )
    if dtype != torch.bfloat16:
        cubic["cholesky"] = lambda: kernels.factor(S)
        cubic["spd_inverse"] = lambda: kernels.spd_inverse(S, out)
    rectangular: dict[str, Callable[[], object]] = {}
    if X is not S:
        rectangular["gram"] = lambda: kernels.hermitian_product(*[short_side(X)] * 2)
        rectangular["apply"] = lambda: kernels.product(*((X, S) if tall else (S, X)))
    quadratic: dict[str, Callable[[], object]] = {
        "pass": lambda: out.add_(S),
        "probe": lambda: kernels.rows_times(rows, S),
    }
    work = {
        **cubic,
        **rectangular,
        **quadratic,
        "tiny": lambda: [tiny * 2 for _ in range(_TINY_TIMED)],
    }
    seconds = timing.least(work, sample.device, patience * _SECONDS, 3 if n >= _LARGE_FROM else 2)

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
        prices |= _factorisations(S, chunks, n, patience)
    prices["operation"] = seconds["tiny"] / _TINY_TIMED * chunks
    prices["call"] = call_price(prices, long_side / n)
    return CostModel(prices, n, max_buffers(n, long_side)), kernels


def call_price(prices: dict[str, float], aspect: float) -> float:
    return _PASSES_A_CALL * prices["pass"] * aspect + _TINY_OPERATIONS * prices["operation"]


def max_buffers(n: int, long_side: int) -> float:
    buffers = _DIRECT_BUFFERS * (_MEMORY_ALLOWANCE + long_side // n - 1)
    return buffers if n >= _LARGE_FROM else math.inf


def _factorisations(S: Tensor, chunks: float, n: int, patience: float) -> dict[str, float]:
    part = S[:_FACTORED_MEMBERS, :_FACTORED_SIZE, :_FACTORED_SIZE].contiguous()
    work: dict[str, Callable[[], object]] = {
        "inverse": lambda: lapack.inverse(part),
    }
    # Deflation needs this price. Its small eigh makes an accelerator wait, so there it has none.
    if S.is_cpu:
        work["qr"] = lambda: torch.linalg.qr(part)
    growth = chunks * len(S) / len(part) * (n / part.shape[-1]) ** _FACTORED_GROWTH
    return {
        kind: growth * value
        for kind, value in timing.least(work, S.device, patience * _QUICK_SECONDS).items()
    }
