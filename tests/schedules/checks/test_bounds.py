"""The check sees what a residual alone would miss, and its bounds are bounds."""

import json

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import matrl_fn
from matrl_schedules import functions
from matrl_schedules.backends.kernels import Kernels
from matrl_schedules.checks.bounds import (
    EXACT_UP_TO,
    LARGE_WEIGHT,
    PROBE_MARGIN,
    SMALL_WEIGHT,
    Checker,
    settle,
)
from matrl_schedules.runners.on_torch import Batch, run
from matrl_schedules.schedule import Schedule
from matrl_schedules.steps import Polynomial
from matrl_schedules.steps.paper import SignNewton, SignSchulz
from tests import truth
from tests.truth import SCHEDULED, counting, error, exact, planned

SIZES = [12, 150]


def bounds_of(name, A, X):
    checker, (_, _, power) = Checker(A[None], None, Kernels()), SCHEDULED[name]
    if name == "sign":
        H = X @ A
        bounds = checker.polar(X[None], (H + H.mT)[None] / 2, is_sign=True)
    elif power < 0:
        bounds = checker.inverse_root(X[None], round(-1 / power), positive=name == "inv")
    else:
        bounds = checker.root(X[None], round(1 / power), None)
    return bounds


def bound(name, A, X):
    return float(settle(bounds_of(name, A, X), None).nan_to_num(torch.inf, torch.inf))


def built(name, n, condition):
    """A, its eigenvectors, and the function's values on its eigenvalues."""
    Q, values = truth.unitary(n, n), truth.spread(n, condition)
    if name == "sign":
        values[::2] *= -1
    mapped = values.sign() if name == "sign" else values ** SCHEDULED[name][2]
    return (Q * values) @ Q.mT, Q, mapped


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("which", [0, -1])
@pytest.mark.parametrize("name", ["sqrt", "inv_sqrt", "inv_root4", "sign"])
def test_one_flipped_eigenvalue(name, which, n):
    A, Q, mapped = built(name, n, 100)
    assert bound(name, A, (Q * mapped) @ Q.mT) < 1e-11
    mapped[which] *= -1
    assert bound(name, A, (Q * mapped) @ Q.mT) > 1


@given(
    name=st.sampled_from(list(SCHEDULED)),
    n=st.sampled_from(SIZES),
    condition=st.sampled_from([2, 1e2, 1e4]),
    kind=st.sampled_from(["noise", "largest", "smallest", "across", "among small"]),
    size=st.sampled_from([1e-9, 1e-6, 1e-3]),
    seed=st.integers(0, 999),
)
def test_the_bound_is_never_below_the_error(name, n, condition, kind, size, seed):
    torch.manual_seed(seed)
    A, Q, mapped = built(name, n, condition)
    right = (Q * mapped) @ Q.mT
    pairs = {"largest": (0, 0), "smallest": (-1, -1), "across": (0, -1), "among small": (-2, -1)}
    E = torch.randn_like(A) if kind == "noise" else torch.outer(*Q.mT[list(pairs[kind])])
    E = E + E.mT
    assert bound(name, A, right + E * (size * right.norm() / E.norm())) >= 0.99 * size


def test_the_papers_listing_that_flips_signs_is_caught():
    """Its listing for n = 3000 sends some positive eigenvalues to -1, where x^2 = 1 still."""
    cubics = zip(
        [0.975, 0.5, 0.5, 0.5, 0.5, 0.5], [0.086, 1.471, 1.411, 1.162, 1.021, 1], strict=True
    )
    steps = (SignNewton(27.685), *(SignSchulz(a, b) for a, b in cubics), *[SignSchulz(0.5, 1)] * 6)
    sign, grid = functions.lookup("sign"), torch.logspace(-3, 0, 4000).double()
    (reached,) = Schedule(sign, steps).simulate(grid)
    values = torch.cat(
        [grid[(reached + 1).abs() < 1e-12][:1], grid[(reached - 1).abs() < 1e-12][::400]]
    )
    A = truth.with_spectrum(values, torch.float64)[None]
    batch = Batch.of(A)
    outcome = run(Schedule(sign, (Polynomial(0, 1, (float(batch.size),)), *steps)), batch, None)
    X = outcome.results[0]
    assert error(X @ X, torch.eye(len(values)).double()) < 1e-8 < 0.1 < error(X, exact(A, 0))
    assert not outcome.errors <= 0.1


@pytest.mark.parametrize("factor", [1.001, -1.0, 1e6])
@pytest.mark.parametrize("name", ["sqrt", "inv_sqrt", "sign"])
def test_a_wrong_stored_schedule(name, factor, cache, schedules_win):
    A = truth.sample(name)
    truth.plain(name)(A)
    (path,) = cache.glob("*.json")
    data = json.loads(path.read_text())
    wrong = {"step": "polynomial", "low": 0, "high": 1, "coefficients": [factor], "coarse": 0}
    steps = data["entry"]["schedule"]["steps"]
    if steps[-1]["step"] == "root_polynomial":
        steps[-1]["coefficients"] = [factor * c for c in steps[-1]["coefficients"]]
    else:
        steps.append(wrong)
    path.write_text(json.dumps(data))
    truth.forget()
    with counting() as grown:
        assert error(truth.plain(name)(A), exact(A, SCHEDULED[name][2])) <= 1e-5
    assert grown["hits"] == grown["fallbacks"] == 1


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("outlier", [1e-4, 0.03, 1.6, 3.0, 50.0])
@pytest.mark.parametrize("name", ["sqrt", "inv_sqrt", "sign"])
def test_one_hard_member_with_one_outlying_eigenvalue(name, outlier, n):
    values = truth.spread(n, batch=(4,))
    fn = planned(name, "scheduled", truth.with_spectrum(values, torch.float64), tol=1e-8)
    values[2, 1] = outlier
    A = truth.with_spectrum(values, torch.float64)
    with counting() as grown:
        assert error(fn(A), exact(A, SCHEDULED[name][2])) <= 1e-8
    assert grown["scheduled"] == 1
    assert grown["fallbacks"] == 1 or outlier > 1e-4


