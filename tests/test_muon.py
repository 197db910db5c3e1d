import copy

import pytest
import torch

import matrl_fn
from matrl_fn.optim import Muon
from matrl_schedules import builtin, orthogonalize
from tests import truth
from tests.truth import counting, on_route


@pytest.fixture(params=[True, False], ids=["bfloat16", "float32"])
def built_in(request, monkeypatch):
    monkeypatch.setenv("MATRL_FN_MODE", "lookup")
    monkeypatch.setattr(builtin, "has_fast_bfloat16", lambda device: request.param)
    matrl_fn._routing.built_in.cache_clear()
    yield
    matrl_fn._routing.built_in.cache_clear()


def decaying(shape, exponent):
    n = min(shape)
    values = torch.arange(1, n + 1).double() ** -exponent
    return ((truth.unitary(shape[0], n) * values) @ truth.unitary(shape[1], n).mT).float()


def by_torch(G):
    p = torch.nn.Parameter(torch.zeros_like(G))
    p.grad = G.clone()
    torch.optim.Muon([p], lr=1.0, weight_decay=0, momentum=0).step()
    return -p.detach() / max(1, G.shape[0] / G.shape[1]) ** 0.5


def quality(X, G):
    """Distance to the polar factor, descent per unit of spectral norm, and that norm."""
    top = float(torch.linalg.matrix_norm(X.double(), 2))
    descent = float((X * G).sum() / torch.linalg.svdvals(G).sum()) / top
    return truth.error(X, truth.exact_polar(G)[0]), descent, top


@pytest.mark.parametrize("exponent", [0.1, 0.5, 1.0, 1.5])
@pytest.mark.parametrize("shape", [(256, 64), (96, 96), (80, 160)])
def test_quality_is_torchs_or_better(shape, exponent, built_in):
    G = decaying(shape, exponent)
    with on_route("scheduled"):
        distance, descent, top = quality(matrl_fn.orthogonalize(G), G)
    theirs = quality(by_torch(G), G)
    assert distance <= 1.02 * theirs[0] and descent >= theirs[1] and top <= 1.25


def test_changing_spectra_cause_no_retuning():
    with counting() as grown:
        for exponent in (0.0, 3.0, 0.5, 1.0, 0.7):
            G = decaying((128, 64), exponent) * 10**-exponent
            assert quality(matrl_fn.orthogonalize(G), G)[2] <= 1.25
    assert (grown["tuned"], grown["scheduled"], grown["fallbacks"]) == (1, 5, 0)


def test_quality_argument(built_in):
    G = decaying((128, 128), 1.5)
    distances = [quality(matrl_fn.orthogonalize(G, quality=q), G)[0] for q in (0.5, 1, 4)]
    assert distances[0] > distances[1] > distances[2]
    with pytest.raises(ValueError, match="quality"):
        matrl_fn.orthogonalize(G, quality=100)


@pytest.mark.parametrize("mode", ["lookup", "direct"])
def test_awkward_inputs(mode, built_in):
    G = torch.randn(128, 64)
    rank_one = torch.outer(G[:, 0], G[0]) + 1e-7 * G
    single = torch.zeros(128, 64).index_fill_(0, torch.tensor([3]), 1.0)
    with matrl_fn.config(mode=mode):
        X = matrl_fn.orthogonalize(torch.stack([G, 1e-25 * G, 1e25 * G, 0 * G, rank_one, single]))
        assert not matrl_fn.orthogonalize(0 * G).any()
    assert truth.error(X[1:3], X[0].double()) < 0.02
    assert not X[3].any()
    assert all(0.7 <= norm <= 1.25 for norm in torch.linalg.matrix_norm(X[4:], 2))


@pytest.mark.parametrize("dtype", truth.TOL)
@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (2, 3, 20, 5)])
def test_dtypes_and_shapes(shape, dtype, built_in):
    G = torch.randn(shape, dtype=dtype)
    X = matrl_fn.orthogonalize(G)
    assert X.dtype == dtype and truth.error(X, truth.exact_polar(G)[0]) < 0.3


@pytest.mark.parametrize("n", [4, 300])
def test_the_check_sees_one_long_direction(n):
    values = torch.full((2, n), 1.14, dtype=torch.float64)
    values[1, 0] = 1.26
    assert orthogonalize.unbounded(truth.with_spectrum(values)).tolist() == [1]


