"""The five functions of general matrices, against mpmath, SciPy and closed forms."""

import cmath
import math
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.linalg import LinAlgError

import matrl_fn
from matrl_fn import linalg
from matrl_fn._methods.general import schur
from tests import general, methods, truth
from tests.general import NAMES, call
from tests.truth import TOL, error

pytestmark = pytest.mark.usefixtures("both_ways")
every_name = pytest.mark.parametrize("name", NAMES)
real_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def double(rows):
    return torch.tensor(rows, dtype=torch.float64)


def batch_for(name, count, n, dtype=torch.float32):
    return torch.stack([general.draw("ordinary", name, n, dtype) for _ in range(count)])


@given(
    name=st.sampled_from(NAMES),
    kind=st.sampled_from(general.KINDS),
    dtype=st.sampled_from(general.DTYPES),
    n=st.integers(2, 4),
    seed=st.integers(0, 999),
)
def test_awkward_matrices_keep_the_promise(name, kind, dtype, n, seed):
    torch.manual_seed(seed)
    A = general.draw(kind, name, n, dtype)
    X = call(name, A)
    assert X.dtype == dtype and general.excess(name, A, X) <= 1


@every_name
@pytest.mark.parametrize("dtype", general.DTYPES)
@pytest.mark.parametrize("n", [1, 3, 4, 7, 100])
def test_the_iteration_answers_ordinary_matrices_as_scipy_does(name, n, dtype):
    A = general.draw("ordinary", name, n, dtype)
    with methods.watching() as (runs, _):
        X = call(name, A)
    assert methods.names(runs) == ["iteration"]
    assert error(X, general.by_scipy(name, A.to(truth.wide(dtype)))) <= TOL[dtype]


