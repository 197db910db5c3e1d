"""What must hold on an accelerator: on this machine's own, or else on a pretend one.

The pretend one changes the process, so test_accelerator.py runs this file in another.
"""

import contextlib
import gc
import weakref
from dataclasses import replace

import numpy as np
import pytest
import torch

import matrl_fn
from matrl_fn.optim import Muon
from matrl_schedules.backends import constants
from matrl_schedules.storage import builtin, format
from matrl_tuner.costs.timing import Clock
from tests import clock, truth
from tests.accelerator import common
from tests.accelerator.common import DEVICE, IS_REAL, at_most_waits, error, pretending, there
from tests.fn.methods.test_to_quality import by_torch, decaying, quality, with_heavy_columns
from tests.truth import CALLS, counting, exact, on_route, planned

if not IS_REAL:
    from tests.accelerator import pretend

both_routes = pytest.mark.parametrize("route", truth.ROUTES)


@pytest.fixture(autouse=True, params=common.KINDS)
def kind(request, monkeypatch):
    return common.be(request.param, monkeypatch)


@pytest.mark.parametrize("n", [12, 100])
@pytest.mark.parametrize("name", truth.SCHEDULED)
def test_cold_and_then_warm_with_two_waits(name, n, schedules_win):
    A = truth.sample(name, n)
    A += A.triu(1) * 2.0**-23  # as a product leaves it
    B, expected = there(A), exact(A, CALLS[name][2])
    with on_route("scheduled"):
        assert error(truth.plain(name)(B), expected) <= 1e-5
        with at_most_waits(2):
            X = truth.plain(name)(B)
    assert error(X, expected) <= 1e-5


def test_polar_and_both_roots_wait_twice_too(schedules_win):
    G, A = there(torch.randn(2, 20, 90)), there(truth.sample("sqrt", 80))
    for call in (
        lambda: matrl_fn.polar(G),
        lambda: matrl_fn.sqrt_and_inv_sqrt(A, damping=0.1, clamp=True),
    ):
        call()
        with on_route("scheduled"), at_most_waits(2):
            call()
    assert error(matrl_fn.polar(G).U, truth.exact_polar(G.cpu())[0]) <= 1e-5


@pytest.mark.parametrize("shape", [(200, 24), (1, 400)])
def test_a_first_call_as_shipped(shape):
    A = truth.sample("sqrt", shape[1], shape[:1])
    with clock.using(Clock()), counting() as grown:
        assert error(matrl_fn.inv_sqrt(there(A)), exact(A, -0.5)) <= 1e-5
    assert grown["tuned"] == 1


def gradient(fn, A, upstream):
    return torch.autograd.grad(fn(A), A, upstream)[0]


@pytest.mark.parametrize(
    ("name", "route"),
    [(name, route) for name in ("sqrt", "inv_root4", "inv", "sign") for route in truth.ROUTES]
    + [("log", "direct"), ("exp", "direct"), ("power1.7", "direct")],
)
def test_backward(name, route):
    A, upstream = truth.sample(name, 80).requires_grad_(), torch.randn(3, 80, 80)
    twin = A.detach().double().requires_grad_()
    expected = gradient(
        lambda B: truth.by_eigh((B + B.mT) / 2, CALLS[name][2]), twin, upstream.double()
    )
    plan = planned(name, route, there(A))
    with on_route(route):
        assert error(gradient(plan, there(A), there(upstream)), expected) <= 1e-4


@both_routes
def test_a_tensor_damping_and_a_second_derivative(route, schedules_win):
    def derivatives(A, damping):
        with matrl_fn.config(mode="direct" if route == "direct" else "tune"), on_route(route):
            loss = matrl_fn.inv_sqrt(A, damping=damping).square().sum()
        first = torch.autograd.grad(loss, (A, damping), create_graph=True)
        return *first, *torch.autograd.grad(first[0].square().sum(), (A, damping))

    inputs = truth.sample("sqrt").requires_grad_(), torch.tensor([0.1, 0.2, 0.3]).requires_grad_()
    for found, expected in zip(derivatives(*map(there, inputs)), derivatives(*inputs), strict=True):
        assert found.device == DEVICE
        assert (found.detach().cpu() - expected).norm() <= 1e-4 * expected.norm()


