"""Measures the kernels on the device, at the size of the call, to price schedules in seconds."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from matrl_schedules import native
from matrl_schedules.checks import EXACT_UP_TO, PROBES
from matrl_schedules.executor import short_side
from matrl_schedules.hermitian import diagonal, hermitian_part
from matrl_schedules.kernels import Kernels, cholesky_or_nan
from matrl_schedules.program import INPUT, Instruction, Program
from matrl_schedules.run import chunk_length
from matrl_tuner import timing
from matrl_tuner.cost import CostModel

# Kernels are near their full rate by this size, so larger ones are scaled up from it.
_LARGEST_TIMED = 1280
_SMALL_OPERATIONS_A_CALL = 45
_SMALL_OPERATIONS_A_NATIVE_CALL = 5
# The eigh route peaks at three matrices, and a schedule may take 1.5 times as much.
_BUFFERS_WHEN_LARGE = 4.5
# A native kernel is timed on about this many multiplications, which takes a millisecond or less.
_NATIVE_WORK = 1 << 25


def _noise(like: Tensor, *shape: int) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    return torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu").to(like)


def _near_identity(like: Tensor, count: int, n: int) -> Tensor:
    S = hermitian_part(_noise(like, count, n, n)).div_(4 * n**0.5)
    diagonal(S).add_(1)
    return S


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
    S = _near_identity(like, count, size)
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


def _chain(kind: str, length: int) -> Program:
    """One instruction over and over, each reading the result of the one before."""
    instructions = []
    for last in range(length):
        if kind == "sum":
            instructions.append(Instruction(last + 1, kind, terms=((0.5, last), (0.5, INPUT))))
        else:
            operands = (last,) if kind.endswith("inverse") else (last, INPUT)
            instructions.append(Instruction(last + 1, kind, operands))
    return Program(tuple(instructions), ((1.0, length),))


def measure_native(sample: Tensor, dtype: torch.dtype) -> CostModel | None:
    """As `measure`, for the native executor. None where that cannot serve."""
    n, long_side = sorted(sample.shape[-2:])
    if not native.serves(sample) or n * long_side > native.MAX_ENTRIES:
        return None
    # Enough members that the threads share them out as they will the sample.
    count = min(len(sample), max(_NATIVE_WORK // (8 * max(n, 16) ** 3), torch.get_num_threads()))
    S = _near_identity(sample.new_empty(0, dtype=dtype), count, n)
    out, speck = torch.empty_like(S), S.new_zeros(1)
    repeats = min(max(_NATIVE_WORK // (count * n**3), 1), 8)
    lengths = {"product": repeats, "symmetric": repeats, "sum": 8, "spd_inverse": 1, "copy": 0}
    work: dict[str, Callable[[], object]] = {"speck": lambda: speck * 2}
    for kind, length in lengths.items():
        compiled = native.compile_program(_chain(kind, length))
        work[kind] = functools.partial(native.execute, compiled, [S], [out])
    seconds = timing.least(work, sample.device, 0.03)

    copy, batches, aspect = seconds["copy"], len(sample) / count, long_side / n
    prices = {
        # Noise could make the difference vanish, and nothing is free.
        kind: batches * max(seconds[kind] - copy, 0.1 * seconds[kind]) / length
        for kind, length in lengths.items()
        if length
    }
    product, symmetric = prices["product"], prices["symmetric"]
    prices |= {
        "pass": prices.pop("sum") / 2,
        "coarse": symmetric,
        "gram": aspect * symmetric,
        "apply": aspect * product,
        "probe": product * (1 if n <= EXACT_UP_TO else PROBES / n) * (1 + aspect) / 2,
        # An inverse is a Cholesky factor, that factor's inverse and a product of triangles.
        "cholesky": prices["spd_inverse"] / 2,
        # Elimination does three times the arithmetic, and seldom decides anything.
        "inverse": 3 * prices["spd_inverse"],
        # The input is read three times and the result written once.
        "call": 2 * copy * batches * aspect + _SMALL_OPERATIONS_A_NATIVE_CALL * seconds["speck"],
    }
    return CostModel(prices, n, has_shifted_check=True)
