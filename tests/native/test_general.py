"""The lanes for general matrices, on each instruction set."""

import pytest
import torch

from matrl_schedules.backends import native, native_direct, native_general
from matrl_schedules.general import in_lanes, on_torch
from matrl_schedules.general.algorithms import FUNCTIONS, Task
from tests import truth
from tests.native.common import every_instruction_set, threads

every_dtype = pytest.mark.parametrize("dtype", native_direct.DTYPES)
SIZES = [1, 2, 3, 4, 5, 6, 9, 14]


def task(name, n, order=0, angle=0.0):
    return Task(name, 0.3, order, n, 2e-16, 1e-16, 1e-10, angle)


def sample(n, dtype, order=0):
    """37 members, which is a multiple of no group. Their loops take unequal numbers of steps."""
    A = 0.1 * torch.randn(37, (1 + order) * n, n, dtype=dtype) / n**0.5
    A[:, :n] += torch.diag_embed(torch.rand(37, n) * torch.logspace(-1, 1, 37)[:, None] + 0.6)
    return A


@every_instruction_set
@every_dtype
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_recorded_program_does_what_torch_does(name, dtype):
    for n in SIZES:
        order = n % 3 if name != "matrix_sign" else 0
        own, A = task(name, n, order, 1e-3 * dtype.is_complex), sample(n, dtype, order)
        expected = on_torch.run(own, A.to(truth.wide(dtype)))[0]
        assert truth.error(in_lanes.run(own, A)[0], expected) <= truth.TOL[dtype] / 10


@every_instruction_set
@pytest.mark.parametrize("n", [3, 4, 9])
def test_a_members_bits_depend_on_neither_the_batch_nor_the_threads(n):
    own, A = task("matrix_power", n), sample(n, torch.float64).repeat(9, 1, 1)
    A[5], A[6] = torch.nan, -A[6]
    with threads(3):
        X, doubtful = in_lanes.run(own, A)
    alone = torch.stack([in_lanes.run(own, member)[0] for member in A[:37]])
    assert doubtful == [5, 6] and torch.equal(X[:37].nan_to_num(), alone.nan_to_num())


@every_instruction_set
@every_dtype
@pytest.mark.parametrize("n", SIZES)
def test_factors_and_solves(n, dtype):
    A, B = truth.unitary(37, n, n, dtype=dtype).to(dtype), torch.randn(37, n, 5, dtype=dtype)
    S, L, X = truth.sample("sqrt", n, (37,), dtype), torch.empty_like(A), torch.empty_like(B)
    assert native_general.solve("cholesky", S, None, L)
    assert truth.error(L @ L.mH, S) <= truth.TOL[dtype]
    for kind, M, whole in [("lu", A, A), ("triangular", L, L), ("cholesky solve", L, S)]:
        assert native_general.solve(kind, M, B, X)
        assert truth.error(whole @ X, B) <= truth.TOL[dtype]
    A[36] = 0
    assert not any(native_general.solve(kind, A, None, L) for kind in ("lu", "cholesky"))


@pytest.mark.parametrize(
    "lines",
    [
        [("power", [0, 0])],
        [("product", [1, 0])],
        [("sum", [1, 0, 0])],
        [("sum", [1, 0] + [0, 0] * 4)],
        [("inverse", [1 << 40, 0])],
        [],
    ],
)
def test_a_faulty_program_is_refused(lines):
    with pytest.raises(ValueError):
        native.module.LaneProgram(1, [0.0], lines, 1, 0)


def test_tensors_that_do_not_fit_are_refused():
    A = torch.ones(4, 3, 3)
    for call in [
        lambda: in_lanes.run(task("matrix_exp", 3, order=1), A),
        lambda: native_general.solve("lu", A, A[:3], A.clone()),
        lambda: native_general.solve("lu", A, None, A.double()),
        lambda: native_general.solve("lu", A, None, None, factors=(A, torch.ones(4, 2).int())),
        lambda: native_general.solve("qr", A, None, A.clone()),
    ]:
        with pytest.raises(ValueError):
            call()