@pytest.mark.parametrize("n", [10, 130])
def test_frechet_distance(n):
    inputs = torch.randn(n), torch.randn(n, 2 * n).cov(), torch.randn(n), torch.randn(n, 8).cov()
    found = matrl_fn.frechet_distance(*map(there, inputs))
    assert found.device == DEVICE
    assert torch.allclose(found.cpu(), matrl_fn.frechet_distance(*inputs), rtol=1e-4)


@pytest.mark.parametrize("name", ["exp", "log", "sign"])
def test_general_matrices(name):
    A = torch.diag(torch.tensor([2.0, -1 if name == "sign" else 1, 1])) + 0.1 * torch.randn(2, 3, 3)
    # Single precision cannot answer this one.
    A[1] = torch.tensor([[1, 1e4, 0], [0, 1, 0], [0, 0, 1e-6 if name == "log" else -1e12]])
    fn, G = getattr(matrl_fn.linalg, f"matrix_{name}"), torch.randn(2, 3, 3)
    B, wide = there(A.requires_grad_()), A.detach().double().requires_grad_()
    found, expected = fn(B), fn(wide)
    assert error(found, expected.detach()) <= 1e-5
    (gradient,) = torch.autograd.grad(found, B, there(G))
    assert error(gradient[:1], torch.autograd.grad(expected, wide, G.double())[0][:1]) <= 1e-4


def test_a_definite_inverse_is_exactly_symmetric():
    A = torch.cat([truth.sample("sqrt", 40), truth.sample("inv", 40)])
    with matrl_fn.config(mode="direct"):
        X = matrl_fn.inv(there(A))
    assert error(X, exact(A, -1)) <= 1e-5 and torch.equal(X.cpu()[:3], X.cpu()[:3].mT)


def test_a_member_that_fails_falls_back_and_a_singular_one_gets_a_second_look():
    A = truth.sample("sqrt", 20, (4,))
    plan = planned("inv_sqrt", "scheduled", there(A), pseudo=True)
    values = truth.spread(20)
    values[-1] = 0
    A[2] = truth.with_spectrum(values)
    w, V = torch.linalg.eigh(A.double())
    expected = (V * torch.where(w > 1e-4, w.abs().rsqrt(), 0.0)[:, None]) @ V.mT
    B = there(A.requires_grad_())
    with counting() as grown:
        X = plan(B)
    assert error(X, expected) <= 1e-5 and (grown["scheduled"], grown["fallbacks"]) == (1, 1)
    assert torch.autograd.grad(X.sum(), B)[0].cpu().isfinite().all()


@pytest.mark.parametrize("name", ["inv", "inv_sqrt", "sign"])
@both_routes
def test_complex_input_with_a_gradient(name, route):
    A = truth.sample(name, 70, dtype=torch.complex64)
    with on_route(route):
        B = there(A.requires_grad_())
        X = planned(name, route, B)(B)
    assert error(X, exact(A, CALLS[name][2])) <= 1e-5
    assert torch.autograd.grad(X.abs().sum(), B)[0].cpu().isfinite().all()


def test_more_members_than_cudas_eigh_takes():
    A = truth.sample("sqrt", 2, (33_000,))
    assert error(matrl_fn.log(there(A)), exact(A, "log")) <= 1e-5


def test_awkward_members(schedules_win):
    A = truth.sample("sqrt") * torch.tensor([1e-30, 1.0, 1e30])[:, None, None]
    assert error(matrl_fn.sqrt(there(A)), exact(A, 0.5)) <= 1e-5
    with pytest.raises(ValueError, match="not symmetric"):
        matrl_fn.sqrt(there(torch.randn(4, 4)))
    A[1, 0, 0] = torch.nan
    with pytest.warns(RuntimeWarning, match="NaN"):
        assert matrl_fn.sqrt(there(A)).cpu().isnan().all((1, 2)).tolist() == [False, True, False]


