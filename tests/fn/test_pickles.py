"""Objects and programs that release 0.1 saved. Never regenerate their files."""

import pickle

import pytest
import torch

import matrl_fn
from tests import truth
from tests.truth import error, exact, on_route

FIXTURES = truth.ROOT / "tests" / "fixtures" / "format1"


@pytest.fixture
def old():
    return torch.load(FIXTURES / "pickles.pt", weights_only=False)


def test_a_plan(old):
    with on_route("scheduled"):
        assert error(old["plan"](old["A"]), exact(old["A"], -0.25, 0.1)) <= 1e-5


@pytest.mark.parametrize(
    ("name", "power", "damping"), [("pinned", -0.25, 0.1), ("pinned_baseline", 0.5, 0.0)]
)
def test_a_pinned_plan_and_its_next_pickle(name, power, damping, old):
    again = pickle.dumps(old[name])
    assert b"matrl_schedules" not in again
    for pinned in (old[name], pickle.loads(again)):
        X, ok = pinned(old["A"])
        assert ok.all() and error(X, exact(old["A"], power, damping)) <= 1e-5


def test_results_and_functions(old):
    assert torch.allclose(old["polar"].U @ old["polar"].H, old["A"], atol=1e-5)
    assert old["checked"].ok.all()
    assert {matrl_fn.sqrt, matrl_fn.plan, matrl_fn.config, matrl_fn.stats} < set(old["callables"])


def test_whitening(old):
    assert torch.allclose(old["zca"](old["x"]), old["whitened"], atol=1e-6)
    expected = matrl_fn.nn.ZCAWhitening(eps=0.1).fit(old["x"].repeat(2, 1, 1))(old["x"])
    assert torch.allclose(old["zca"].partial_fit(old["x"])(old["x"]), expected, atol=1e-4)


def test_muon(old):
    muon = old["muon"]
    (p,) = muon.param_groups[0]["params"]
    before, p.grad = p.detach().clone(), torch.ones(4, 2)
    with matrl_fn.config(mode="lookup"), on_route("scheduled"):
        muon.step()
    assert muon.param_groups[0]["quality"] == 2.0 and (p < before).all()
    assert torch.allclose(muon.state[p]["momentum_buffer"], torch.full((4, 2), 1 - 0.95**2))


@pytest.mark.skipif(torch.__version__ < "2.13", reason="torch cannot read its later archives")
def test_an_exported_program(old):
    A, program = old["A"], torch.export.load(FIXTURES / "exported.pt2").module()
    with matrl_fn.config(mode="lookup"):
        Z, fourth, U, H = program(A)
        assert torch.equal(U, matrl_fn.orthogonalize(A, quality=4.0))
    assert error(Z, exact(A, -0.5, 0.1)) <= 1e-5 and error(fourth, exact(A, -0.25, 0.1)) <= 1e-5
    assert error(H, A.double()) <= 1e-5
