"""log and real powers, by one polynomial."""

import pickle
from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import matrl_fn
from matrl_fn import _config
from matrl_fn._routing.lookup import SERIES_FROM
from matrl_fn.tune._cli import main
from matrl_schedules import functions
from matrl_schedules.runners.on_torch import Batch, checks_of, compute
from matrl_schedules.storage.entry import Envelope
from matrl_tuner import problems
from matrl_tuner.costs import cost_model
from matrl_tuner.search import mcts
from matrl_tuner.search.spectrum import spanning
from tests import promise, truth
from tests.truth import CALLS, counting, error, exact, on_route, planned

every_call = pytest.mark.parametrize("name", ["log", "power1.7", "root2.5", "inv_root8/3"])


@every_call
@pytest.mark.parametrize("dtype", truth.TOL)
def test_accuracy_with_damping_and_at_any_scale(name, dtype):
    A, fresh = (truth.sample(name, 70, dtype=dtype, condition=4) for _ in range(2))
    plain, damped = planned(name, "scheduled", A), planned(name, "scheduled", A, damping=0.5)
    with on_route("scheduled"):
        assert error(damped(fresh), exact(fresh, CALLS[name][2], 0.5)) <= truth.TOL[dtype]
        for scale in (1.0,) if dtype == torch.half else (1e-25, 1e-8, 1.0, 1e25):
            B = fresh * promise.within_range(name, 1.0, scale, dtype)
            assert error(plain(B), exact(B, CALLS[name][2])) <= truth.TOL[dtype]


@every_call
def test_a_large_narrow_matrix_finds_one_and_keeps_it(name, schedules_win):
    A, fn = truth.sample(name, SERIES_FROM, (), condition=3), truth.plain(name)
    with on_route("scheduled"), counting() as grown:
        assert error(fn(A), exact(A, CALLS[name][2])) <= 1e-5
        _config.store().forget()
        fn(A)
    assert (grown["tuned"], grown["hits"]) == (1, 1)
    with on_route("direct"), counting() as grown:
        fn(A[:100, :100]), fn(A.requires_grad_())
    assert not grown["hits"] and not grown["misses"]


def test_another_exponent_has_its_own_entry_and_its_own_miss(schedules_win):
    A = truth.sample("sqrt", SERIES_FROM, (), condition=3)
    matrl_fn.power(A, 0.7)
    with matrl_fn.config(mode="lookup"):
        with on_route("direct"):
            matrl_fn.power(A, 0.8)
        assert main(["--misses"]) == 0
        with on_route("scheduled"):
            assert error(matrl_fn.power(A, 0.8), exact(A, 0.8)) <= 1e-5


@every_call
def test_a_plan_has_gradients_and_can_be_saved_and_pinned(name):
    A = truth.sample(name, 5, dtype=torch.float64, condition=3)
    plan = pickle.loads(pickle.dumps(planned(name, "scheduled", A, tol=1e-13)))
    X, ok = pickle.loads(pickle.dumps(plan.pin()))(A)
    assert ok.all() and error(X, exact(A, CALLS[name][2])) <= 1e-13
    with on_route("scheduled"):
        assert torch.autograd.gradcheck(plan, A.requires_grad_(), fast_mode=True)


@every_call
def test_no_bound_is_below_the_error_whatever_lies_outside_the_interval(name):
    plan = planned(name, "scheduled", truth.sample(name, 80, condition=5))
    schedule, power, passed = plan._stored.entry.schedule, CALLS[name][2], []

    @given(
        outlier=st.one_of(st.floats(-0.3, 0.25), st.floats(0.9, 3), st.floats(0.2, 1)),
        tampering=st.sampled_from([0, 0, 1e-6, 1e-4]),
        seed=st.integers(0, 99),
    )
    def check(outlier, tampering, seed):
        torch.manual_seed(seed)
        A = truth.with_spectrum([[*truth.spread(79, 5), outlier]])
        (step,), batch = schedule.steps, Batch.of(A)
        coefficients = (*step.coefficients[:-1], step.coefficients[-1] + tampering)
        used = replace(schedule, steps=(replace(step, coefficients=coefficients),))
        results = compute(used, batch)
        ((bound,),) = checks_of(used, batch, results)
        passed.append(bool(bound <= 1e-5))
        if outlier <= 0:
            assert not bound < 1
        else:
            assert not bound < error(results[0], exact(A, power))

    check()
    assert any(passed) and not all(passed)


def test_a_lean_polynomial_keeps_to_the_limit_on_memory():
    function, envelope = functions.lookup("log"), spanning(Envelope(0.3, 1.7))
    model = replace(cost_model.nominal(2048), max_buffers=4.5)
    env = problems.for_runs(function, envelope, 1e-5, model, torch.float32)
    schedule = env.schedule(mcts.search(env, 1).best)
    assert schedule.steps[0].degree > 8 and schedule.program.peak_buffers() <= 4.5
