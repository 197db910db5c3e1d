"""A damping for each member, and one that changes from step to step."""

import pytest
import torch
from torch._dynamo.testing import CompileCounterWithBackend
from torch.autograd import gradcheck, gradgradcheck

import matrl_fn
from tests import truth
from tests.truth import CALLS, error, exact, on_route

DAMPED = [name for name in CALLS if name not in ("sign", "exp")]


@pytest.fixture(params=["direct", "scheduled", "direct on torch", "scheduled on torch"])
def route(request, monkeypatch, schedules_win):
    monkeypatch.setenv("MATRL_FN_NATIVE", "0" if "torch" in request.param else "1")
    monkeypatch.setenv("MATRL_FN_MODE", "direct" if "direct" in request.param else "tune")
    return request.param.split()[0]


@pytest.mark.parametrize("name", DAMPED)
def test_each_member_gets_its_own(name, route):
    A, damping = truth.sample("sqrt", batch=(2, 3)), torch.tensor([0.0, 0.05, 0.4])
    with on_route(route if name in truth.SCHEDULED else "direct"):
        X = truth.plain(name)(A, damping=damping)
    assert error(X, exact(A, CALLS[name][2], damping[:, None])) <= 1e-5


def test_members_at_very_different_scales_and_one_that_falls_back(route):
    scales = torch.tensor([1e-25, 1.0, 1e25, 1.0])
    A, damping = truth.sample("sqrt", batch=(4,)) * scales[:, None, None], 0.1 * scales
    matrl_fn.inv_sqrt(A, damping=damping)
    A[3], damping[3] = truth.sample("sqrt", batch=(), condition=300), 1e-3
    with truth.counting() as grown:
        X = matrl_fn.inv_sqrt(A, damping=damping)
    assert error(X, exact(A, -0.5, damping[:, None])) <= 1e-5
    assert grown["fallbacks"] == (route == "scheduled")


def test_a_zero_is_zero_before_a_members_own_damping():
    A = torch.diag(torch.tensor([1.0, -5e-7])).repeat(2, 1, 1)
    X = matrl_fn.inv_sqrt(A, damping=torch.tensor([1e-8, 1e-12]))
    assert X[:, 1, 1].tolist() == pytest.approx([1e4, 1e6], rel=1e-5)
    with pytest.raises(torch.linalg.LinAlgError, match="batch member 1 is singular"):
        matrl_fn.inv_sqrt(A, damping=torch.tensor([1e-8, 0]))
    X = matrl_fn.inv_sqrt(A, damping=torch.tensor([1e-8, 0]), pseudo=True)
    assert X[:, 1, 1].tolist() == pytest.approx([1e4, 0], rel=1e-5)


@pytest.mark.parametrize("name", ["sqrt_and_inv_sqrt", "inv"])
def test_its_gradient(name, route):
    A = truth.sample("sqrt", 3, (2,), torch.float64).requires_grad_()
    damping = torch.tensor([0.2, 0.3], dtype=torch.float64, requires_grad=True)

    def fn(B, added):
        return truth.plain(name)(B, damping=added, tol=1e-13)

    with on_route(route):
        assert gradcheck(fn, (A, damping), check_forward_ad=True, check_batched_grad=True)
        assert gradcheck(fn, (A.detach(), damping[0]), check_forward_ad=True)


@pytest.mark.parametrize("clamp", [False, True])
@pytest.mark.parametrize("name", ["log", "inv_root4"])
def test_first_and_second_derivatives_with_clamped_eigenvalues(name, clamp):
    low = -0.5 if clamp else 0.5
    A = truth.with_spectrum([[low, low, 1, 2], [low, 1, 1, 3]], torch.float64).requires_grad_()
    damping = torch.tensor([0.2, 0.3], dtype=torch.float64, requires_grad=True)

    def fn(B, added):
        return truth.plain(name)(B, damping=added, clamp=clamp)

    assert gradcheck(fn, (A, damping), check_forward_ad=True)
    assert gradgradcheck(fn, (A, damping), check_fwd_over_rev=True, fast_mode=True)


class KFAC(torch.nn.Module):
    def forward(self, A):
        return matrl_fn.inv(A, damping=0.1 * A.diagonal(0, -2, -1).mean(-1))


def test_damping_by_the_trace_under_every_transform():
    A, model = truth.sample("sqrt").requires_grad_(), KFAC()
    shift = 0.1 * A.diagonal(0, -2, -1).mean(-1)[:, None, None] * torch.eye(12)
    (expected,) = torch.autograd.grad(torch.linalg.inv(A + shift).square().sum(), A)
    torch._dynamo.reset()
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    for fn in (model, torch.vmap(model), compiled, torch.export.export(model, (A,)).module()):
        assert error(torch.autograd.grad(fn(A).square().sum(), A)[0], expected.double()) <= 1e-4
    each = torch.tensor([0.1, 0.2])
    mapped = torch.vmap(lambda damping: matrl_fn.sqrt(A[0], damping=damping))(each)
    assert error(mapped, exact(A[0].expand(2, -1, -1), 0.5, each[:, None])) <= 1e-5


@pytest.mark.parametrize("kind", [float, torch.tensor])
def test_one_that_changes_each_step_neither_recompiles_nor_retunes(kind, schedules_win):
    if kind is float and torch.__version__ < "2.7":
        pytest.skip("torch 2.6 compiles each value of a Python float anew")
    A, counter = truth.sample("sqrt"), CompileCounterWithBackend("aot_eager")
    torch._dynamo.reset()
    step = torch.compile(
        lambda B, damping: matrl_fn.inv_root(B, 4, damping=damping), fullgraph=True, backend=counter
    )
    with truth.counting() as grown:
        for damping in torch.logspace(-2, -3, 20).tolist():
            assert error(step(A, kind(damping)), exact(A, -0.25, damping)) <= 1e-5
    # The compiler takes a Python number for a constant until it has seen it change.
    assert counter.frame_count <= (3 if kind is float else 1)
    assert (grown["tuned"], grown["scheduled"]) == (1, 20)


def test_one_that_is_not_finite_spoils_its_member_alone():
    A = truth.sample("sqrt")
    with pytest.warns(RuntimeWarning, match="batch member 1"):
        X = matrl_fn.inv_sqrt(A, damping=torch.tensor([0.1, torch.nan, 0.1]))
    assert X[1].isnan().all() and error(X[::2], exact(A[::2], -0.5, 0.1)) <= 1e-5


@pytest.mark.parametrize(
    ("damping", "kind", "words"),
    [
        (torch.tensor([0.1, -0.5, 0.1]), ValueError, "at least 0.*-0.5"),
        (torch.ones(3, 1, 1), ValueError, r"broadcast.*\(3,\).*\(3, 1, 1\)"),
        (torch.ones(2), ValueError, "broadcast"),
        (torch.tensor(1j), TypeError, "real"),
    ],
)
def test_wrong_tensors(damping, kind, words):
    with pytest.raises(kind, match=words):
        matrl_fn.sqrt(truth.sample("sqrt"), damping=damping)


def test_a_plan_takes_one_number():
    with pytest.raises(TypeError, match=r"float\(damping\)"):
        matrl_fn.plan("sqrt", torch.eye(2), damping=torch.tensor(0.1))
