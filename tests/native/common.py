import contextlib

import pytest
import torch

from matrl_schedules.backends import native
from tests import truth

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


def awkward(n, dtype=torch.float64):
    """19 matrices, which is a multiple of no vector's lanes."""
    index, noise = torch.arange(n).double(), torch.randn(n, n).double()
    steep, full = truth.spread(n, 1e14), noise + noise.mT
    spectra = [
        steep,
        steep * (-1) ** index,
        torch.ones(n),
        1 + 1e-9 * index,
        4.0 ** -(index % 3) + 1e-13 * torch.rand(n),
        (index == 0).double(),
        (index < n / 2).double(),
        torch.where(index == 0, 1e-10, 1.0),
    ]
    beside = torch.diag(torch.ones(n - 1).double(), 1)
    beside = beside + beside.mT
    half = (index[:, None] < n // 2) == (index < n // 2)
    units = steep.sqrt()
    others = [
        full,
        torch.zeros(n, n),
        torch.ones(n, n),
        torch.eye(n),
        torch.diag(torch.randn(n)),
        beside,
        beside + torch.diag((index - n // 2).abs()),  # Wilkinson's, with close pairs
        full * half,
        *(full * torch.outer(u, u) for u in (units, units.flip(0), units[torch.randperm(n)])),
    ]
    rotated = truth.with_spectrum(torch.stack([s.double() for s in spectra]), torch.float64)
    A = torch.cat([rotated, torch.stack([A.double() for A in others])])
    if dtype.is_complex:
        # Phases on the features keep the eigenvalues, and the zeros.
        phases = torch.exp(1j * torch.randn(len(A), n, 1, dtype=torch.float64))
        A = A * phases * phases.mH
        A[:8] = truth.with_spectrum(torch.stack([s.double() for s in spectra]), A.dtype)
        A = (A + A.mH) / 2
    return A.to(dtype)