@pytest.mark.parametrize("made_with", ["double precision", "deflation"])
def test_a_plan_from_a_cpu(made_with, torch_kernels):
    A = truth.with_spectrum(1 + 100 * torch.arange(1, 601.0) ** -3)
    stored = matrl_fn.plan("inv_sqrt", A, schedule="best")._stored
    schedule = stored.entry.schedule
    assert schedule.deflation
    if made_with == "double precision":
        schedule = replace(schedule, precision="double")
    plan = matrl_fn.Plan(
        format.dumps("plan", replace(stored, entry=replace(stored.entry, schedule=schedule)))
    )
    with on_route("scheduled"):
        assert error(plan(there(A)), exact(A, -0.5)) <= 1e-5


def test_a_pinned_logarithm_never_waits():
    A = there(truth.sample("log", 20))
    pinned = matrl_fn.plan("log", A).pin()
    with at_most_waits(0):
        X, ok = pinned(A)
    assert ok.cpu().all() and error(X, exact(A.cpu(), "log")) <= 1e-5


def test_a_pinned_plan_never_waits_and_owns_its_constants():
    A = there(truth.sample("sqrt", 80))
    pinned = planned("inv_sqrt", "scheduled", A).pin()
    pinned(A)
    used = [weakref.ref(X) for X in pinned._constants.values()]
    constants._shared.cache_clear()
    gc.collect()
    with at_most_waits(0):
        X, ok = pinned(A)
    assert used and all(each() is not None for each in used)
    assert ok.cpu().all() and error(X, exact(A.cpu(), -0.5)) <= 1e-5


@pytest.mark.parametrize(("name", "shape"), [("inv_sqrt", (16, 96)), ("sqrt", (1, 500))])
def test_built_in_schedules_serve_lookup_mode(name, shape):
    X = torch.randn(*shape, 2 * shape[1])
    with matrl_fn.config(mode="lookup"), on_route("scheduled"):
        assert error(truth.plain(name)(there(X @ X.mT)), exact(X @ X.mT, CALLS[name][2])) <= 1e-5


def test_autocast_is_switched_off(monkeypatch):
    entered = []
    monkeypatch.setattr(torch.amp, "is_autocast_available", lambda kind: True)
    monkeypatch.setattr(torch, "is_autocast_enabled", lambda kind: kind == DEVICE.type)
    monkeypatch.setattr(
        torch, "autocast", lambda *a, **k: entered.append((a, k)) or contextlib.nullcontext()
    )
    with matrl_fn.config(mode="direct"):
        matrl_fn.sqrt(there(truth.sample("sqrt")))
    assert entered == [((DEVICE.type,), {"enabled": False})]


@pretending
@both_routes
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_tf32_is_met_with_split_products(route, dtype, kind, monkeypatch, request):
    if kind != "cuda":
        pretend.state.kind, pretend.state.xpu_has_double = "xpu", kind == "mps"
        monkeypatch.setattr(type(torch.backends.mkldnn), "allow_tf32", True, raising=False)
    else:
        torch.backends.cuda.matmul.allow_tf32 = True
        request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    pretend.state.rounds_products = True
    A, upstream = truth.sample("sqrt", 96, dtype=dtype), torch.randn(3, 96, 96, dtype=dtype)
    assert error(there(A) @ there(A), (A @ A).to(truth.wide(dtype))) > 1e-4
    twin = A.to(truth.wide(dtype)).requires_grad_()
    expected = gradient(lambda B: truth.by_eigh((B + B.mH) / 2, -0.5), twin, upstream.to(twin))
    plan = planned("inv_sqrt", route, there(A))
    pretend.state.products.clear()
    with on_route(route):
        assert error(plan(there(A)), exact(A, -0.5)) <= 1e-5
        assert error(gradient(plan, there(A.requires_grad_()), there(upstream)), expected) <= 1e-4
    assert set(pretend.state.products) == {dtype}