@every_name
@pytest.mark.parametrize("kind", ["defective", "half turn", "pose"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_so_does_the_last_resort(name, kind, dtype):
    A, state = general.draw(kind, name, 3, dtype), np.random.get_state()[1:3]
    with methods.using([schur.METHOD], "GENERAL_METHODS"), warnings.catch_warnings(action="error"):
        X = call(name, A)
    assert general.excess(name, A, X) <= 1
    assert all(map(np.array_equal, state, np.random.get_state()[1:3]))


@pytest.mark.parametrize("name", ["log", "sqrt", "twelfth"])
def test_a_large_residual_is_no_error_while_digits_are_left(name):
    Q = truth.unitary(3, 3)
    A = Q @ (torch.diag(double([0.5, 1.4, 1.8])) + 2000 * torch.ones(3, 3).triu(1)) @ Q.mT
    assert general.excess(name, A, call(name, A)) <= 1


@pytest.mark.parametrize("name", ["log", "sqrt", "twelfth"])
def test_a_defective_negative_eigenvalue_that_rounding_has_split(name):
    Q = truth.unitary(20, 2, 2)
    assert call(name, Q @ double([[-1, 1], [0, -1]]) @ Q.mT, on_error="nan").isnan().all()


@real_dtypes
def test_exp_where_torch_errs(dtype):
    c, s, e, b = math.cos(0.5), math.sin(0.5), math.e, 1e8
    turn = torch.tensor([[0, -0.5], [0.5, 0]], dtype=dtype)
    assert error(linalg.matrix_exp(turn), double([[c, -s], [s, c]])) <= TOL[dtype] / 10
    found = linalg.matrix_exp(torch.tensor([[1, b], [0, -1]], dtype=dtype))
    expected = double([[e, b * math.sinh(1)], [0, 1 / e]])
    assert torch.allclose(found.double(), expected, rtol=TOL[dtype], atol=0)
    for t in (1e2, 1e4, 1e6):
        found = linalg.matrix_exp(t * torch.tensor([[-1, 1], [2, -2]], dtype=dtype))
        assert error(found, double([[2, 1], [2, 1]]) / 3) <= max(TOL[dtype], 1e-15 * t)


@every_name
def test_members_never_affect_each_other(name):
    A = batch_for(name, 21, 3)
    expected = call(name, A)
    A[3], A[8, 0, 0], A[9, 1, 2], A[14] = 1e30 * A[3], torch.nan, torch.inf, 0
    with pytest.warns(
        RuntimeWarning, match="NaN or inf in batch member 8, batch member 9"
    ) as warned:
        X = call(name, A, **{} if name == "exp" else {"on_error": "nan"})
    others = [i for i in range(21) if i not in (3, 8, 9, 14)]
    assert len(warned) == 1 and X[8:10].isnan().all() and torch.equal(X[others], expected[others])
    torch.testing.assert_close(call(name, A[0]), X[0], rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(("dtype", "allowed"), [(torch.float64, 2e-9), (torch.float32, 1e-5)])
def test_a_pose_near_a_half_turn_has_its_twist(dtype, allowed):
    twist = torch.zeros(4, 4).double()
    twist[0, 1], twist[1, 0], twist[:3, 3] = 1e-6 - math.pi, math.pi - 1e-6, double([1, 2, 3])
    X = linalg.matrix_log(general.exact("exp", twist).real.to(dtype))
    assert X.dtype == dtype and error(X, twist) <= allowed


def test_closed_forms():
    c, s = math.cos(3e-4), math.sin(3e-4)
    assert linalg.matrix_log(torch.tensor([[c, -s], [s, c]]))[1, 0] == pytest.approx(3e-4, rel=1e-6)
    found = linalg.matrix_log(double([[2, 1], [0, 2]]))
    assert error(found, double([[math.log(2), 0.5], [0, math.log(2)]])) <= 1e-14
    month = linalg.matrix_power(double([[0.9, 0.08, 0.02], [0.1, 0.8, 0.1], [0, 0, 1]]), 1 / 12)
    assert torch.allclose(month[0], double([0.99085, 0.00777, 0.00138]), atol=1e-5)
    found = linalg.matrix_sign(double([[1, 1, 0], [0, 1, 0], [0, 0, -0.25]]))
    assert error(found, torch.diag(double([1, 1, -1]))) <= 1e-14


NO_VALUE = [
    *((name, [[0, 1], [0, 0]], "singular") for name in ("sqrt", "log", "twelfth")),
    *((name, [[1, -1], [1, -1]], "singular") for name in ("sqrt", "log", "twelfth")),
    *((name, [[1, 0], [0, 0]], "singular") for name in ("log", "power-1.3")),
    *((name, [[1, 5], [0, -2]], "negative.*complex dtype") for name in ("sqrt", "log")),
    ("log", [[-1, 0], [0, -1]], "negative.*complex dtype"),
    ("sqrt", [[0, 1], [1, 0]], "negative.*complex dtype"),
    ("sign", [[0, 1], [-1, 0]], "imaginary axis"),
    ("sign", [[1, 2], [-1, -1]], "imaginary axis"),
    ("sign", [[1, 1], [0, 0]], "imaginary axis"),
]


@real_dtypes
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("name", "rows", "words"), NO_VALUE)
def test_no_principal_value(name, rows, words, dtype):
    A = batch_for(name, 6, 2, dtype).view(2, 3, 2, 2)
    A[1, 2] = torch.tensor(rows)
    with pytest.raises(LinAlgError, match=rf"batch member \(1, 2\) .*{words}.*on_error='nan'"):
        call(name, A)
    X = call(name, A.requires_grad_(), on_error="nan")
    X.sum().backward()
    for found in (X, A.grad):
        assert found[1, 2].isnan().all() and found.isnan().sum() == 4


@pytest.mark.parametrize("phase", [0, 4, -4])
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_the_negative_axis_has_one_branch(dtype, phase):
    Y, eye = torch.tensor([[0, -1j], [1j, 0]], dtype=torch.complex128), torch.eye(2).double()
    A = (Y * cmath.rect(1, phase * torch.finfo(dtype).eps)).to(dtype)
    assert error(linalg.matrix_power(A, 0.5), (1 + 1j) / 2 * eye + (1 - 1j) / 2 * Y) <= TOL[dtype]
    assert error(linalg.matrix_log(A), 1j * math.pi * (eye - Y) / 2) <= TOL[dtype]
    third = cmath.rect(1, math.pi / 3)
    assert error(linalg.matrix_power(A, 1 / 3), (eye + Y + third * (eye - Y)) / 2) <= TOL[dtype]


@pytest.mark.parametrize("dtype", general.DTYPES)
@pytest.mark.parametrize(("n", "rank"), [(4, 0), (4, 1), (12, 5), (64, 20)])
def test_a_singular_covariance_has_the_root_that_sqrt_gives(n, rank, dtype):
    X = torch.randn(n, rank, dtype=dtype)
    A = (X @ X.mH + (X @ X.mH).mH) / 2
    found, expected = linalg.matrix_sqrt(A), matrl_fn.sqrt(A)
    assert (found - expected).norm() <= 4 * torch.finfo(dtype).eps ** 0.5 * expected.norm()


def test_a_projector_is_its_own_root():
    P = double([[1, 3], [0, 0]])
    assert error(linalg.matrix_sqrt(P), P) <= 1e-14 and error(call("twelfth", P), P) <= 1e-14


@pytest.mark.parametrize(
    ("dtype", "scale"),
    [(torch.float32, 2.0**-100), (torch.float32, 2.0**100), (torch.float64, 2.0**-900)],
)
def test_any_scale(dtype, scale):
    A, eye = torch.tensor([[2, 1], [0.5, 3]], dtype=dtype), torch.eye(2).double()
    root, logarithm = (general.exact(name, A).real for name in ("sqrt", "log"))
    assert error(linalg.matrix_sqrt(scale * A), scale**0.5 * root) <= TOL[dtype]
    assert error(linalg.matrix_log(scale * A), logarithm + math.log(scale) * eye) <= TOL[dtype]
    assert error(linalg.matrix_sign(-scale * A), -eye) <= TOL[dtype]


def test_exp_overflows_and_underflows_in_silence():
    X = linalg.matrix_exp(torch.eye(2) * torch.tensor([100, -1e4, 1e30, 1.0])[:, None, None])
    assert not X[0].isfinite().all() and not X[1].any() and not X[2].isfinite().all()
    assert X[3, 0, 0] == pytest.approx(math.e)


def test_whole_powers_are_torchs_own():
    A = torch.randn(3, 4, 4)
    for k in (0, 3, -2.0):
        assert torch.equal(linalg.matrix_power(A, k), torch.linalg.matrix_power(A, int(k)))
    A[1] = 0
    with pytest.raises(LinAlgError, match="element 1"):
        linalg.matrix_power(A, -1)
    assert linalg.matrix_power(A, -1, on_error="nan").isnan().sum((1, 2)).tolist() == [0, 16, 0]
    assert matrl_fn.explain(linalg.matrix_power, A, 3).method == "products"


@every_name
def test_any_layout_and_dtype(name):
    A = batch_for(name, 6, 3, torch.complex64).view(2, 3, 3, 3)
    expected = call(name, A)
    assert torch.allclose(call(name, A.mH), expected.mH, atol=1e-5)
    assert torch.allclose(call(name, A[0, 0].expand(5, 3, 3)), expected[0, 0], atol=1e-5)
    assert np.array_equal(call(name, A.numpy()), expected.numpy())
    for shape in ((0, 3, 3), (2, 0, 0)):
        assert call(name, torch.ones(shape)).shape == shape
    assert call(name, A.to("meta")).shape == A.shape
    half = A.real.bfloat16()
    assert torch.equal(call(name, half), call(name, half.float()).bfloat16())
    with torch.autocast("cpu"):
        assert torch.equal(
            call(name, A.real), torch.autocast("cpu", enabled=False)(call)(name, A.real)
        )


def test_wrong_arguments():
    with pytest.raises(ValueError, match="matrix_log takes square"):
        linalg.matrix_log(torch.ones(2, 3))
    with pytest.raises(TypeError, match=r"A\.float"):
        linalg.matrix_exp(torch.ones(2, 2).long())
    with pytest.raises(ValueError, match="exponent must be finite"):
        linalg.matrix_power(torch.eye(2), math.inf)
    with pytest.raises(ValueError, match="on_error must be"):
        linalg.matrix_sqrt(torch.eye(2), on_error="skip")


def test_explain_names_what_runs():
    A = torch.stack([torch.eye(2), torch.zeros(2, 2), torch.zeros(2, 2)])
    with methods.watching() as (runs, _):
        linalg.matrix_sqrt(A)
    found = matrl_fn.explain(linalg.matrix_sqrt, A)
    assert methods.names(runs) == ["iteration", "Schur"] and found.method == "Schur"
    assert "iteration: answers 1 of 3" in str(found) and "eigh" not in str(found)
    assert matrl_fn.explain("matrix_exp", A).method == "iteration"


def test_scipy_is_imported_only_when_it_is_needed():
    code = """
for A in (torch.eye(2), torch.zeros(2, 2)):
    matrl_fn.linalg.matrix_sqrt(A)
    print("scipy.linalg" in sys.modules)
"""
    assert truth.output_of(truth.start_python(code)).split() == ["False", "True"]