def test_a_result_that_is_too_long_is_replaced(built_in, monkeypatch):
    compute = orthogonalize.compute
    monkeypatch.setattr(orthogonalize, "compute", lambda *arguments: 1.5 * compute(*arguments))
    G = torch.randn(128, 64)
    with counting() as grown:
        assert truth.error(matrl_fn.orthogonalize(G), truth.exact_polar(G)[0]) < 1e-5
    assert grown["fallbacks"] == 1


def test_there_is_no_silent_gradient(built_in):
    with pytest.raises(NotImplementedError, match="polar"):
        matrl_fn.orthogonalize(torch.randn(4, 4, requires_grad=True)).sum().backward()


def parameters(*shapes):
    return [torch.nn.Parameter(torch.randn(shape)) for shape in shapes]


def step(optimizer, seed):
    generator = torch.Generator().manual_seed(seed)
    for p in optimizer.param_groups[0]["params"]:
        p.grad = torch.randn(p.shape, generator=generator)
    optimizer.step()


@pytest.mark.parametrize(
    "options",
    [
        {"ns_steps": 5},
        {"ns_steps": 2, "nesterov": False, "adjust_lr_fn": "match_rms_adamw"},
        {"ns_coefficients": (1.5, -0.5, 0.0), "weight_decay": 0.5, "momentum": 0.5},
    ],
)
def test_explicit_iterations_follow_torch(options):
    start = parameters((24, 8), (24, 8), (8, 16))
    ours, theirs = copy.deepcopy(start), copy.deepcopy(start)
    optimizers = Muon(ours, 0.1, **options), torch.optim.Muon(theirs, 0.1, **options)
    with counting() as grown:
        for seed in range(3):
            for optimizer in optimizers:
                step(optimizer, seed)
    assert not any(grown.values())
    assert all(torch.allclose(p, q, atol=3e-3) for p, q in zip(ours, theirs, strict=True))


def test_state_dicts_go_both_ways(built_in):
    params = parameters((24, 8))
    theirs, ours = torch.optim.Muon(params, lr=0.3, momentum=0.8), Muon(params)
    step(theirs, 0)
    ours.load_state_dict(copy.deepcopy(theirs.state_dict()))
    with on_route("scheduled"):
        step(ours, 1)
    step(theirs, 1)
    assert ours.param_groups[0]["lr"] == 0.3
    assert torch.equal(*(o.state[params[0]]["momentum_buffer"] for o in (ours, theirs)))
    theirs.load_state_dict(ours.state_dict())
    step(theirs, 2)
    step(copy.deepcopy(ours), 2)


def test_a_loaded_step_count_is_honoured():
    params = parameters((8, 8))
    ours = Muon(params)
    ours.load_state_dict(torch.optim.Muon(params, ns_steps=3).state_dict())
    with counting() as grown:
        step(ours, 0)
    assert not any(grown.values())


@pytest.mark.parametrize(
    ("shape", "flatten", "matrices"),
    [
        ((32, 2, 2, 2), None, (1, 32, 8)),
        ((3, 16, 4), None, (3, 16, 4)),
        ((32, 2, 4), True, (1, 32, 8)),
    ],
)
def test_convolutions_and_stacks(shape, flatten, matrices, built_in):
    (p,) = params = parameters(shape)
    before = p.detach().clone()
    step(Muon(params, lr=1.0, weight_decay=0, momentum=0, flatten=flatten), 0)
    expected = 2 * truth.exact_polar(p.grad.view(matrices))[0]
    assert truth.error((before - p).view(matrices), expected) < 0.22


def test_parameters_of_one_shape_share_a_call(built_in):
    with counting() as grown:
        step(Muon(parameters((8, 4), (4, 8), (8, 4), (8, 2, 2, 1))), 0)
    assert grown["scheduled"] == 2


def test_an_update_far_below_eps_fades(built_in):
    p = torch.nn.Parameter(torch.zeros(8, 8))
    p.grad = 1e-14 * torch.randn(8, 8)
    Muon([p], lr=1.0, momentum=0).step()
    assert 0 < p.norm() < 1e-2


@pytest.mark.parametrize(
    ("shape", "options", "words"),
    [((4,), {}, "AdamW"), ((4, 4), {"lr": -1}, "lr"), ((4, 4), {"adjust_lr_fn": "x"}, "original")],
)
def test_wrong_arguments(shape, options, words):
    with pytest.raises(ValueError, match=words):
        Muon(parameters(shape), **options)
