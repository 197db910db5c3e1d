"""Times each kind of kernel on a small stack of square matrices."""

import functools
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from matrl_schedules.backends import lapack, native
from matrl_schedules.backends.hermitian import diagonal, hermitian_part
from matrl_schedules.backends.kernels import Kernels
from matrl_schedules.checks.bounds import EXACT_UP_TO, PROBES
from matrl_schedules.hardware import has_fast_bfloat16
from matrl_schedules.precision import times, widest
from matrl_schedules.steps.program import INPUT, Instruction, Program
from matrl_schedules.storage.prices import Measured
from matrl_tuner.costs.timing import Clock

# LU and QR are slow and seldom decide anything, so they are timed on this many members at most.
_FACTORED_MEMBERS = 16
# From this size, the kinds of product differ enough to be worth timing against each other.
_VARIANTS_FROM = 192
# The usual kind of product is left only for one that takes at most this share of its time.
_CLEAR_GAIN = 0.9
# With the instructions for it, bfloat16 takes less than this many times float32's time.
_BFLOAT16_SLOWDOWN = 1.3
# Below this size, converting to bfloat16 costs more than it saves.
_BFLOAT16_FROM = 256
# An operation on one entry finds nothing in cache after a large kernel, so this many are timed.
_OPERATIONS_TIMED = 20
# A native kernel is repeated up to this often, so that it outweighs reading its input.
_MAX_REPEATS = 8
# It is repeated only while it takes fewer multiplications than this, about a millisecond's worth.
_NATIVE_WORK = 1 << 25
# Noise could make a kernel seem free, so it costs at least this share of its whole timing.
_LEAST_SHARE = 0.1
# Python's part of a native call, in operations on a tensor of one entry.
_OPERATIONS_A_NATIVE_CALL = 5
# So many Cholesky factors are timed in one call.
STACKED_FACTORS = 4
# On an accelerator, a product of this size takes longer than launching it.
_RATES_SHOW_FROM = 1024

Work = dict[str, Callable[[], object]]


def _noise(like: Tensor, *shape: int) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    return torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu").to(like)


def near_identity(like: Tensor, count: int, n: int) -> Tensor:
    """Positive definite matrices, whose powers neither overflow nor vanish."""
    S = hermitian_part(_noise(like, count, n, n)).div_(4 * n**0.5)
    diagonal(S).add_(1)
    return S


def bfloat16_pays(device: torch.device, clock: Clock) -> bool:
    """A CPU tries a small product, since without the instructions it is hundreds of times slower.

    On an accelerator, such a timing would show only the launch.
    """
    if device.type != "cpu":
        return has_fast_bfloat16(device)
    like = torch.empty(0, dtype=torch.float32, device=device)
    single = _noise(like, _VARIANTS_FROM, _VARIANTS_FROM)
    half = single.bfloat16()
    work: Work = {"coarse": lambda: half @ half, "product": lambda: single @ single}
    try:
        seconds = clock.least(work, device)
    except RuntimeError:
        return False
    return seconds["coarse"] < _BFLOAT16_SLOWDOWN * seconds["product"]


def _fastest_kernels(S: Tensor, clock: Clock) -> Kernels:
    usual = Kernels.usual(S.shape[-1])
    if S.shape[-1] < _VARIANTS_FROM or not S.is_cpu:
        return usual
    plain = replace(usual, tiled=False) if usual.tiles(S) else usual
    options = [usual, plain]
    if S.dtype == torch.float32:
        options.append(replace(plain, onednn=not usual.onednn))
    work = {kernels: functools.partial(kernels.hermitian_product, S, S) for kernels in options}
    seconds = clock.least(work, S.device, rounds=3)
    seconds[usual] *= _CLEAR_GAIN
    return min(options, key=seconds.__getitem__)


