import pytest
import torch

from matrl_schedules.backends import native
from matrl_schedules.backends.kernels import Kernels
from matrl_schedules.checks import spectral_norm
from tests import truth
from tests.native.common import both_dtypes, every_instruction_set, threads


def definite(count, n, dtype):
    rows = torch.randn(count, n, 3 * n, dtype=torch.float64)
    return (rows @ rows.mT / (3 * n)).to(dtype)


@every_instruction_set
@both_dtypes
@pytest.mark.parametrize("n", [1, 7, 8, 17, 32, 33, 47, 49, 96, 97, 131, 200, 411])
def test_the_inverse_factor_is_lapacks_at_any_thread_count(n, dtype):
    A = definite(1, n, dtype)
    with threads(1):
        found = native.inverse_factor(A)
    exact = torch.linalg.inv(torch.linalg.cholesky(A.double()))
    assert truth.error(found, exact) < 20 * torch.finfo(dtype).eps
    assert not found.triu(1).any()
    for count in (2, 3, 7):
        with threads(count):
            assert torch.equal(native.inverse_factor(A), found)


@every_instruction_set
@both_dtypes
@pytest.mark.parametrize("count", [1, 2, 7])
def test_a_bad_pivot_is_found_in_whichever_threads_block_it_lies(count, dtype):
    # At this size a team takes one matrix after another, so a failure must not outlast its member.
    n = 401
    A = definite(1, n, dtype).repeat(2, 1, 1)
    with threads(count):
        for place, bad in [(0, -1), (15, 0), (48, torch.nan), (97, torch.inf), (n - 1, 0)]:
            A[0] = A[1]
            A[0, place, place] = bad
            assert native.are_definite(A) == [False, True]
            assert native.are_definite(A[:1]) == [False]
            G = native.inverse_factor(A)
            assert G[0].isnan().all() and G[1].isfinite().all()


@pytest.mark.parametrize("n", [600, 900], ids=["whole", "in tiles"])
def test_large_inverses_and_muons_check(n):
    A, kernels = definite(2, n, torch.float32), Kernels.usual(n)
    exact = torch.cholesky_inverse(torch.linalg.cholesky(A.double()))
    assert truth.error(kernels.spd_inverse(A), exact) < 2e-6
    X = torch.linalg.qr(A).Q
    X[1, :, n // 2] *= 1.26
    assert spectral_norm.unbounded(X, kernels) == [1]
