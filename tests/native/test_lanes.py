"""The kernels with one real or complex matrix in each lane, held to LAPACK's ratios and float64."""

import pytest
import torch

from matrl_fn._eigenvalues.polar_derivative import Svd
from matrl_schedules.backends import native, native_direct
from matrl_schedules.scalars import Scalar, Table
from matrl_schedules.steps.program import Program
from tests import truth
from tests.native.common import SKEW, awkward, every_instruction_set, threads

pytestmark = every_instruction_set
every_dtype = pytest.mark.parametrize("dtype", native_direct.DTYPES)
MAX_RATIO = 10
LIMITS = native_direct.Ordinary(SKEW, 0.0, torch.inf, torch.inf)
ANY_SIZES = torch.inf, torch.inf


def assert_near(X, exact, dtype, n):
    size = exact.abs().amax((-2, -1), keepdim=True).clamp(min=1e-300)
    norms = [torch.linalg.matrix_norm(M / size, 1) for M in (X - exact, exact)]
    assert (norms[0] <= MAX_RATIO * n * torch.finfo(dtype).eps * norms[1]).all(), n


def assert_orthonormal(V, dtype):
    V = V.to(truth.wide(dtype))
    assert_near(V.mH @ V, torch.eye(V.shape[-1], dtype=V.dtype), dtype, V.shape[-2])


@every_dtype
@pytest.mark.parametrize("from_lower", [False, True])
def test_the_eigh_reads_one_triangle(from_lower, dtype):
    for n in [*range(1, 20), 33, 64]:
        A = awkward(n, dtype)
        unread = torch.ones(n, n, dtype=torch.bool).triu(1)
        given = A.masked_fill(unread if from_lower else unread.mT, torch.nan)
        for members in (slice(None), slice(-1, None)):
            values, rows, _ = native_direct.eigh(given[members], from_lower=from_lower)
            V = rows.mT.to(truth.wide(dtype))
            assert_near((V * values[:, None]) @ V.mH, A[members].to(V), dtype, n)
            assert_orthonormal(V, dtype)
            alone = native_direct.eigh(given[members], from_lower=from_lower, vectors=False)[0]
            assert (values.diff() >= 0).all() and torch.equal(alone, values)


@every_dtype
@pytest.mark.parametrize("full", [False, True])
def test_the_svd_at_any_shape_and_rank(full, dtype):
    for rows, columns in [
        (1, 1),
        (1, 5),
        (6, 1),
        (2, 2),
        (3, 3),
        (9, 4),
        (4, 9),
        (13, 13),
        (24, 24),
    ]:
        whole, n = awkward(max(rows, columns), dtype), min(rows, columns)
        A = torch.cat([whole, whole * torch.randn_like(whole)])[:, :rows, :columns].contiguous()
        U, S, Vh = native_direct.svd(A, full=full)
        assert (S.diff() <= 0).all() and (S >= 0).all()
        assert_orthonormal(U, dtype)
        assert_orthonormal(Vh.mH, dtype)
        wide = truth.wide(dtype)
        product = (U[..., :n].to(wide) * S[:, None]) @ Vh[:, :n].to(wide)
        assert_near(product, A.to(wide), dtype, max(rows, columns))
        assert torch.equal(native_direct.svd(A, vectors=False)[0], S)


@every_dtype
def test_the_svd_at_any_scale_and_of_a_broken_member(dtype):
    reach = 36 if torch.finfo(dtype).bits == 32 else 300
    scales = torch.logspace(-reach, reach, 21, dtype=torch.float64)[:, None]
    A = torch.randn(21, 5, 4, dtype=truth.wide(dtype))
    scaled = (A * scales[..., None]).to(dtype)
    found = native_direct.svd(scaled)[1] / scales
    assert torch.allclose(found, torch.linalg.svdvals(A), rtol=0, atol=50 * torch.finfo(dtype).eps)
    scaled[20, 1, 2] = torch.inf
    assert native_direct.svd(scaled) is None


@every_dtype
@pytest.mark.parametrize("shape", [(1, 1), (3, 3), (7, 2), (2, 7), (12, 12)])
def test_polar_and_its_derivative(shape, dtype):
    A, G = torch.randn(2, 11, *shape, dtype=dtype)
    U, H, values, rows = native_direct.polar(A, proper=False, keep=True)
    assert all(
        truth.error(*pair) <= truth.TOL[dtype]
        for pair in zip((U, H), truth.exact_polar(A), strict=True)
    )
    assert torch.equal(H, H.mH)
    wide = truth.wide(dtype)
    expected = Svd(U.to(wide), values[..., None].double(), rows.mT.to(wide)).of_u(G.to(wide))
    found = native_direct.differentiate_polar(rows, values, U, G)
    assert torch.allclose(found.to(wide), expected, rtol=0, atol=truth.TOL[dtype] * expected.norm())


