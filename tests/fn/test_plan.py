import copy
import gc
import pickle

import pytest
import torch
from torch.overrides import TorchFunctionMode

import matrl_fn
from matrl_schedules import functions
from matrl_tuner.paper.baselines import baselines
from tests import truth
from tests.truth import CALLS, ROUTES, counting, error, exact, on_route, planned

BASELINES = [
    (name, baseline)
    for name in ("inv", "sign", "sqrt", "inv_sqrt", "root3")
    for baseline in baselines(functions.lookup(CALLS[name][0], CALLS[name][1] or 2))
]


class Synchronisations(TorchFunctionMode):
    """Counts the calls that would wait for a GPU."""

    NAMES = ("item", "tolist", "numpy", "equal", "nonzero", "__bool__", "__int__", "__float__")
    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.count += function.__name__ in (*self.NAMES, "linalg_eigh", "linalg_svd")
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize(("name", "baseline"), BASELINES)
def test_every_baseline_runs_by_name(name, baseline):
    fn, p, power = CALLS[name]
    A = truth.sample(name, dtype=torch.float64, condition=3)
    plan = matrl_fn.plan(fn, A, p=p, tol=1e-8, schedule=baseline)
    with on_route("scheduled"):
        assert error(plan(A), exact(A, power)) <= 1e-8


def test_printing():
    text = str(planned("inv_sqrt", "scheduled", truth.sample("sqrt")))
    assert all(part in text for part in ("step 1", "spectrum", "condition up to", "ms, eigh"))


def test_saving_copying_and_pickling(tmp_path):
    A = truth.sample("sqrt")
    plan = planned("inv_root4", "scheduled", A, damping=0.25)
    plan.save(tmp_path / "plan.json")
    loaded = matrl_fn.Plan.load(tmp_path / "plan.json")
    for twin in (loaded, copy.deepcopy(plan), pickle.loads(pickle.dumps(plan))):
        with on_route("scheduled"):
            assert torch.equal(twin(A), plan(A))
    (tmp_path / "plan.json").write_text("{}")
    with pytest.raises(ValueError, match=r"plan\.json is not a plan"):
        matrl_fn.Plan.load(tmp_path / "plan.json")


def test_a_plan_shares_the_cache_with_plain_calls(schedules_win):
    A = truth.sample("sqrt")
    with counting() as grown:
        assert torch.equal(matrl_fn.plan("sqrt", A)(A), matrl_fn.sqrt(A))
    assert (grown["tuned"], grown["scheduled"]) == (1, 2)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"fn": "cos"}, "no function 'cos'"),
        ({"fn": "power"}, "power needs exponent"),
        ({"fn": "exp", "damping": 1.0}, "no damping"),
        ({"fn": "log", "pseudo": True}, "pseudo goes with"),
        ({"fn": "exp", "schedule": "best"}, "exp has no schedule"),
        ({"fn": "root"}, "p goes with"),
        ({"fn": "sign", "damping": 1.0}, "no damping"),
        ({"fn": "sqrt", "schedule": "quick"}, "choose from 'best', 'newton'"),
        ({"fn": "sqrt", "schedule": "best", "tol": 1e-20}, "loosen"),
    ],
)
def test_wrong_arguments(arguments, words):
    with pytest.raises(ValueError, match=words):
        matrl_fn.plan(sample=truth.sample("sqrt"), **arguments)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("name", ["sqrt", "inv_root4", "inv", "sign"])
def test_pinned_plan_reports_each_member(name, route, cache):
    A = truth.sample(name, batch=(5,))
    pinned = planned(name, route, A).pin()
    A[0] *= 1e20
    A[2] = truth.sample(name, batch=(), condition=1e5)
    A[3, 0, 1] += 1
    A[4, 0, 0] = torch.nan
    with Synchronisations() as waits, counting() as grown:
        X, ok = pinned(A)
    assert ok.tolist() == [True, True, False, False, False]
    assert error(X[:2], exact(A[:2], CALLS[name][2])) <= 1e-5
    assert not waits.count and not any(grown.values()) and not list(cache.glob("*.json"))


@pytest.mark.parametrize("fn", ["sqrt_and_inv_sqrt", "polar"])
def test_pinned_plan_needs_no_values(fn):
    """A meta tensor has none, so any synchronisation would raise."""
    A = truth.sample("sqrt", 100)
    (first, second), ok = planned(fn, "scheduled", A).pin()(A.to("meta"))
    assert first.shape == second.shape == A.shape and ok.shape == (3,)


def test_pinned_plan_refuses_to_drop_a_gradient():
    A = truth.sample("sqrt")
    with pytest.raises(ValueError, match="no gradient"):
        planned("sqrt", "scheduled", A).pin()(A.requires_grad_())


@pytest.mark.parametrize("name", ["inv_sqrt", "polar"])
def test_a_pinned_plan_compiles_whole(name):
    A = truth.sample("sqrt", 70)
    pinned = matrl_fn.plan(name, A, schedule="best").pin()
    result, ok = torch.compile(lambda B: pinned(2 * B), fullgraph=True, backend="aot_eager")(A)
    expected = pinned(2 * A).result
    assert ok.all() and torch.equal(result[-1], expected[-1])


def test_an_exported_pinned_plan_outlives_its_object():
    class Model(torch.nn.Module):
        def forward(self, B):
            return pinned(B).result

    A = truth.sample("sqrt")
    pinned = matrl_fn.plan("sqrt", A, schedule="newton_schulz").pin()
    exported = torch.export.export(Model(), (A,)).module()
    pinned = None
    gc.collect()
    assert truth.error(exported(A), truth.exact(A, 0.5)) <= 1e-5


@pytest.mark.skipif(not hasattr(torch.Tag, "cudagraph_unsafe"), reason="the tag is from torch 2.8")
def test_only_the_operators_that_wait_are_kept_out_of_cuda_graphs():
    operators = (getattr(torch.ops.matrl_fn, name) for name in ("evaluate", "derivative", "pinned"))
    assert [torch.Tag.cudagraph_unsafe in op.default.tags for op in operators] == [
        True,
        True,
        False,
    ]
