"""Muon's group options: row blocks against separate parameters, and AdamW against torch's."""

import copy
import functools
import io

import pytest
import torch
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)

from matrl_fn.optim import Muon
from tests import truth
from tests.fn.whole_model import (
    Reference,
    advance,
    assert_agree,
    grouped,
    model,
    through_a_checkpoint,
)
from tests.truth import counting, needs_torchs_muon, on_route


def parameter(*shape):
    return torch.nn.Parameter(torch.randn(shape))


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"nesterov": False, "adjust_lr_fn": "match_rms_adamw"},
        {"ns_steps": 3},
        {"lr": torch.tensor(0.05)},
    ],
)
@pytest.mark.parametrize(
    ("shape", "options", "dim", "sizes"),
    [
        ((48, 8), {"split_sizes": (32, 8, 8)}, 0, [32, 8, 8]),
        ((25, 8), {"split_sizes": [4, 16, 4, 1]}, 0, [4, 16, 4, 1]),
        ((48, 8), {"num_heads": 3}, 0, [16] * 3),
        ((400, 130), {"split_sizes": (260, 140)}, 0, [260, 140]),
        ((12, 2, 3, 3), {"split_sizes": (8, 4)}, 0, [8, 4]),
        ((3, 20, 6), {"split_sizes": (12, 8)}, 1, [12, 8]),
        ((3, 20, 6), {"num_heads": 2}, 1, [10, 10]),
        ((48, 144), {"num_heads": 3, "split_dim": 1}, 1, [48] * 3),
        ((12, 16), {"num_heads": 4, "split_dim": 1}, 1, [4] * 4),
        ((8, 25), {"split_sizes": (4, 4, 16, 1), "split_dim": 1}, 1, [4, 4, 16, 1]),
        ((3, 6, 20), {"num_heads": 2, "split_dim": 1}, 2, [10, 10]),
    ],
)
def test_each_block_moves_as_a_parameter_of_its_own(shape, options, dim, sizes, settings):
    fused, settings = parameter(*shape), {"lr": 0.05} | settings
    start = fused.detach().clone()
    parts = [torch.nn.Parameter(X.clone()) for X in start.split(sizes, dim)]
    ours, separate = Muon([{"params": [fused], **options}], **settings), Muon(parts, **settings)
    for _ in range(3):
        fused.grad = torch.randn(shape)
        for part, G in zip(parts, fused.grad.split(sizes, dim), strict=True):
            part.grad = G.clone()
        ours.step()
        separate.step()
    assert torch.allclose(fused, torch.cat(parts, dim), atol=1e-5) and not torch.allclose(
        fused, start
    )


def test_equal_blocks_are_stacked_across_parameters(built_in):
    params = [parameter(32, 8) for _ in range(3)]
    for p in params:
        p.grad = torch.randn_like(p)
    with on_route("scheduled"), counting() as grown:
        Muon([{"params": params, "split_sizes": (4, 24, 4)}]).step()
    assert grown["scheduled"] == 2


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.complex64])
@pytest.mark.parametrize(
    "options", [{}, {"betas": (0.8, 0.9)}, {"amsgrad": True, "maximize": True, "foreach": True}]
)
def test_an_adamw_group_takes_torchs_own_step(options, dtype):
    ours = [
        torch.nn.Parameter(torch.randn(shape, dtype=dtype)) for shape in [(5,), (4, 3), (), (2,)]
    ]
    theirs, options = copy.deepcopy(ours), options | {"lr": 0.1, "eps": 1e-3, "weight_decay": 0.2}
    optimizers = (
        Muon([{"params": ours, "use_muon": False, **options}]),
        torch.optim.AdamW(theirs, **options),
    )
    for _ in range(4):
        for p, twin in zip(ours[:-1], theirs, strict=False):
            p.grad = twin.grad = torch.randn_like(p)
        for optimizer in optimizers:
            optimizer.step()
    assert all(map(torch.equal, ours, theirs))
    torch.testing.assert_close(*(each.state_dict()["state"] for each in optimizers))


FLATTENED = StateDictOptions(flatten_optimizer_state_dict=True)


