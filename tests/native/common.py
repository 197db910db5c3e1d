import contextlib

import pytest
import torch

from matrl_schedules.backends import native

SKEW = native.SkewLimits(of_norm=1e-3, rounding=1e-6, of_units=2e-2)
SIZES = range(1, 131)
both_dtypes = pytest.mark.parametrize("dtype", native.DTYPES, ids=["float32", "float64"])
every_instruction_set = pytest.mark.usefixtures("instruction_set")


@contextlib.contextmanager
def threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def execute(program, A, rectangular=False):
    """A program's first output, from the native executor."""
    compiled = native.compile_program(program, rectangular=rectangular)
    count, _, n = A.shape
    outputs = [A.new_empty((count, n, n) if i else A.shape) for i in range(len(program.outputs))]
    native.execute(compiled, [A.contiguous()], outputs)
    return outputs[0]
