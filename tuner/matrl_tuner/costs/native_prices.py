"""Measures the native executor's kernels, to price schedules on it in seconds."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from matrl_schedules.backends import native
from matrl_schedules.checks.bounds import EXACT_UP_TO, PROBES
from matrl_schedules.steps.program import INPUT, Instruction, Program
from matrl_tuner.costs import timing
from matrl_tuner.costs.cost_model import CostModel
from matrl_tuner.costs.prices import near_identity

# A kernel is timed on about this many multiplications, which takes a millisecond or less. On small
# matrices it is repeated, up to this often, so that it outweighs reading them in.
_WORK, _MAX_REPEATS = 1 << 25, 8
# A smaller matrix costs as much as one of this size, to which it is padded.
_PADDED_SIZE = 16
_SECONDS = 0.03
# Noise could make a kernel seem free, so it costs at least this share of its whole timing.
_LEAST_SHARE = 0.1
# The interpreter's part of a call, in operations on a tensor of one entry.
_TINY_OPERATIONS = 5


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


def measure(sample: Tensor, dtype: torch.dtype, *, brief: bool = False) -> CostModel | None:
    """As `prices.measure`, for the native executor. None where that cannot serve."""
    n, long_side = sorted(sample.shape[-2:])
    if not native.serves(sample) or n * long_side > native.MAX_ENTRIES:
        return None
    # Enough members that the threads share them out as they will the sample.
    count = min(
        len(sample),
        max(_WORK // (_MAX_REPEATS * max(n, _PADDED_SIZE) ** 3), torch.get_num_threads()),
    )
    S = near_identity(sample.new_empty(0, dtype=dtype), count, n)
    out, tiny = torch.empty_like(S), S.new_zeros(1)
    repeats = min(max(_WORK // (count * n**3), 1), _MAX_REPEATS)
    lengths = {
        "product": repeats,
        "symmetric": repeats,
        "sum": _MAX_REPEATS,
        "spd_inverse": 1,
        "copy": 0,
    }
    work: dict[str, Callable[[], object]] = {"tiny": lambda: tiny * 2}
    for kind, length in lengths.items():
        compiled = native.compile_program(_chain(kind, length))
        work[kind] = functools.partial(native.execute, compiled, [S], [out])
    seconds = timing.least(work, sample.device, 0.0 if brief else _SECONDS)

    copy, batches, aspect = seconds["copy"], len(sample) / count, long_side / n
    prices = {
        kind: batches * max(seconds[kind] - copy, _LEAST_SHARE * seconds[kind]) / length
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
        "call": 2 * copy * batches * aspect + _TINY_OPERATIONS * seconds["tiny"],
    }
    return CostModel(prices, n, has_shifted_check=True)