@every_dtype
@pytest.mark.parametrize("exponent", [-3, -1, 1, 2, 7])
def test_whole_powers_at_every_size(exponent, dtype):
    for n in [*range(1, 19), 40]:
        A = truth.sample("inv", n, (5,), dtype, condition=2)
        X, declined = native_direct.by_products(A, 0.1, LIMITS, exponent, ANY_SIZES)
        assert truth.error(X, truth.exact(A, exponent, 0.1)) <= truth.TOL[dtype], n
        assert declined == []
        if exponent < 0:
            exact = float(torch.linalg.cond(A[2] + 0.1 * torch.eye(n), "fro").abs())
            for share, is_declined in [(0.9999, True), (1.0001, False)]:
                most = share * exact, torch.inf
                declined = native_direct.by_products(A, 0.1, LIMITS, exponent, most)[1]
                assert (2 in declined) == is_declined


@every_dtype
@pytest.mark.parametrize("n", [2, 20])
def test_an_inverse_pivots_and_says_when_there_is_none(n, dtype):
    A = torch.eye(n, dtype=dtype).flip(0).repeat(5, 1, 1)
    assert torch.equal(native_direct.by_products(A, 0.0, LIMITS, -1, ANY_SIZES)[0], A)
    A[3] = 1
    assert native_direct.by_products(A, 0.0, LIMITS, -1, ANY_SIZES)[1] == [3]


@every_dtype
@pytest.mark.parametrize("count", [9, 64, 200])
def test_a_few_awkward_members_are_declined_alone(count, dtype):
    A = truth.sample("inv", 3, (count,), dtype)
    expected, _ = native_direct.by_products(A, 0.0, LIMITS, -1, ANY_SIZES)
    A[-1, 0, 1] = torch.nan
    X, declined = native_direct.by_products(A, 0.0, LIMITS, -1, ANY_SIZES)
    assert declined == [count - 1] and torch.equal(X[:-1], expected[:-1])
    A[::2] = 0
    assert native_direct.by_products(A, 0.0, LIMITS, -1, ANY_SIZES)[1] is None


@every_dtype
@pytest.mark.parametrize("n", [1, 3, 5, 16, 37])
def test_a_derivative_from_a_formula_or_a_table(n, dtype):
    spectrum = truth.spread(n, batch=(7,))
    spectrum[:3, : n // 2] = 1
    values, rows, _ = native_direct.eigh(truth.with_spectrum(spectrum, dtype))
    G, V, f = torch.randn_like(rows), rows.mT.to(truth.wide(dtype)), Scalar("log")
    inside = V.mH @ (G + G.mH).to(V) @ V / 2
    expected = V @ (inside * f.slope(values[..., None], values[:, None])) @ V.mH
    at = values.to(dtype.to_real())
    table = Table.of(at, at.log(), 1 / at)
    assert truth.error(native_direct.differentiate(rows, values, f, G), expected) < truth.TOL[dtype]
    assert truth.error(native_direct.differentiate(rows, at, table, G), expected) < truth.TOL[dtype]
    assert truth.error(V @ (inside * table.slopes()) @ V.mH, expected) < truth.TOL[dtype]


@every_dtype
def test_the_same_bits_at_any_thread_count_and_in_any_batch(dtype):
    def everything(A):
        X = native_direct.by_products(A, 0.0, LIMITS, -2, ANY_SIZES)[0]
        found = [X, *native_direct.svd(A), native_direct.differentiate_power(A, 0.0, 3, X)]
        return [*found, *native_direct.eigh(A)[:2]] if dtype.is_complex else found

    A = truth.sample("inv", 6, (403,), dtype)
    with threads(1):
        expected = everything(A)
    with threads(3):
        assert all(map(torch.equal, everything(A), expected))
    assert all(map(torch.equal, everything(A[-2:]), [X[-2:] for X in expected]))


def test_a_ladder_must_take_and_give_a_rectangle():
    square = native.compile_program(Program((), ((1.0, 0),)))
    with pytest.raises(ValueError, match="a rung takes a rectangle"):
        native.compile_ladder([square], [1.0], 1.2)
