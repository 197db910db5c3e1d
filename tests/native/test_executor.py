"""The native executor, held to the torch one."""

from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import matrl_fn
from matrl_fn._inputs import features
from matrl_schedules import functions, steps
from matrl_schedules.backends import native, routines
from matrl_schedules.backends.executor import Executor
from matrl_schedules.backends.kernels import Kernels
from matrl_schedules.runners.on_native import run_native
from matrl_schedules.runners.on_torch import Batch, run
from matrl_schedules.schedule import Schedule
from matrl_tuner.search import minimax
from tests import truth
from tests.native.common import SIZES, SKEW, both_dtypes, every_instruction_set, execute
from tests.schedules.steps.test_steps import FORMULAS

pytestmark = every_instruction_set
NAMES = [*truth.SCHEDULED, "sqrt_and_inv_sqrt", "polar"]


def stack(count, n, polar=False, low=0.6):
    A = truth.with_spectrum(low + (1 - low) * torch.rand(count, n), torch.float64)
    return truth.unitary(count, n + n % 3 * 9, n) @ A if polar else A


def test_every_step_at_every_size():
    coarse = steps.Polynomial(0.1, 1.0, (1.5, -0.7, 0.2, 0.1, 0.05), coarse=2)
    longer = [steps.Polynomial(0.1, 1.0, (1.0,) * (degree + 1)) for degree in (8, 12)]
    cases = [(function, used) for function, used, _ in FORMULAS]
    cases += [(functions.lookup("root", 4), [step]) for step in (coarse, *longer)]
    schedules = [Schedule(function, tuple(used)) for function, used in cases]
    for n in SIZES:
        square, tall = stack(2, n), stack(2, n, polar=True)
        for schedule in schedules:
            polar = schedule.function.family == "polar"
            A = tall if polar else square
            scale, X = Executor(Kernels(), hermitian_input=not polar).run(
                schedule.program, A.clone()
            )[0]
            for dtype, limit in (torch.float64, 1e-11), (torch.float32, 2e-3):
                found = execute(schedule.program, A.to(dtype), polar)
                assert truth.error(found, scale * X) < limit, (n, schedule.lines())


def function_named(name):
    fn, p, _ = truth.SCHEDULED.get(name, (name, 2, None))
    return functions.lookup(fn, p)


def one_polynomial(name, degree):
    """For eigenvalues within a factor of 1.7 of each other."""
    function = function_named(name)
    low, high = (0.3, 3.0) if function.odd else (0.55, 1.75)
    fit = minimax.polynomial(low, high, degree, -1 / function.p)
    return Schedule(function, (steps.Polynomial(fit.low, fit.high, fit.coefficients),))


def exact(function, A, damping):
    if function.name == "polar":
        return truth.exact_polar(A)
    return [truth.exact(A, power, damping) for power in function.powers]


@pytest.mark.parametrize("degree", [7, 8], ids=["unproved sign", "proved sign"])
@pytest.mark.parametrize("name", NAMES)
def test_results_and_bounds_match_torchs(name, degree):
    """The steps stop early, so that the error is far above rounding and the bounds must agree."""
    schedule = one_polynomial(name, degree)
    function = schedule.function
    for n in (1, 2, 5, 16, 17, 33, 64, 65, 130):
        A, damping = stack(3, n, name == "polar") * 7, 0.0 if function.odd or n % 2 else 2.0
        batch = Batch.of(A, torch.full((3, 1), damping).double() if damping else None)
        expected = run(schedule, batch, None)
        wanted = function.result_count if function.odd else len(schedule.powers)
        found = run_native(schedule, A, damping, None, SKEW, wanted)
        assert max(map(truth.error, found.results, expected.results)) < 1e-12
        assert torch.allclose(found.errors, expected.errors, rtol=1e-4, atol=1e-13), n
        assert found.errors.max() < 0.1


@given(
    name=st.sampled_from(NAMES),
    n=st.sampled_from([1, 3, 12, 40, 70]),
    degree=st.sampled_from([2, 4, 7, 8, 12]),
    low=st.sampled_from([0.9, 0.6, 0.3, 0.01, -0.2]),
    tol=st.sampled_from([1e-2, 1e-4, 1e-5]),
    dtype=st.sampled_from(native.DTYPES),
    precision=st.sampled_from(["native", "double"]),
    scale=st.sampled_from([1.0, 1e-25, 1e25]),
    seed=st.integers(0, 999),
)
def test_a_bound_is_never_below_the_error(name, n, degree, low, tol, dtype, precision, scale, seed):
    torch.manual_seed(seed)
    schedule = replace(one_polynomial(name, degree), precision=precision)
    function = schedule.function
    A = (stack(5, n, name == "polar", low) * scale).to(dtype)
    outcome = run_native(schedule, A, 0.0, tol, SKEW, function.result_count)
    passed = outcome.errors <= tol
    assert outcome.passed == bool(passed.all())
    for X, expected in zip(outcome.results, exact(function, A, 0.0), strict=True):
        slack = 2 * torch.finfo(dtype).eps
        assert (truth.errors(X, expected) <= 1.01 * outcome.errors + slack)[passed].all()