@pytest.mark.parametrize("lr", [0.1, "tensor"])
def test_a_muon_step_never_waits(lr):
    gradients = [decaying(shape, 1.0) for shape in [(128, 64), (128, 64), (20, 30)]]
    params = [torch.zeros_like(G).to(DEVICE).requires_grad_() for G in gradients]
    for p, G in zip(params, gradients, strict=True):
        p.grad = there(G)
    optimizer = Muon(params, there(torch.tensor(0.1)) if lr == "tensor" else lr, weight_decay=0)
    optimizer.step()
    with at_most_waits(0), on_route("scheduled"):
        for _ in range(4):
            optimizer.step()
    for p, G in zip(params, gradients, strict=True):
        step = 0.5 * max(1, len(G) / G.shape[1]) ** 0.5
        assert error(p / -step, truth.exact_polar(G)[0]) < 0.2


@pytest.mark.parametrize("is_tensor", [False, True])
def test_split_blocks_and_adamw_never_wait(is_tensor, kind):
    start, changes = [torch.randn(48, 16), torch.randn(48, 16), torch.randn(7)], []
    for move in (there, torch.clone):
        params = [move(X).requires_grad_() for X in start]
        for p, X in zip(params, start, strict=True):
            p.grad = move(X.sin())
        options = {"split_sizes": (32, 8, 8)}, {"num_heads": 3}, {"use_muon": False}
        groups = [{"params": [p], **own} for p, own in zip(params, options, strict=True)]
        optimizer = Muon(groups, move(torch.tensor(0.1)) if is_tensor else 0.1, weight_decay=0)
        optimizer.step()
        # On MPS, torch's AdamW must read a rate that is on the device.
        with at_most_waits(is_tensor and kind == "mps"):
            optimizer.step()
        changes.append([p.detach().cpu() - X for p, X in zip(params, start, strict=True)])
    *blocks, (by_adamw, expected) = zip(*changes, strict=True)
    assert all(truth.error(X, Y.double()) < 0.25 for X, Y in blocks)
    assert torch.allclose(by_adamw, expected, atol=1e-5)


def awkward_momenta(shape):
    """Those whose rounding is most alike from entry to entry, and those nearly of rank one."""
    G, ones = torch.randn(shape), torch.ones(shape)
    rank_one = torch.outer(G[:, 0], G[0])
    blocks = [ones * (torch.arange(shape[1]) < k) for k in range(1, shape[1], 7)]
    heavy = with_heavy_columns(6, shape)
    return torch.stack(
        [G, G.sign(), rank_one, rank_one + 1e-7 * G, ones + 1e-2 * G, *blocks, *heavy]
    )


@pytest.mark.parametrize("level", [1, 16])
@pytest.mark.parametrize("shape", [(150, 70), (70, 90), (20, 30)])
def test_orthogonalize_keeps_its_bound_with_no_filter(shape, level):
    stack = there(awkward_momenta(shape))
    with at_most_waits(0), common.at_most_launches(7), on_route("scheduled"):
        X = matrl_fn.orthogonalize(stack, quality=level)
    norms = torch.linalg.matrix_norm(X.cpu(), 2)
    assert norms.min() > 0.75 and norms.max() <= 1.2


def test_orthogonalize_at_any_scale():
    G = torch.randn(128, 64)
    X = matrl_fn.orthogonalize(there(torch.stack([G, 1e-25 * G, 1e25 * G, 0 * G, torch.inf * G])))
    X = X.cpu()
    assert truth.error(X[1:3], X[0].double()) < 0.02 and not X[3].any() and X[4].isnan().all()


