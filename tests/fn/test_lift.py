"""`lift` raises all eigenvalues until the lowest is not negative, as Distributed Shampoo does."""

import pickle

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import matrl_fn
from tests import gradients, truth
from tests.band import on_band, skip_without_band
from tests.truth import CALLS, error

NAMES = ["sqrt", "inv_sqrt", "inv_root4", "root2.5", "log", "power1.7", "power-2", "power3"]


def lifted(A, power, damping):
    A = A.to(truth.wide(A.dtype))
    A = (A + A.mH) / 2
    depth = torch.linalg.eigvalsh(A)[..., :1].clamp(max=0)
    return truth.by_eigh(A - torch.diag_embed(depth.expand(A.shape[:-1])), power, damping)


def with_lowest(lowest, n, dtype=torch.float32):
    values = truth.spread(n, batch=(len(lowest),))
    values[:, -1] = torch.tensor(lowest)
    return truth.with_spectrum(values, dtype)


def test_the_values():
    A = torch.diag(torch.tensor([6.0, -2.0, 1.0]))
    root, inverse = matrl_fn.sqrt_and_inv_sqrt(A, lift=True, damping=1.0)
    assert root.diagonal().tolist() == pytest.approx([3, 1, 2])
    assert inverse.diagonal().tolist() == pytest.approx([1 / 3, 1, 1 / 2])
    assert matrl_fn.power(A, -1, lift=True, damping=1.0)[0, 0] == pytest.approx(1 / 9)
    assert matrl_fn.power(A, 1, lift=True).diagonal().tolist() == [8, 0, 3]