def flattened(net, optimizer, fresh, resumed, _):
    state = get_optimizer_state_dict(net, optimizer, options=FLATTENED)
    fresh.load_state_dict(net.state_dict())
    set_optimizer_state_dict(fresh, resumed, copy.deepcopy(state), options=FLATTENED)


def through_a_file(net, optimizer, fresh, resumed, _):
    torch.save((net.state_dict(), optimizer.state_dict()), file := io.BytesIO())
    weights, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    fresh.load_state_dict(weights)
    resumed.load_state_dict(state)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize(
    "resume",
    [
        through_a_file,
        through_a_checkpoint,
        functools.partial(through_a_checkpoint, options=FLATTENED),
        flattened,
    ],
)
def test_a_whole_model_across_a_save_and_a_resume(resume, tmp_path):
    net, fresh = model(), model()
    reference, optimizer, resumed = Reference(net), grouped(net), grouped(fresh, lr=0.5)
    advance(net, optimizer.step, reference, 3)
    net.zero_grad()
    resume(net, optimizer, fresh, resumed, tmp_path)
    advance(fresh, resumed.step, reference, 3)
    assert_agree(fresh, reference)


def test_a_whole_model_compiles_once_under_one_scheduler():
    graphs, net = [], model()
    twin = copy.deepcopy(net)
    optimizers = [
        grouped(each, lr=torch.tensor(0.05), adamw_lr=torch.tensor(0.01)) for each in (net, twin)
    ]
    schedulers = [torch.optim.lr_scheduler.ExponentialLR(each, 0.5) for each in optimizers]
    torch._dynamo.reset()
    compiled = torch.compile(optimizers[0].step, backend=lambda g, _: graphs.append(g) or g.forward)
    for number in range(5):
        for p, other in zip(net.parameters(), twin.parameters(), strict=True):
            p.grad = other.grad = torch.randn_like(p)
        for step in (compiled, optimizers[1].step, *(each.step for each in schedulers)):
            step()
        if number == 1:  # the first step also makes the state
            settled = len(graphs)
    assert 1 <= settled == len(graphs) <= 2
    torch.testing.assert_close(list(net.parameters()), list(twin.parameters()))


@needs_torchs_muon
def test_groups_without_the_options_keep_torchs_keys():
    p, q = parameter(8, 4), parameter(8, 4)
    ours = Muon(
        [{"params": [p], "use_muon": True, "num_heads": None}, {"params": [q], "num_heads": 2}]
    )
    theirs = torch.optim.Muon([{"params": [p]}, {"params": [q]}]).state_dict()
    plain, split = (set(group) for group in ours.state_dict()["param_groups"])
    assert plain == set(theirs["param_groups"][0]) == split - {"num_heads"}
    ours.load_state_dict(theirs)
    assert ours.param_groups[1]["num_heads"] == 2


@pytest.mark.parametrize(
    ("shape", "options", "words"),
    [
        ((12, 4), {"split_sizes": (4, 4)}, "add up to 8, but it has 12 rows"),
        ((12, 4), {"split_sizes": ()}, "add up to 0"),
        ((12, 4), {"split_sizes": (13, -1)}, "whole numbers from 1"),
        ((12, 4), {"split_sizes": 4}, "must be a list"),
        ((12, 4), {"num_heads": 5}, "12 rows do not divide"),
        ((12, 4), {"num_heads": 3, "split_dim": 1}, "4 columns do not divide"),
        ((12, 4), {"num_heads": 2, "split_dim": 2}, "split_dim must be 0"),
        ((12, 4), {"num_heads": 0}, "whole number from 1"),
        ((12, 4), {"num_heads": 2.0}, "whole number from 1"),
        ((12, 4), {"num_heads": 3, "split_sizes": (4, 8)}, "both"),
        ((12, 4), {"num_heads": 3, "use_muon": False}, "num_heads cannot apply"),
        ((12, 4), {"split_sizes": (4, 8), "use_muon": False}, "split_sizes cannot apply"),
        ((12, 4), {"quality": 2, "use_muon": False}, "quality cannot apply"),
        ((12,), {"num_heads": 3}, "use_muon=False"),
    ],
)
@pytest.mark.parametrize("named", [False, True])
def test_a_group_that_cannot_work_is_refused_by_name(shape, options, words, named):
    first, second = (
        (name, p) if named else p
        for name, p in [("a", parameter(4, 4)), ("qkv", parameter(*shape))]
    )
    optimizer, name = Muon([first]), "'qkv'" if named else "0 of group 1"
    with pytest.raises(ValueError, match=rf"parameter {name}, of shape \(12.*{words}"):
        optimizer.add_param_group({"params": [second], **options})
    assert len(optimizer.param_groups) == 1