@pytest.mark.parametrize("n", [6, 90])
@pytest.mark.parametrize("name", ["sqrt", "root3", "root4"])
def test_a_root_passes_on_its_least_eigenvalue_but_not_with_a_flipped_one(name, n):
    schedule, A = one_polynomial(name, 12), stack(2, n)
    assert run_native(schedule, A, 0.0, 1e-4, SKEW, 1).errors.tolist() == [5e-5] * 2
    if name != "root3":
        flipped = replace(schedule, steps=(*schedule.steps, steps.Polynomial(0, 1, (-1.0,))))
        assert not (run_native(flipped, A, 0.0, 1e-4, SKEW, 1).errors <= 1).any()


@both_dtypes
@pytest.mark.parametrize("n", [5, 37, 100])
def test_the_input_tests_fail_a_member_and_spare_the_next(n, dtype):
    A = stack(9, n).to(dtype)
    A[1, n - 1, 0], A[3, 0, 0], A[5] = torch.nan, torch.inf, 0
    A[7, n - 1, 1] += 1
    A[8, 0, n - 1] += 1e-4
    outcome = run_native(one_polynomial("inv_sqrt", 12), A, 0.0, 1e-5, SKEW, 1)
    assert (outcome.errors <= 1e-5).tolist() == [True, False] * 4 + [True]
    assert truth.error(outcome.results[0][::2], truth.exact(A[::2], -0.5)) <= 1e-5


@both_dtypes
def test_the_survey_and_the_symmetric_part_at_every_size(dtype):
    for n in SIZES:
        A = torch.randn(5, n, n, dtype=dtype)
        norms, skews = (torch.linalg.matrix_norm(X.double()) for X in (A, (A - A.mT) / 2))
        expected = [float(x) for x in (norms.min(), norms.max(), (skews / norms).max())]
        expected.append(features.spread(A.double().diagonal(0, -2, -1), 0.1))
        assert native.extremes(A, 0.1, native.SkewLimits(1, 1, 0)) == pytest.approx(
            expected, rel=1e-6
        )
        traces = A.double().diagonal(0, 1, 2).sum(-1)
        found = torch.tensor(native.norms_and_traces(A, 2), dtype=torch.float64)
        assert torch.allclose(found, torch.stack([norms, traces])[:, ::2], rtol=1e-6)
        assert torch.equal(native.symmetric_part(A, 0.0), (A + A.mT) / 2)
        assert torch.equal(native.symmetric_part(A, 1.0), A.tril() + A.tril(-1).mT)
        assert native.extremes(A + A.mT, 0.0, SKEW)[2] == 0


@pytest.mark.parametrize("n", [1, 7, 30])
@pytest.mark.parametrize("name", NAMES)
def test_the_scheduled_backward_pass_matches_torchs(name, n, monkeypatch):
    A = stack(3, n, name == "polar").requires_grad_()
    plan, ran = truth.planned(name, "scheduled", A), []
    for kernel in ("execute", "differentiate_power"):
        own = getattr(native.module, kernel)
        monkeypatch.setattr(native.module, kernel, lambda *a, f=own: ran.append(1) or f(*a))

    def gradient():
        with truth.on_route("scheduled"):
            X = plan(A)
        X = X[-1] if isinstance(X, tuple) else X
        weights = torch.arange(X.numel()).view_as(X).double().sin()
        return torch.autograd.grad(X, A, weights)[0]

    found = gradient()
    assert ran
    monkeypatch.setenv("MATRL_FN_NATIVE", "0")
    assert torch.allclose(found, gradient(), rtol=0, atol=1e-9)


def test_an_inverse_that_does_not_exist_is_nan():
    A = stack(3, 20)
    A[1, 19, 19] = -1
    inverse = routines.spd_inverse(A)
    assert inverse[1].isnan().all() and truth.error(inverse[::2], A[::2].inverse()) < 1e-13


@pytest.mark.parametrize("n", [200, 420])
def test_sizes_that_pack_and_share(n):
    A = stack(3, n).float()
    plan = matrl_fn.Plan(
        matrl_fn.plan("sqrt", A, schedule="newton_schulz")._text.replace('"auto"', '"native"')
    )
    assert "native executor" in str(plan)
    with truth.on_route("scheduled"):
        assert truth.error(plan(A), truth.exact(A, 0.5)) <= 1e-5
        assert truth.error(plan(A[0]), truth.exact(A[0], 0.5)) <= 1e-5
