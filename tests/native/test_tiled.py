"""The tiled products, and the Cholesky factors that are built on them, against float64."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from matrl_schedules.backends import native
from matrl_schedules.backends.cholesky import TiledFactor
from tests import truth
from tests.native.common import both_dtypes, every_instruction_set, threads

pytestmark = every_instruction_set
sides = st.one_of(st.integers(1, 40), st.integers(180, 420))


def inside_nan(count, rows, columns, dtype, by_columns=False):
    """A view whose surroundings would show if they were read or written."""
    shape = (columns, rows) if by_columns else (rows, columns)
    whole = torch.full((count, shape[0] + 2, shape[1] + 3), torch.nan, dtype=dtype)
    view = whole[:, 1:-1, 1:-2].normal_()
    return (view.mT if by_columns else view), whole


@both_dtypes
@settings(max_examples=60)
@given(
    count=st.integers(1, 3),
    shape=st.tuples(sides, sides, sides),
    layouts=st.tuples(st.booleans(), st.booleans()),
    symmetric=st.booleans(),
    coarse=st.booleans(),
)
def test_any_shape_and_layout(dtype, count, shape, layouts, symmetric, coarse):
    rows, depth, columns = shape
    columns = rows if symmetric else columns
    left, _ = inside_nan(count, rows, depth, dtype, layouts[0])
    right, _ = inside_nan(count, depth, columns, dtype, layouts[1])
    (out, whole), (term, _) = (inside_nan(count, rows, columns, dtype) for _ in range(2))
    expected = 0.5 * left.double() @ right.double() + 2 * out - term + 3 * torch.eye(rows, columns)
    if symmetric:
        expected = expected.tril() + expected.tril(-1).mT
    terms = [(2.0, out), (-1.0, term)]
    native.multiply(out, left, right, 0.5, terms, 3.0, symmetric=symmetric, coarse=coarse)
    rounded = coarse and dtype == torch.float32 and native.has_bfloat16()
    unit = 2.0**-8 if rounded else 8 * torch.finfo(dtype).eps
    assert ((out - expected).abs() <= unit * (left.abs() @ right.abs() + 10)).all()
    assert whole.isnan().sum() == whole.numel() - out.numel()
    assert not symmetric or torch.equal(out, out.mT)


def test_a_coarse_product_rounds_to_the_nearest_bfloat16():
    if not native.has_bfloat16():
        pytest.skip("these instructions have no bfloat16")
    left, right = torch.randn(2, 1, 70, 70)
    out = native.multiply(torch.empty_like(left), left, right, coarse=True)
    assert truth.error(out, left.bfloat16().double() @ right.bfloat16().double()) < 1e-6


@both_dtypes
@pytest.mark.parametrize("n", [1, 100, 128, 129, 410])
def test_factors_solve_and_invert(n, dtype):
    A, rows = truth.sample("sqrt", n, (2,), dtype), torch.randn(2, 5, n, dtype=dtype)
    A[1, n // 2, n // 2] = -1
    G, factor = torch.linalg.cholesky(A[0].double()).inverse(), TiledFactor(A)
    assert factor.nan_unless_definite().isnan().tolist() == [False, True]
    pairs = [
        (factor.over(rows), rows[0].double() @ G),
        (factor.over_adjoint(rows), rows[0].double() @ G.mT),
        (factor.into_inverse(torch.empty_like(A)), G),
    ]
    for found, expected in pairs:
        assert truth.error(found[0], expected) < 20 * torch.finfo(dtype).eps
        assert found[1].isnan().any()


@both_dtypes
def test_the_same_bits_however_the_tiles_are_cut(dtype):
    A = truth.sample("sqrt", 450, (1,), dtype)

    def results():
        G = TiledFactor(A).into_inverse(torch.empty_like(A))
        kinds = [{"coarse": True}, {"symmetric": True, "left_is_upper": True}]
        return [native.multiply(torch.empty_like(A), G.mT, G, **kind) for kind in kinds]

    with threads(1):
        expected = results()
    with threads(7):
        assert all(map(torch.equal, results(), expected))


def test_shapes_that_do_not_fit_are_refused():
    A = torch.ones(1, 4, 6)
    with pytest.raises(ValueError, match="do not fit"):
        native.multiply(torch.empty(1, 4, 4), A, A)
    with pytest.raises(ValueError, match="must be square"):
        native.multiply(torch.empty(1, 4, 6), A, torch.ones(1, 6, 6), symmetric=True)
    with pytest.raises(ValueError, match="scattered"):
        native.multiply(torch.empty(1, 4, 4).mT, A, A.mT)
