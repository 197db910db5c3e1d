"""What is particular to log, exp and real powers. The table in truth.py drives the rest."""

import pickle
from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg
import torch

import matrl_fn
from tests import promise, truth
from tests.truth import CALLS, error, exact

UNSCHEDULED = [name for name in CALLS if name not in truth.SCHEDULED]


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("n", [5, 40, 300])
@pytest.mark.parametrize("name", UNSCHEDULED)
def test_they_agree_with_scipy(name, n, dtype):
    A, power = truth.sample(name, n, (), dtype, condition=100), CALLS[name][2]
    if isinstance(power, str):
        expected = getattr(scipy.linalg, f"{power}m")(A.numpy())
    else:
        expected = scipy.linalg.fractional_matrix_power(A.numpy(), power)
    assert error(truth.plain(name)(A), torch.from_numpy(expected)) <= 1e-11


@pytest.mark.parametrize("exponent", [0.5, -0.5, 1 / 3, Fraction(-1, 3), 0.25, -0.25, -1])
def test_a_power_that_is_a_root_runs_its_schedule(exponent, schedules_win):
    A = truth.sample("sqrt")
    with truth.on_route("scheduled"):
        assert error(matrl_fn.power(A, exponent), exact(A, float(exponent))) <= 1e-5


@pytest.mark.parametrize("p", [4.0, Fraction(8, 2), np.float32(4), np.int64(4)])
def test_a_whole_order_of_any_type_shares_the_schedule(p, schedules_win):
    A = truth.sample("sqrt")
    expected = matrl_fn.inv_root(A, 4)
    with truth.on_route("scheduled"), truth.counting() as grown:
        assert torch.equal(matrl_fn.inv_root(A, p), expected)
    assert not grown["tuned"]


def test_power_zero_is_the_identity_or_with_pseudo_the_projector():
    v = torch.tensor([0.6, 0.8])
    A = torch.outer(v, v).requires_grad_()
    assert torch.equal(matrl_fn.power(-A, 0), torch.eye(2))
    assert not torch.autograd.grad(matrl_fn.power(A, 0).sum(), A)[0].any()
    assert torch.allclose(matrl_fn.power(3 * A, 0, pseudo=True), A)


@pytest.mark.parametrize("exponent", [0.1, 0.25, -0.7, -2])
def test_pseudo_leaves_out_the_rounding_of_zeros(exponent, schedules_win):
    Q = truth.unitary(12, 4)
    A = (2 * Q @ Q.mT).float()
    assert error(matrl_fn.power(A, exponent, pseudo=True), 2**exponent * Q @ Q.mT) <= 1e-5


def test_negative_eigenvalues():
    A = torch.diag(torch.tensor([2.0, -1.0]))
    assert matrl_fn.power(A, 2).diagonal().tolist() == [4, 1]
    for exponent, expected in [(2, [9, 1]), (-1, [1 / 3, 1])]:
        X = matrl_fn.power(A, exponent, clamp=True, damping=1.0)
        assert X.diagonal().tolist() == pytest.approx(expected)
    assert matrl_fn.log(A, clamp=True, damping=1.0)[1, 1] == 0
    for fn in (matrl_fn.log, lambda B: matrl_fn.power(B, 1.5)):
        with pytest.raises(torch.linalg.LinAlgError, match=r"negative.*clamp=True"):
            fn(A)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_log_of_a_singular_matrix_names_damping(dtype):
    A = torch.stack([torch.eye(16), torch.randn(16, 5, dtype=dtype).cov()])
    with pytest.raises(
        torch.linalg.LinAlgError, match=r"member 1 is singular.*damping > 0"
    ) as found:
        matrl_fn.log(A)
    assert "pseudo" not in str(found.value)
    assert matrl_fn.log(A, damping=1e-30).isfinite().all()


@pytest.mark.parametrize("native", ["0", "1"])
def test_log_of_features_in_different_units(native, monkeypatch):
    monkeypatch.setenv("MATRL_FN_NATIVE", native)
    A = (torch.randn(6, 50) * torch.logspace(-3, 3, 6)[:, None]).cov()
    assert error(matrl_fn.log(A), promise.by_mpmath(A.double(), "log")) <= 1e-5


