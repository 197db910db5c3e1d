import itertools
import random

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import matrl_fn
from matrl_fn._inputs.prepared import Prepared
from matrl_fn._inputs.request import Request
from matrl_fn._methods.schedule import to_tolerance
from matrl_schedules.runners.on_torch import Outcome
from tests import gradients, paired, promise, structures, truth


def test_the_promise_with_a_cache_warmed_on_another_spectrum(schedules_win):
    @settings(max_examples=110)
    @given(
        name=st.sampled_from(promise.NAMES),
        dtype=st.sampled_from(list(truth.TOL)),
        n=st.sampled_from([2, 7, 24, 70]),
        batch=st.sampled_from([1, 5]),
        exponent=st.integers(-25, 25),
        warmed_on=st.sampled_from(promise.SHAPES[:-1]),
        shape=st.sampled_from(promise.SHAPES),
        seed=st.integers(0, 999),
    )
    def check(name, dtype, n, batch, exponent, warmed_on, shape, seed):
        torch.manual_seed(seed)
        warm = promise.draw(name, warmed_on, n, batch, dtype)
        fn, own = truth.named(name)
        plan = matrl_fn.plan(fn, warm, **own)
        A = promise.draw(
            name, shape, n, batch, dtype, 1.0 if dtype == torch.half else 10.0**exponent
        )
        assert promise.excess(name, warm, plan(warm)) <= 1
        assert promise.excess(name, A, plan(A)) <= 1
        with matrl_fn.config(mode="lookup"):
            X = matrl_fn.polar(A) if name == "polar" else truth.plain(name)(A)
        assert promise.excess(name, A, X) <= 1

    with truth.counting() as grown:
        check()
    assert grown["scheduled"] >= 60 and grown["fallbacks"] >= 10


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_wrong_answer_would_be_noticed(dtype):
    A = promise.draw("sqrt", "flat", 8, 2, dtype)
    assert promise.excess(
        "sqrt", A, (truth.exact(A, 0.5) * (1 + 2 * truth.TOL[dtype])).to(dtype)
    ) == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize(("n", "failed"), [(3, [0]), (30, [])])
def test_a_tiny_matrix_leaves_room_for_the_checks_own_rounding(n, failed, monkeypatch):
    A, request = torch.eye(n), Request("inv", tol=1e-5)
    outcome = Outcome([], torch.tensor([0.95e-5]))
    monkeypatch.setattr(to_tolerance, "scheduled", lambda *_: (None, outcome))
    assert to_tolerance.attempt([None], Prepared(A, request), request).failed == failed


@pytest.mark.parametrize("native", ["0", "1"])
@pytest.mark.parametrize("pair", paired.PAIRS, ids="+".join)
def test_every_pair_of_options_on_every_structure(pair, native, schedules_win, monkeypatch):
    monkeypatch.setenv("MATRL_FN_NATIVE", native)
    monkeypatch.setenv("MATRL_FN_MODE", "lookup")
    rng, judged = random.Random(0), 0
    names = [name for name in truth.CALLS if pair in paired.pairs_of(name)]
    for kind, smooth in itertools.product(structures.KINDS, (False, True)):
        n, dtype = rng.choice([3, 9, 17]), rng.choice([torch.float32, torch.float64, torch.cfloat])
        if call := paired.draw(rng.choice(names), pair, kind, n, 2, dtype, smooth=smooth):
            case = gradients.Case(call.name, call.A, call.options, call.zeros)
            assert (gradients.excess(case) if smooth else paired.excess(call)) <= 1, call
            judged += 1
    assert judged >= 8
