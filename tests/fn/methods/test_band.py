"""Large matrices on the band, and what it leaves to eigh and the SVD."""

import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import matrl_fn
from matrl_fn._eigenvalues import decompose
from matrl_fn._methods.band import fractions
from matrl_schedules.backends import native
from matrl_schedules.scalars import Scalar
from tests import promise, structures, truth
from tests.band import off_band, on_band, skip_without_band, watching
from tests.native.common import both_dtypes, threads
from tests.truth import CALLS, error, exact

NAMES = ["sqrt", "inv_sqrt", "root3", "inv_root4", "inv_root8/3", "power1.7", "log"]


@pytest.fixture(autouse=True)
def direct_mode(monkeypatch):
    skip_without_band()
    monkeypatch.setenv("MATRL_FN_MODE", "direct")


def matrix(kind, n):
    """In float64. The first five kinds are definite."""
    values = truth.spread(n, 1e4)
    if kind == "decaying":
        return truth.with_spectrum(values, torch.float64)
    if kind == "diagonal":
        return torch.diag(values[torch.randperm(n)])
    if kind == "block-diagonal":
        blocks = values[torch.randperm(n)].split([1, 40, n - 60, 19])
        return torch.block_diag(*(truth.with_spectrum(part, torch.float64) for part in blocks))
    if kind == "clustered":
        return truth.with_spectrum(promise.spectrum("clustered", n, 1)[0] ** 3, torch.float64)
    if kind == "graded":
        return (torch.randn(n, 2 * n).double() * truth.spread(n, 30)[:, None]).cov()
    if kind == "singular":
        return torch.randn(n, n // 3).double().cov()
    if kind == "dead features":
        return (torch.randn(n, 2 * n).double() * (torch.arange(n) % 3 > 0)[:, None]).cov()
    assert kind == "zero"
    return torch.zeros(n, n).double()


DEFINITE = ["decaying", "diagonal", "block-diagonal", "clustered", "graded"]
SEMIDEFINITE = ["singular", "dead features", "zero"]


@both_dtypes
@pytest.mark.parametrize("kind", DEFINITE + SEMIDEFINITE)
@pytest.mark.parametrize("n", [257, 303])
def test_every_kind_of_matrix_keeps_the_promise(n, kind, dtype):
    A = matrix(kind, n).to(dtype)[None]
    damping = 0.0 if kind in DEFINITE else 1e-2
    for name in NAMES:
        with on_band():
            X = truth.plain(name)(A, damping=damping)
        assert promise.excess(name, A, X, damping) <= 1, name
        assert torch.equal(X, X.mT)


@pytest.mark.parametrize("kind", DEFINITE + SEMIDEFINITE)
def test_every_kind_of_matrix_agrees_with_scipy(kind):
    A = matrix(kind, 271)
    damped = A.numpy() + 1e-2 * np.eye(271)
    with on_band():
        root, inverse = matrl_fn.sqrt_and_inv_sqrt(A, damping=1e-2)
        logarithm = matrl_fn.log(A, damping=1e-2)
    for X, expected in [
        (root, scipy.linalg.sqrtm(damped)),
        (inverse, scipy.linalg.fractional_matrix_power(damped, -0.5)),
        (logarithm, scipy.linalg.logm(damped)),
    ]:
        assert error(X, torch.from_numpy(expected.real)) <= 1e-11


@settings(max_examples=25)
@given(
    n=st.integers(257, 340),
    exponent=st.floats(-2, 3.9).filter(lambda x: abs(x - round(x)) > 1e-3),
    decades=st.floats(0, 5),
    scale=st.integers(-8, 8),
    seed=st.integers(0, 999),
)
def test_any_size_power_and_condition(n, exponent, decades, scale, seed):
    torch.manual_seed(seed)
    A = truth.with_spectrum(truth.spread(n, 10**decades) * 10.0**scale)
    with on_band():
        X = matrl_fn.power(A, exponent)
    reference = exact(A, exponent)
    assert error(X, reference) <= max(1e-5, 4 * error(truth.by_eigh(A, exponent), reference))


@both_dtypes
@pytest.mark.parametrize("kind", SEMIDEFINITE[:2])
def test_the_root_of_a_singular_matrix(kind, dtype):
    A = matrix(kind, 290).to(dtype)
    with on_band():
        X = matrl_fn.sqrt(A)
    assert error(X @ X, A.double()) <= truth.TOL[dtype]
    assert error(X, exact(A, 0.5)) <= 10 * torch.finfo(dtype).eps ** 0.5


@both_dtypes
@pytest.mark.parametrize("rank", [100, 280])
@pytest.mark.parametrize("name", ["root4", "inv_sqrt", "log"])
def test_a_singular_matrix_at_any_damping(name, rank, dtype):
    """Small whole numbers make the matrix exact, and its factor's SVD gives the truth."""
    X, power = torch.randint(-99, 100, (300, rank)).double(), CALLS[name][2]
    A, (U, roots, _) = (X @ X.mT).to(dtype), torch.linalg.svd(X)
    values = torch.nn.functional.pad(roots**2, (0, 300 - rank))
    for epsilons in [0] * (name == "root4") + [10, 1e3, 1e6, 1e10]:
        damping = epsilons * torch.finfo(dtype).eps * float(values[0])
        mapped = (values + damping).log() if name == "log" else (values + damping) ** power
        reference = (U * mapped) @ U.mT
        with on_band():
            found = truth.plain(name)(A, damping=damping)
        theirs = error(truth.by_eigh(A, power, damping), reference)
        assert error(found, reference) <= max(truth.TOL[dtype], 4 * theirs), epsilons


def test_zeros_stay_exact():
    A = matrix("dead features", 290).float()
    with on_band():
        assert not matrl_fn.sqrt(A)[::3].any() and not matrl_fn.sqrt(0 * A).any()
        assert torch.equal(matrl_fn.inv_sqrt(A, damping=0.25)[::3], 2 * torch.eye(290)[::3])


def test_small_features_are_not_taken_for_the_end_of_the_rank():
    large, small = matrix("decaying", 100), 1e-9 * truth.with_spectrum(truth.spread(200)).double()
    with on_band():
        X = matrl_fn.sqrt(torch.block_diag(large, small).float())
    assert error(X[100:, 100:], exact(small, 0.5)) <= 1e-2


@both_dtypes
@pytest.mark.parametrize("n", [257, 320])
def test_sign(n, dtype):
    A = truth.sample("sign", n, (), dtype, condition=1e3)
    with on_band():
        X = matrl_fn.sign(A)
    assert promise.excess("sign", A[None], X[None]) <= 1
    assert error(X, torch.from_numpy(scipy.linalg.signm(A.double().numpy()))) <= 1e-4


@pytest.mark.parametrize("shape", [(600, 257), (270, 530), (300, 300)])
@pytest.mark.parametrize(
    ("dtype", "condition"), [(torch.float32, 10), (torch.float32, 1e5), (torch.float64, 30)]
)
def test_polar(shape, dtype, condition):
    n = min(shape)
    A = truth.unitary(max(shape), n) @ truth.with_spectrum(truth.spread(n, condition), torch.double)
    A = (A if shape[0] >= shape[1] else A.mT).to(dtype)
    with on_band():
        found = matrl_fn.polar(A)
    assert promise.excess("polar", A, found) <= 1
    U, tol = found.U.double(), truth.TOL[dtype]
    assert error(found.H, torch.from_numpy(scipy.linalg.polar(A.double().numpy())[1])) <= tol
    assert error(U.mT @ U if len(U) > n else U @ U.mT, torch.eye(n).double()) <= tol / 10


@pytest.mark.parametrize("shape", [(400, 260), (260, 400)])
def test_polar_of_low_rank_goes_to_the_svd_of_a_tall_matrix(shape, monkeypatch):
    A, shapes, svd = torch.randn(shape[0], 50) @ torch.randn(50, shape[1]), [], decompose.svd
    monkeypatch.setattr(decompose, "svd", lambda B: shapes.append(B.shape) or svd(B))
    U, H = matrl_fn.polar(A)
    assert shapes == [(1, 400, 260)] and error(U @ H, A.double()) <= 1e-5
    assert torch.allclose(torch.linalg.svdvals(U), torch.ones(260), atol=1e-5)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
@pytest.mark.parametrize("name", ["sqrt", "inv_sqrt", "log", "sign", "polar"])
def test_any_scale(name, scale):
    A = promise.draw(name, "power law", 260, 1, torch.float32, scale)
    with on_band():
        X = (matrl_fn.polar if name == "polar" else truth.plain(name))(A)
    assert promise.excess(name, A, X) <= 1


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_types(dtype):
    A = truth.sample("sqrt", 260, (), dtype)
    with on_band():
        X = matrl_fn.inv_sqrt(A)
    assert X.dtype == dtype and error(X, exact(A, -0.5)) <= 1e-2


def test_each_member_of_a_batch_goes_its_own_way():
    values = truth.spread(260, 100, (4,))
    values[1, -1] = -0.3
    A, damping = truth.with_spectrum(values), torch.tensor([0.1, 0.2, 0.3, 0.4])
    A[2, 5, 5] = torch.nan
    with watching() as served, pytest.warns(RuntimeWarning, match="member 2"):
        X = matrl_fn.inv_sqrt(A, damping=damping, clamp=True)
    assert served == [True, False, True, True] and X[2].isnan().all()
    for member in (0, 1, 3):
        assert error(X[member], exact(A[member], -0.5, float(damping[member]))) <= 1e-5


def test_the_rules_for_zero_and_negative_eigenvalues_hold():
    values = truth.spread(260, 100)
    zero, negative = (
        truth.with_spectrum(values.index_fill(0, torch.tensor(7), value)) for value in (0, -0.1)
    )
    with off_band():
        with pytest.raises(torch.linalg.LinAlgError, match="rank 259 of 260"):
            matrl_fn.inv_sqrt(zero)
        with pytest.raises(torch.linalg.LinAlgError, match=r"negative eigenvalue"):
            matrl_fn.sqrt(negative)
        assert float(matrl_fn.sign(zero).trace()) == pytest.approx(259)
        assert matrl_fn.inv_sqrt(zero, pseudo=True).abs().max() < 10


def test_negative_rounding_counts_as_zero_before_the_damping():
    A = matrix("singular", 300).float()
    assert torch.linalg.eigvalsh(A.double())[0] < -1e-8
    with on_band():
        X = matrl_fn.inv_root(A, 4, damping=1e-12)
    reference = exact(A, -0.25, 1e-12)
    assert error(X, reference) <= 4 * error(truth.by_eigh(A, -0.25, 1e-12), reference)
    assert torch.linalg.matrix_norm(X.double(), 2) <= 1.1 * 1e-12**-0.25


def test_what_clamp_is_likely_to_need_is_found_before_the_reduction(monkeypatch):
    A = matrix("singular", 300).bfloat16().float()
    monkeypatch.setattr(native, "reduce_to_band", lambda *_: pytest.fail("it paid for both"))
    X = matrl_fn.inv_sqrt(A, damping=0.1, clamp=True)
    assert error(X, exact(A, -0.5, 0.1)) <= 1e-5


def test_features_in_very_different_units_still_whiten():
    A = (torch.randn(260, 900) * torch.logspace(-3, 3, 260)[:, None]).cov()
    for damping in (0.0, 1e-12):
        Z = matrl_fn.inv_sqrt(A, damping=damping).double()
        assert error(Z @ A.double() @ Z, torch.eye(260).double()) <= 1e-2


@pytest.mark.parametrize("name", ["inv_root4", "log", "sign", "polar"])
def test_the_same_bits_at_any_thread_count(name):
    A = promise.draw(name, "power law", 330, 1, torch.float32)
    call = (lambda B: matrl_fn.polar(B).U) if name == "polar" else truth.plain(name)
    with on_band():
        with threads(1):
            expected = call(A)
        for count in (2, 5):
            with threads(count):
                assert torch.equal(call(A), expected)


@pytest.mark.parametrize("name", ["inv_sqrt", "log"])
def test_derivatives_of_large_matrices(name):
    A, E = truth.sample(name, 260, (), torch.float64, 100), matrix("graded", 260)
    call, power, step = truth.plain(name), CALLS[name][2], 1e-6
    expected = (exact(A + step * E, power) - exact(A - step * E, power)) / (2 * step)
    with on_band():
        assert error(torch.func.jvp(call, (A,), (E,))[1], expected) <= 1e-6
    with on_band():
        assert error(torch.autograd.grad(call(A.requires_grad_()), A, E)[0], expected) <= 1e-6


def test_a_compiled_call_takes_the_band():
    A = truth.sample("sqrt", 260, ())
    with on_band():
        X = torch.compile(matrl_fn.inv_sqrt, fullgraph=True, backend="aot_eager")(A)
    assert error(X, exact(A, -0.5)) <= 1e-5


def test_a_plan_names_it():
    A = truth.sample("log", 260, ())
    assert "direct (band)" in str(matrl_fn.plan("log", A))
    assert "direct (band)" in str(matrl_fn.plan("log", A.requires_grad_()))


def test_without_the_kernels_eigh_answers(torch_kernels):
    A = truth.sample("sqrt", 260, ())
    with off_band():
        assert error(matrl_fn.sqrt(A), exact(A, 0.5)) <= 1e-5


@pytest.mark.parametrize(("eigh_seconds", "route"), [(2.0, on_band), (0.5, off_band)])
def test_a_machine_keeps_whichever_is_faster(eigh_seconds, route, clock):
    A, seconds = truth.sample("log", 260, ()), {"band": 1.0, "eigh": eigh_seconds}
    clock.time = lambda name, *_: seconds[name]
    for mode in ("tune", "lookup", "tune"):
        with matrl_fn.config(mode=mode), route():
            assert error(matrl_fn.log(A), exact(A, "log")) <= 1e-5
        seconds.clear()  # it is timed once


@pytest.mark.parametrize("power", [-0.5, -0.1, 0.25, 0.5])
@pytest.mark.parametrize("condition", [1.5, 1e4, 1e12])
def test_a_fit_holds_between_the_points_that_it_was_measured_on(power, condition):
    terms, claimed, _ = fractions.smooth(Scalar("power", power), 0.0, 3 / condition, 3.0, 1e-7)
    x = np.geomspace(3 / condition, 3, 20_001)
    found = terms.constant + (terms.weights / (x[:, None] + terms.shifts)).sum(1)
    sizes = np.maximum(x**power, (x**power).max() / 64)
    assert claimed <= 1e-7 and (np.abs(found - x**power) / sizes).max() <= 1.2e-7


@pytest.mark.parametrize("f", [Scalar("log"), *(Scalar("power", p) for p in (-0.5, -0.1, 0.3))])
@pytest.mark.parametrize("condition", [1.5, 1e4, 1e12])
@pytest.mark.parametrize("target", [2e-6, 2e-12])
def test_so_does_the_fit_of_a_slope(f, condition, target):
    terms, claimed, _ = fractions.slope(f, 0.0, 3 / condition, 3.0, target)
    x = np.geomspace(3 / condition, 3, 20_001)
    found = (terms.weights / (x[:, None] + terms.shifts) ** 2).sum(1)
    expected = (f.power or 1) * (x / 3) ** (f.power - 1)
    assert claimed <= target and np.abs(found / expected - 1).max() <= 1.2 * target


@pytest.mark.parametrize("power", [1 / 4, 1 / 3, 0.425])
def test_a_fits_terms_never_cancel(power):
    """That would bias the lowest eigenvalue by many roundings."""
    for doublings in range(16, 48):
        fit = fractions.smooth(Scalar("power", power), 0.0, 2.0**-doublings, 1.0, 2.0**-50)
        assert max(fit.terms.weights) < 0 and fit.error < 2e-12


@pytest.mark.parametrize("n", [263, 300])
@pytest.mark.parametrize("p", [3, 4])
def test_a_stencils_lowest_eigenvalue_has_no_bias(p, n):
    L, angle = structures.second_difference(n), torch.pi / (n + 1)
    A, lowest = L @ L, (2 * np.sin(angle / 2)) ** 4
    mode = (angle * torch.arange(1, n + 1).double()).sin() * (2 / (n + 1)) ** 0.5
    found = []
    for order in (torch.randperm(n) for _ in range(8)):
        with on_band():
            X = matrl_fn.root(A[order][:, order], p)
        found.append(float(mode[order] @ X @ mode[order]) ** p)
    # The norm is 16.
    assert abs(np.mean(found) - lowest) < 8 * torch.finfo(torch.float64).eps