@pytest.mark.parametrize("n", [2, 20, 600])
def test_exp_overflows_in_its_own_member_alone(n):
    A = torch.zeros(3, n, n)
    A[1, 0, 0], A[2] = 100.0, -1000 * torch.eye(n)
    X = matrl_fn.exp(A)
    assert torch.equal(X[0], torch.eye(n)) and X[1, 0, 0] == torch.inf and not X[2].any()


@pytest.mark.parametrize("name", ["log", "exp"])
def test_where_float64_cannot_reach_tol_they_are_no_worse_than_torch(name):
    values = 1 + 1e-9 * torch.randn(6).double() if name == "log" else -1e7 * truth.spread(6, 1e7)
    A = truth.with_spectrum(values.expand(30, 6), torch.float64)
    exact = torch.stack([promise.by_mpmath(member, name) for member in A])
    found, theirs = truth.plain(name)(A), truth.by_eigh(A, name)
    assert error(found, exact) <= 4 * error(theirs, exact)


@pytest.mark.parametrize(("n", "batch"), [(24, 8), (3, 40)])
def test_a_steep_power_is_held_to_the_promise_at_a_lower_condition(n, batch):
    with matrl_fn.config(mode="direct"):
        for _ in range(150):
            A = promise.draw("power-2", "near singular", n, batch, torch.float64)
            assert promise.excess("power-2", A, matrl_fn.power(A, -2)) <= 1


@pytest.mark.parametrize("name", UNSCHEDULED)
def test_their_plans_are_saved(name, tmp_path):
    A, (fn, own) = truth.sample(name), truth.named(name)
    plan = matrl_fn.plan(fn, A, **own)
    plan.save(tmp_path / "plan.json")
    for copy in (matrl_fn.Plan.load(tmp_path / "plan.json"), pickle.loads(pickle.dumps(plan))):
        assert torch.equal(copy(A), truth.plain(name)(A)) and "direct" in str(copy)


@pytest.mark.parametrize("dtype", list(truth.TOL))
@pytest.mark.parametrize("name", ["log", "power1.7", "root2.5", "inv_root8/3"])
def test_pinned_logarithms_and_powers_know_their_range(name, dtype):
    A, (fn, own) = truth.sample(name, dtype=dtype), truth.named(name)
    pinned = matrl_fn.plan(fn, A, **own).pin()
    for scale in (1.0, 4.0) if dtype == torch.half else (1.0, 1e-15, 1e15):
        X, ok = pinned(scale * A)
        assert ok.all() and error(X, exact(scale * A, CALLS[name][2])) <= truth.TOL[dtype]
    A[0], A[1] = truth.sample(name, batch=(), dtype=dtype, condition=1e4), -A[1]
    assert pinned(A).ok.tolist() == [False, False, True]


def test_a_pinned_logarithm_reaches_a_tight_tolerance():
    A = truth.sample("log", dtype=torch.float64, condition=3)
    X, ok = matrl_fn.plan("log", A, tol=1e-13, schedule="best").pin()(A)
    assert ok.all() and error(X, exact(A, "log")) <= 1e-13


def test_exp_cannot_be_pinned():
    with pytest.raises(ValueError, match="no schedule to pin"):
        matrl_fn.plan("exp", torch.eye(2)).pin()


@pytest.mark.parametrize(
    ("exponent", "kind"),
    [
        ("2", TypeError),
        (torch.tensor(True), TypeError),
        (np.nan, ValueError),
        (10**400, ValueError),
    ],
    ids=["text", "tensor", "NaN", "huge"],
)
def test_wrong_exponents(exponent, kind):
    with pytest.raises(kind, match="exponent must be"):
        matrl_fn.power(torch.eye(2), exponent)


def test_an_inverse_square_times_its_matrix_is_as_accurate_as_by_eigh():
    A = promise.draw("power-2", "gapped", 373, 1, torch.float32)
    results, wanted = (matrl_fn.power(A, -2), truth.by_eigh(A, -2)), truth.exact(A, -1)
    ours, theirs = (truth.error(X.double() @ A.double(), wanted) for X in results)
    assert ours <= 3 * theirs