@truth.needs_torchs_muon
@pytest.mark.parametrize("exponent", [0.1, 0.5, 1.0, 1.5])
@pytest.mark.parametrize("shape", [(256, 64), (96, 96), (80, 160)])
def test_its_quality_is_torchs_or_better(shape, exponent):
    G = decaying(shape, exponent)
    X = matrl_fn.orthogonalize(there(G)).cpu()
    (distance, descent, _), theirs = quality(X, G), quality(by_torch(G), G)
    assert distance <= 1.02 * theirs[0] and descent >= theirs[1]
    left, values, right = torch.linalg.svd(G, full_matrices=False)
    lifted = (left.mT @ X @ right.mT).diagonal()[values >= G.norm() / 500]
    assert lifted.min() >= 0.75 and lifted.max() <= 1.18


def test_steps_that_could_exceed_the_bound_are_refused():
    entry = builtin.entries("orthogonalize")[-1]
    first, *rest = entry.schedule.polar
    longer = replace(entry.schedule, polar=(replace(first, a=1.1 * first.a), *rest))
    with pytest.raises(format.FormatError, match="too high"):
        format.load_entry(format.dump_entry(replace(entry, schedule=longer)).encode())


@pytest.mark.parametrize("nesterov", [True, False])
def test_a_muon_steps_launches_do_not_grow_with_its_parameters(nesterov):
    gradients = [torch.randn(128, 64) for _ in range(12)]
    params = [there(torch.zeros(128, 64).requires_grad_()) for _ in gradients]
    for p, G in zip(params, gradients, strict=True):
        p.grad = there(G)
    optimizer = Muon(params, 0.1, weight_decay=0, nesterov=nesterov)
    optimizer.step()
    with common.at_most_launches(16):
        optimizer.step()
    for p, G in zip(params, gradients, strict=True):
        assert error(p / (-0.2 * 2**0.5), truth.exact_polar(G)[0]) < 0.2


def test_whitening_is_fitted_there_moved_there_and_loaded_there():
    x = torch.randn(200, 6)
    fitted = matrl_fn.nn.ZCAWhitening(0.1).fit(x)
    expected = fitted(x).double()
    loaded = matrl_fn.nn.ZCAWhitening().to(DEVICE)
    loaded.load_state_dict(fitted.state_dict())
    for zca in (loaded, matrl_fn.nn.ZCAWhitening(0.1).fit(there(x)), fitted.to(DEVICE)):
        assert error(zca(there(x)), expected) <= 1e-4


@pytest.mark.parametrize("fn", ["inv_sqrt", "orthogonalize"])
def test_the_command(fn, tmp_path, schedules_win):
    # A packed safetensors is compiled, and may be for another processor.
    main = pytest.importorskip("matrl_fn.tune._cli", exc_type=ImportError).main
    A = truth.sample("sqrt", 70)
    np.save(tmp_path / "a.npy", A.numpy())
    options = f"--fn {fn} --device {DEVICE} --budget 0.5 --samples {tmp_path / 'a.npy'}"
    assert main(options.split()) == 0
    with matrl_fn.config(mode="lookup"), counting() as grown:
        getattr(matrl_fn, fn)(there(A))
    assert (grown["hits"], grown["scheduled"]) == (1, 1)


@pytest.mark.parametrize("how", ["apply", "exponent", "rtol", "proper", "whole power"])
def test_the_functions_without_schedules_and_their_gradients(how):
    A, G, each = truth.sample("sqrt"), torch.randn(3, 12, 12), torch.tensor([0.2, 0.3, 0.5])

    def outcome(move):
        B, x = move(A).requires_grad_(), move(each)
        X = {
            "apply": lambda: matrl_fn.apply(B, torch.tanh, damping=x),
            "exponent": lambda: matrl_fn.power(B, x - 0.25),
            "rtol": lambda: matrl_fn.inv(B, rtol=x),
            "proper": lambda: matrl_fn.polar(B.roll(1, -1), proper=True).U,
            "whole power": lambda: matrl_fn.power(B, -2),
        }[how]()
        return X.detach(), torch.autograd.grad(X, B, move(G))[0]

    for X, expected in zip(outcome(there), outcome(torch.Tensor.double), strict=True):
        assert error(X, expected) < 1e-4