def test_adamws_options_are_checked_and_never_silently_ignored():
    with pytest.raises(ValueError, match="betas must be"):
        Muon([{"params": [parameter(3)], "use_muon": False, "betas": (0.9, 1.0)}])
    with pytest.warns(UserWarning, match="ignores betas in group 0"):
        Muon([{"params": [parameter(3, 3)], "betas": (0.9, 0.95)}])


def test_loaded_sizes_that_do_not_fit_change_nothing():
    p, q = parameter(8, 4), parameter(12, 4)
    optimizer, before = Muon([q]), q.detach().clone()
    optimizer.load_state_dict(Muon([{"params": [p], "split_sizes": (4, 4)}]).state_dict())
    q.grad = truth.sample("sqrt", 12, ())[:, :4]
    with pytest.raises(ValueError, match="add up to 8"):
        optimizer.step()
    assert torch.equal(q, before) and not optimizer.state


@pytest.mark.parametrize(
    "settings", [{}, {"ns_steps": 5}, {"ns_steps": 3}, {"quality": 2.0, "flatten": True}]
)
def test_a_flattened_state_brings_every_setting(settings):
    net, fresh = (torch.nn.Linear(4, 4, bias=False) for _ in range(2))
    optimizer = Muon(net.parameters(), lr=0.5, **settings)
    resumed = Muon(fresh.parameters(), ns_steps=settings.get("ns_steps"))
    flattened(net, optimizer, fresh, resumed, None)
    ours, expected = (each.param_groups[0] | {"params": 0} for each in (resumed, optimizer))
    assert ours == expected and ours["use_muon"] is True


@needs_torchs_muon
@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_torchs_flattened_checkpoint_resumes(tmp_path):
    net, fresh = (torch.nn.Linear(4, 4, bias=False) for _ in range(2))
    theirs, ours = torch.optim.Muon(net.parameters(), lr=0.5), Muon(fresh.parameters())
    net(torch.randn(4)).sum().backward()
    theirs.step()
    through_a_checkpoint(net, theirs, fresh, ours, tmp_path, options=FLATTENED)
    torch.testing.assert_close(ours.state[fresh.weight], theirs.state[net.weight])
    assert (ours.param_groups[0]["lr"], ours.param_groups[0]["quality"]) == (0.5, 1.0)


def test_a_state_of_the_other_kind_is_refused_and_changes_nothing():
    p, q = parameter(4, 4), parameter(4, 4)
    mixed = Muon([{"params": [p]}, {"params": [q], "use_muon": False, "lr": 0.1}])
    with pytest.raises(ValueError, match=r"group 1 takes AdamW's step, but the state .* Muon's"):
        mixed.load_state_dict(Muon([{"params": [p]}, {"params": [q]}], lr=0.5).state_dict())
    assert [group["lr"] for group in mixed.param_groups] == [1e-3, 0.1]
    with pytest.raises(ValueError, match=r"group 0 takes Muon's step.*use_muon=False"):
        Muon([p]).load_state_dict(torch.optim.AdamW([p]).state_dict())
    with pytest.raises(ValueError, match="another optimizer's"):
        Muon([p]).load_state_dict(torch.optim.SGD([p]).state_dict())


def test_torchs_adamw_resumes_in_an_adamw_group():
    p = parameter(5)
    theirs = torch.optim.AdamW([p], lr=0.1, betas=(0.8, 0.9), amsgrad=True)
    p.grad = torch.randn(5)
    theirs.step()
    twin = copy.deepcopy(p)
    ours = Muon([{"params": [twin], "use_muon": False}])
    ours.load_state_dict(copy.deepcopy(theirs.state_dict()))
    p.grad = twin.grad = torch.randn(5)
    for optimizer in (ours, theirs):
        optimizer.step()
    assert torch.equal(p, twin)