def on_torch(probe: Tensor, clock: Clock) -> Measured:
    """The kernels of the torch executor, on a stack like `probe`. `CostModel` names them."""
    S, n = near_identity(probe, *probe.shape[:2]), probe.shape[-1]
    kernels, out, one = _fastest_kernels(S, clock), torch.zeros_like(S), S.new_zeros(1)
    rows, few = S[:, : n if n <= EXACT_UP_TO else PROBES].clone(), S[:_FACTORED_MEMBERS]
    work: Work = {
        "product": lambda: kernels.accumulate(out, S, S, 1.0, 0.0),
        "symmetric": lambda: kernels.accumulate_hermitian(out, S, S, 1.0, 0.0),
        "pass": lambda: out.add_(S),
        "probe": lambda: kernels.rows_times(rows, S),
        "operation": lambda: [one * 2 for _ in range(_OPERATIONS_TIMED)],
    }
    if S.dtype == torch.float32 and kernels.tiles(S):
        if native.has_bfloat16():
            work["coarse"] = lambda: native.multiply(out, S, S.mT, symmetric=True, coarse=True)
    elif S.dtype == torch.float32 and n >= _BFLOAT16_FROM and bfloat16_pays(S.device, clock):
        work["coarse"] = lambda: kernels.accumulate_hermitian(out, (T := S.bfloat16()), T, 1.0, 0.0)
    if S.dtype != torch.bfloat16:
        work["cholesky"] = lambda: kernels.factor(S)
        work["spd_inverse"] = lambda: kernels.spd_inverse(S, out)
        work["inverse"] = lambda: lapack.inverse(few)
        # Deflation needs this price. Its small eigh would make an accelerator wait.
        if S.is_cpu:
            work["qr"] = lambda: torch.linalg.qr(few)
    seconds = clock.least(work, S.device)
    seconds["operation"] /= _OPERATIONS_TIMED
    for kind in seconds.keys() & {"inverse", "qr"}:
        seconds[kind] *= len(S) / len(few)
    return Measured.of(seconds, kernels)


def on_accelerator(probe: Tensor, clock: Clock) -> Measured:
    """The kernels of stable schedules, less the time to launch each and to wait for it."""
    S, n = near_identity(probe, *probe.shape[:2]), probe.shape[-1]
    kernels, wide, one = Kernels.usual(n), S.to(widest(S)), S.new_zeros(1)
    rows, wide_rows = (X[:, : n if n <= EXACT_UP_TO else PROBES].clone() for X in (S, wide))
    several = S.repeat(STACKED_FACTORS, 1, 1)
    work: Work = {
        "wait": lambda: one * 2,
        "operation": lambda: [one * 2 for _ in range(1 + _OPERATIONS_TIMED)],
        "product": lambda: kernels.product(S, S),
        "probe": lambda: kernels.product(rows, S),
        "check": lambda: kernels.product(wide_rows, wide),
        "cholesky": lambda: lapack.is_definite(S),
        "stacked cholesky": lambda: lapack.is_definite(several),
        "divide": lambda: lapack.over_triangle(S, S),
    }
    seconds = clock.least(work, S.device)
    wait = seconds.pop("wait")
    found = {kind: max(own - wait, _LEAST_SHARE * own) for kind, own in seconds.items()}
    return Measured.of(found | {"operation": found["operation"] / _OPERATIONS_TIMED, "wait": wait})


def double_over_single(like: Tensor, clock: Clock) -> Measured:
    """A product in each precision, at a size that shows their rates."""
    single = _noise(like, _RATES_SHOW_FROM, _RATES_SHOW_FROM)
    double = single.to(widest(single))
    work: Work = {"product": lambda: times(single, single), "double": lambda: double @ double}
    return Measured.of(clock.least(work, like.device))


def on_native(probe: Tensor, clock: Clock) -> Measured:
    """As `on_torch`, for the native executor."""
    S, n = near_identity(probe, *probe.shape[:2]), probe.shape[-1]
    out, one = torch.empty_like(S), S.new_zeros(1)
    repeats = min(max(_NATIVE_WORK // (len(S) * n**3), 1), _MAX_REPEATS)
    lengths = {"product": repeats, "symmetric": repeats, "sum": _MAX_REPEATS, "spd_inverse": 1}
    work: Work = {"operation": lambda: one * 2}
    for kind, length in {**lengths, "copy": 0}.items():
        compiled = native.compile_program(_chain(kind, length))
        work[kind] = functools.partial(native.execute, compiled, [S], [out])
    seconds = clock.least(work, S.device)
    prices = {
        kind: max(seconds[kind] - seconds["copy"], _LEAST_SHARE * seconds[kind]) / length
        for kind, length in lengths.items()
    }
    prices |= {
        "pass": prices.pop("sum") / 2,
        "coarse": prices["symmetric"],
        "probe": prices["product"] * (1 if n <= EXACT_UP_TO else PROBES / n),
        # An inverse is a Cholesky factor, that factor's inverse and a product of triangles.
        "cholesky": prices["spd_inverse"] / 2,
        # Elimination does three times the arithmetic, and seldom decides anything.
        "inverse": 3 * prices["spd_inverse"],
        # The input is read three times and the result written once.
        "call": 2 * seconds["copy"] + _OPERATIONS_A_NATIVE_CALL * seconds["operation"],
    }
    return Measured.of(prices)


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
