import copy

import pytest
import torch
from torch.distributed import checkpoint
from torch.distributed.checkpoint.state_dict import (
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)

from matrl_fn._torch import sharing
from matrl_fn.optim import Muon
from tests import truth
from tests.truth import counting, needs_torchs_muon, on_route


def parameters(*shapes):
    return [torch.nn.Parameter(torch.randn(shape)) for shape in shapes]


def step(optimizer, seed):
    generator = torch.Generator().manual_seed(seed)
    for p in optimizer.param_groups[0]["params"]:
        p.grad = torch.randn(p.shape, generator=generator)
    optimizer.step()


@needs_torchs_muon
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


@needs_torchs_muon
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


@needs_torchs_muon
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


def test_a_loaded_rule_for_the_step_size_is_followed_or_refused():
    (p,) = params = parameters((4, 64))
    optimizer, before = Muon(params, lr=1.0, weight_decay=0, ns_steps=5), p.detach().clone()
    step(optimizer, 0)
    original, state = (p - before).norm(), copy.deepcopy(optimizer.state_dict())
    state["param_groups"][0]["adjust_lr_fn"] = "spectral_unclamped"
    optimizer.load_state_dict(state)
    before = p.detach().clone()
    step(optimizer, 0)
    assert float((p - before).norm().detach() / original.detach()) == pytest.approx(1 / 4, rel=0.05)
    state["param_groups"][0]["adjust_lr_fn"] = "from the future"
    with pytest.raises(ValueError, match="from the future"):
        optimizer.load_state_dict(state)
    assert optimizer.param_groups[0]["adjust_lr_fn"] == "spectral_unclamped"


def test_the_first_step_does_not_search(cache):
    with counting() as grown:
        step(Muon(parameters((300, 100), (64, 64))), 0)
    assert (grown["tuned"], grown["scheduled"], grown["fallbacks"]) == (0, 2, 0)


def test_a_step_compiles_once_under_a_scheduler():
    graphs, start = [], parameters((24, 8), (8, 8))
    eager, compiled = (Muon(copy.deepcopy(start), lr=torch.tensor(0.1)) for _ in range(2))
    schedulers = [torch.optim.lr_scheduler.ExponentialLR(each, 0.5) for each in (eager, compiled)]
    torch._dynamo.reset()
    compiled_step = torch.compile(compiled.step, backend=lambda g, _: graphs.append(g) or g.forward)
    for seed in range(6):
        step(eager, seed)
        for p, twin in zip(*(o.param_groups[0]["params"] for o in (compiled, eager)), strict=True):
            p.grad = twin.grad.clone()
        compiled_step()
        for scheduler in schedulers:
            scheduler.step()
        if seed == 1:  # the first step also makes the momenta
            settled = len(graphs)
    assert 1 <= settled == len(graphs) <= 2
    assert torch.allclose(p, twin, atol=1e-5)


@needs_torchs_muon
@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("options", [{}, {"ns_steps": 5}, {"ns_steps": 3}])
def test_it_resumes_torchs_muon_from_a_distributed_checkpoint(options, tmp_path):
    model = torch.nn.Linear(8, 24, bias=False)
    theirs = torch.optim.Muon(model.parameters(), lr=0.3, **options)
    ours = Muon(model.parameters(), **options)
    step(theirs, 0)
    checkpoint.save(get_optimizer_state_dict(model, theirs), checkpoint_id=tmp_path)
    model.zero_grad()
    state = get_optimizer_state_dict(model, ours)
    checkpoint.load(state, checkpoint_id=tmp_path)
    set_optimizer_state_dict(model, ours, state)
    assert torch.equal(*(o.state[model.weight]["momentum_buffer"] for o in (ours, theirs)))
    with counting() as grown:
        step(ours, 1)
    assert ours.param_groups[0]["lr"] == 0.3 and grown["scheduled"] == (not options)


def test_settings_of_its_own_are_saved():
    params = parameters((8, 2, 4))
    loaded = Muon(params)
    loaded.load_state_dict(Muon(params, ns_steps=5, quality=2.0, flatten=True).state_dict())
    group = loaded.param_groups[0]
    assert (group["tuned"], group["quality"], group["flatten"]) == (False, 2.0, True)


def test_shapes_that_occur_once_keep_every_rank_busy():
    shapes = [(1, 1024, 256), (1, 256, 1024), (1, 768, 256), (3, 256, 256), (1, 8, 8)]
    shares = sharing.shared_out(shapes, 4)
    owned = [[(k, i) for k, own in enumerate(share) for i in range(9)[own]] for share in shares]
    assert owned == [[(0, 0)], [(1, 0)], [(2, 0), (4, 0)], [(3, 0), (3, 1), (3, 2)]]