def test_polar_factor_that_leaves_the_range():
    Q = truth.unitary(40, 11)
    A, H = Q[None, :, :10] * truth.spread(10), torch.diag(truth.spread(10))[None]
    U = Q[None, :, :10].clone()
    U[0, :, -1] += 1e-6 * Q[:, 10]
    assert settle(Checker(A, None, Kernels()).polar(U, H, is_sign=False), None) >= 0.99e-6 / 10**0.5


def test_the_two_scales_cover_the_true_weight():
    a = torch.logspace(-8, 8, 1601, dtype=torch.float64)[:, None]
    t, b = a / (a + 1), a.mT
    covered = LARGE_WEIGHT * t * t.mT + SMALL_WEIGHT * ((1 - t) * (1 - t.mT)) ** 2
    assert (covered >= 4 * a * b / (a + b) ** 2).all()


def test_sign_is_not_failed_for_a_turn_between_a_small_eigenvalue_and_a_large_one():
    values = torch.linspace(1e-3, 1, 150).double() * (-1) ** torch.arange(150)
    Q, S = truth.unitary(150, 150), torch.diag(values.sign())
    S[0, -1] = S[-1, 0] = 1e-6
    A, X = (Q * values) @ Q.mT, Q @ S @ Q.mT
    error = truth.error(X, truth.exact(A, 0))
    *others, last = (float(each) / error for each in bounds_of("sign", A, X))
    assert 1 < last < min(others) / 3


def test_direct_mode_runs_no_schedule():
    A = truth.sample("sqrt")
    fn = planned("sqrt", "scheduled", A)
    with matrl_fn.config(mode="direct"), truth.on_route("direct"):
        fn(A)


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("name", SCHEDULED)
def test_every_bound_is_close_above_the_error(name, n):
    """A bound that is far too high would send every call to the direct route."""
    A, Q, mapped = built(name, n, 2)
    right, E = 5 * (Q * mapped) @ Q.mT, torch.randn_like(A)
    right, A = (right / 5, A) if name == "sign" else (right, A * 5 ** (1 / SCHEDULED[name][2]))
    X = right + (E + E.mT) * (1e-6 * right.norm() / (E + E.mT).norm())
    found = [float(each) / 1e-6 for each in bounds_of(name, A, X)]
    margin = 1 if n <= EXACT_UP_TO else PROBE_MARGIN
    if name == "sign" and n > EXACT_UP_TO:
        # Its last bound is for another kind of error, and is looser on this one.
        assert 0.95 * margin < found.pop() < 2 * margin
    assert len(found) == (2 if n > EXACT_UP_TO else 3 if SCHEDULED[name][2] < 0 else 1)
    assert all(0.95 * margin < ratio < 1.5 * margin for ratio in found[-2:]), found


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("name", SCHEDULED)
def test_a_large_error_is_covered_and_a_larger_one_has_no_bound(name, n):
    A, Q, mapped = built(name, n, 2)
    right = (Q * mapped) @ Q.mT
    for change, residual in (-0.04, "below 1/2"), (0.6, "above"):
        X = (Q * (mapped * (1 + change * (torch.arange(n) == 0)))) @ Q.mT
        assert bound(name, A, X) >= error(X, right)
        assert (bound(name, A, X) == torch.inf) == (residual == "above")


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("wrong", ["U", "H"])
def test_the_bound_for_polar_covers_each_factor(wrong, n):
    U, H = truth.unitary(1, 2 * n, n), 9 * truth.sample("sqrt", n, (1,), torch.float64, 2)
    factors, noise = {"U": U, "H": H}, torch.randn_like({"U": U, "H": H}[wrong])
    noise = noise + noise.mT if wrong == "H" else noise
    factors[wrong] = factors[wrong] + noise * (1e-6 * factors[wrong].norm() / noise.norm())
    found = settle(Checker(U @ H, None, Kernels()).polar(*factors.values(), is_sign=False), None)
    assert 0.95e-6 < found < 3e-6


@pytest.mark.parametrize("fault", ["turned", "out of range"])
def test_a_polar_factor_that_is_orthonormal_but_far_off_has_no_bound(fault):
    Q = truth.unitary(20, 5)
    A, U, partner = Q[None, :, :4], Q[None, :, :4].clone(), 1 if fault == "turned" else 4
    U[0, :, 0] = 0.8 * Q[:, 0] + 0.6 * Q[:, partner]
    if fault == "turned":
        U[0, :, 1] = 0.8 * Q[:, 1] - 0.6 * Q[:, 0]
    H = (U.mT @ A + A.mT @ U) / 2
    assert settle(Checker(A, None, Kernels()).polar(U, H, is_sign=False), None) == torch.inf