@pytest.mark.parametrize("native", ["0", "1"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
@pytest.mark.parametrize("name", NAMES)
def test_each_member_is_lifted_by_its_own_depth(name, dtype, native, monkeypatch):
    monkeypatch.setenv("MATRL_FN_NATIVE", native)
    A = with_lowest([0.05, -1e-3, -0.4, -3.0], 12, dtype)
    with matrl_fn.config(mode="direct"):
        X = truth.plain(name)(A, lift=True, damping=0.1)
    assert error(X, lifted(A, CALLS[name][2], 0.1)) <= truth.TOL[dtype]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", ["sqrt", "inv_root4", "log"])
def test_on_the_band(name, dtype):
    skip_without_band()
    A = with_lowest([0.05, -1e-3, -0.4, -3.0], 260, dtype)
    with matrl_fn.config(mode="direct"), on_band():
        X = truth.plain(name)(A, lift=True, damping=0.1)
    assert error(X, lifted(A, CALLS[name][2], 0.1)) <= truth.TOL[dtype]


@pytest.mark.parametrize("n", [40, 300])
def test_a_factor_from_bfloat16_gradients_has_one_large_direction(n):
    G = torch.randn(n, n // 4).bfloat16()
    A = (G @ G.mT).float()
    with matrl_fn.config(mode="direct"):
        X = matrl_fn.inv_root(A, 4, damping=1e-12, lift=True)
    values = torch.linalg.eigvalsh(X.double())
    assert values[-1] == pytest.approx(1e3, rel=0.02) and values[-2] < 10


def test_a_schedule_answers_only_the_members_that_need_no_lift():
    A = with_lowest([0.05, 0.05, -0.02], 12)
    plan = matrl_fn.plan("inv_sqrt", A[:2], lift=True, damping=0.5, schedule="best")
    with truth.counting() as grown:
        assert error(plan(A), lifted(A, -0.5, 0.5)) <= 1e-5
    assert grown["scheduled"] == grown["fallbacks"] == 1
    assert plan.pin()(A).ok.tolist() == [True, True, False]


def test_a_plan_keeps_it(tmp_path):
    A = with_lowest([-0.4], 6)
    plan = matrl_fn.plan("inv_root", A, p=4, lift=True, damping=0.1)
    plan.save(tmp_path / "plan.json")
    for copy in (matrl_fn.Plan.load(tmp_path / "plan.json"), pickle.loads(pickle.dumps(plan))):
        assert error(copy(A), lifted(A, -0.25, 0.1)) <= 1e-5 and "lift" in str(copy)


def test_without_damping_a_lifted_matrix_is_singular():
    A = torch.diag(torch.tensor([3.0, -1.0]))
    with pytest.raises(torch.linalg.LinAlgError, match="singular"):
        matrl_fn.inv_sqrt(A, lift=True)
    assert matrl_fn.inv_sqrt(A, lift=True, pseudo=True).diagonal().tolist() == [0.5, 0]


def test_it_does_not_go_with_clamp():
    with pytest.raises(ValueError, match="only one"):
        matrl_fn.sqrt(torch.eye(2), lift=True, clamp=True)
    with pytest.raises(ValueError, match="sign takes no lift"):
        matrl_fn.plan("sign", torch.eye(2), lift=True)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("name", ["sqrt", "inv_root4", "log", "power3"])
def test_first_and_second_derivatives(name, dtype):
    spectra = [[2, 1, 0.5, 0.2], [2, 1, 1, -0.3], [1, -0.1, -0.1, -2]]
    A = truth.with_spectrum(spectra, dtype).requires_grad_()
    damping = torch.tensor([0.2, 0.3, 0.4], dtype=torch.float64, requires_grad=True)

    def call(B, added):
        return truth.plain(name)(B, lift=True, damping=added)

    with matrl_fn.config(mode="direct"):
        assert gradcheck(call, (A, damping), check_forward_ad=True, fast_mode=True)
        assert gradgradcheck(call, (A, damping), check_fwd_over_rev=True, fast_mode=True)


@pytest.mark.parametrize("options", [{}, {"pseudo": True}, {"rtol": 0.3}])
def test_derivatives_with_no_damping(options):
    A = truth.with_spectrum([2, 1, 0.1, -0.3], torch.float64).requires_grad_()

    def call(B):
        return matrl_fn.power(B, -0.5 if options else 0.5, lift=True, **options)

    assert gradcheck(call, A, check_forward_ad=True) and gradgradcheck(call, A)


@pytest.mark.parametrize("wrapped", [False, True])
def test_the_gradient_at_a_tiny_damping(wrapped):
    """The lowest eigenvalue stays at the damping, and the other is their gap."""
    A = torch.diag(torch.tensor([3.0, -1.0]))

    def loss(B):
        return matrl_fn.inv_sqrt(B, lift=True, damping=1e-12).trace()

    call = torch.compile(loss, fullgraph=True, backend="aot_eager") if wrapped else loss
    (gradient,) = torch.autograd.grad(call(A.requires_grad_()), A)
    assert torch.allclose(gradient, torch.diag(torch.tensor([-1 / 16, 1 / 16])))


@pytest.mark.parametrize("forward", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize(("n", "native"), [(12, "0"), (12, "1"), (260, "1")])
def test_the_derivative_follows_the_lowest_of_a_near_tie(n, native, dtype, forward, monkeypatch):
    """Single precision cannot tell the first member's two lowest eigenvalues apart."""
    monkeypatch.setenv("MATRL_FN_NATIVE", native)
    values = truth.spread(n, batch=(2,))
    values[:, -2:] = torch.tensor([[-0.1, -0.1 + 4e-7], [-0.1, 0.1]])
    A = truth.with_spectrum(values, dtype)
    case, G = gradients.Case("log", A, {"lift": True, "damping": 0.5}), torch.randn_like(A)
    with matrl_fn.config(mode="direct"):
        found = gradients.found(case, G, forward=forward)
    assert error(found, gradients.exact(case, A.to(truth.wide(dtype)), G, forward=forward)) <= 1e-4


def test_so_it_does_beside_an_undamped_member(torch_kernels):
    values = truth.spread(12, batch=(2,))
    values[0, -2:] = torch.tensor([-0.1, -0.1 + 4e-7])
    A, options = truth.with_spectrum(values), {"lift": True, "damping": torch.tensor([0.5, 0.0])}
    case, G = gradients.Case("log", A, options), torch.randn_like(A)
    with matrl_fn.config(mode="direct"):
        found = gradients.found(case, G, forward=False)
    assert error(found, gradients.exact(case, A.double(), G, forward=False)) <= 1e-4


def test_shampoo_steps_stay_short_on_bfloat16_gradients():
    """With Distributed Shampoo's default damping, and its factors' products in bfloat16."""
    G = (torch.randn(96, 4) @ torch.randn(4, 64)).bfloat16()
    factors = (G @ G.mT).float(), (G.mT @ G).float()

    def step(root):
        left, right = map(root, factors)
        return float((left.double() @ G.double() @ right.double()).norm())

    theirs = step(lambda S: lifted(S, -0.25, 1e-12))
    ours = step(lambda S: matrl_fn.inv_root(S, 4, damping=1e-12, lift=True))
    clamped = step(lambda S: matrl_fn.inv_root(S, 4, damping=1e-12, clamp=True))
    assert ours < 2 * theirs and clamped > 10 * ours


def shampoo_losses(**rule):
    """Of a small network, whose gradients and their products are in bfloat16."""
    torch.manual_seed(0)
    inputs, factors, losses = torch.randn(256, 48), {}, []
    targets = (inputs @ torch.randn(48, 32) / 7).tanh()
    first, second = (torch.nn.Linear(*size, bias=False) for size in [(48, 64), (64, 32)])
    net = torch.nn.Sequential(first, torch.nn.ReLU(), second)
    for rows in torch.randint(256, (12, 8)):
        net.zero_grad()
        (net(inputs[rows]) - targets[rows]).square().mean().backward()
        for p in net.parameters():
            G, roots = p.grad.bfloat16(), []
            for side, M in enumerate((G, G.mT)):
                factors[p, side] = factors.get((p, side), 0) + (M @ M.mT).float()
                roots.append(matrl_fn.inv_root(factors[p, side], 4, damping=1e-12, **rule))
            p.data -= 0.02 * roots[0] @ G.float() @ roots[1]
        losses.append(float((net(inputs) - targets).detach().square().mean()))
    return losses


@pytest.mark.filterwarnings("ignore:inv_root. NaN or inf")
def test_shampoo_trains_with_lift_where_clamp_diverges():
    lifting, clamping = shampoo_losses(lift=True), shampoo_losses(clamp=True)
    assert lifting[-1] < lifting[0] and not clamping[-1] < 10 * lifting[0]
