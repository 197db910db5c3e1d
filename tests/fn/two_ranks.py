"""What each of test_distributed.py's two processes runs."""

import copy
import datetime
import os
import sys

import pytest
import torch
import torch.distributed as dist
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import Shard, distribute_tensor
from torch.nn.parallel import DistributedDataParallel

import matrl_fn
from matrl_fn.distributed import spread
from matrl_fn.optim import Muon
from matrl_tuner.costs import prices
from tests import truth
from tests.fn import whole_model


def assert_same_bits(X):
    copies = [None, None]
    dist.all_gather_object(copies, X.detach().flatten().view(torch.uint8))
    assert torch.equal(*copies)


def spreading():
    for batch, dtype in [((5,), torch.float32), ((), torch.bfloat16), ((2, 2), torch.complex64)]:
        A = truth.sample("sqrt", batch=batch, dtype=dtype)
        X = spread(matrl_fn.inv_root, A, 4, damping=0.1)
        assert truth.error(X, truth.exact(A, -0.25, 0.1)) <= truth.TOL[dtype]
        assert_same_bits(X)
    A, each = truth.sample("sqrt", batch=(5,)), torch.linspace(0.1, 1, 5)
    X = spread(matrl_fn.inv_sqrt, A, damping=each)
    assert truth.error(X, truth.exact(A, -0.5, each[:, None])) <= 1e-5
    X = spread(matrl_fn.power, A, each, rtol=each / 100)
    assert truth.error(X, matrl_fn.power(A.double(), each)) <= 1e-5
    A, seen = torch.randn(3, 6, 4), []
    result = spread(lambda part: seen.append(len(part)) or matrl_fn.polar(part), A)
    assert torch.allclose(result.U @ result.H, A, atol=1e-4)
    assert seen == [2 - dist.get_rank()]
    with pytest.raises(torch.linalg.LinAlgError, match=r"singular.*on rank 1"):
        spread(matrl_fn.inv_sqrt, torch.stack([torch.eye(3), torch.zeros(3, 3)]))


def dtensors():
    mesh, A = init_device_mesh("cpu", (2,)), truth.sample("sqrt", 7)
    split = distribute_tensor(A, mesh, [Shard(1)])
    with pytest.raises(ValueError, match="spread"):
        matrl_fn.sqrt(split)
    with pytest.raises(ValueError, match="take no DTensor"):
        matrl_fn.apply(split, torch.exp)
    X = spread(matrl_fn.sqrt, split)
    assert X.placements == split.placements
    for found in (X, matrl_fn.sqrt(distribute_tensor(A, mesh, [Shard(0)]))):
        assert truth.error(found.full_tensor(), truth.exact(A, 0.5)) <= 1e-5
    each = torch.tensor([0.1, 0.2, 0.3])
    for damping in (each, distribute_tensor(each, mesh, [Shard(0)])):
        X = matrl_fn.log(distribute_tensor(A, mesh, [Shard(0)]), damping=damping)
        assert truth.error(X.full_tensor(), truth.exact(A, "log", each[:, None])) <= 1e-5


def plain_calls_start_no_collective():
    if dist.get_rank() == 0:
        matrl_fn.sqrt(torch.eye(3))
        p = torch.nn.Parameter(torch.eye(3))
        p.grad = torch.eye(3)
        Muon([p]).step()
    assert_same_bits(torch.ones(1))


def network():
    sizes = [(9, 17), (17, 17), (17, 17), (17, 17)]
    return torch.nn.Sequential(*(torch.nn.Linear(*size, bias=False) for size in sizes))


def train(model, same_data=False, **options):
    optimizer = Muon(model.parameters(), lr=0.02, **options)
    generator = torch.Generator().manual_seed(0 if same_data else dist.get_rank())
    for _ in range(3):
        optimizer.zero_grad()
        model(torch.randn(64, 9, generator=generator)).sin().sum().backward()
        optimizer.step()


def ddp():
    for options in ({}, {"process_group": dist.group.WORLD}):
        model = network()
        before = copy.deepcopy(model)
        with truth.counting() as grown:
            train(DistributedDataParallel(model), **options)
        # When they share, rank 0 has two of the squares, and rank 1 the third and the rectangle.
        assert grown["scheduled"] == (3 if options and not dist.get_rank() else 6)
        for p, old in zip(model.parameters(), before.parameters(), strict=True):
            assert not torch.equal(p, old)
            assert_same_bits(p)


def sharded_parameters():
    mesh, start = init_device_mesh("cpu", (2,)), [torch.randn(17, 9), torch.randn(9, 17)]
    whole = [torch.nn.Parameter(X.clone()) for X in start]
    sharded = [torch.nn.Parameter(distribute_tensor(X, mesh, [Shard(0)])) for X in start]
    for params, options in [(whole, {"process_group": dist.group.WORLD}), (sharded, {})]:
        for p in params:
            p.grad = p.detach().sin()
        Muon(params, lr=0.1, **options).step()
    for p, expected, before in zip(sharded, whole, start, strict=True):
        assert torch.allclose(p.full_tensor(), expected, atol=1e-6)
        assert not torch.allclose(expected, before, atol=1e-3)


def fsdp():
    if not hasattr(torch.cpu.Stream, "record_event"):
        return  # this torch's FSDP does not run on a CPU
    start = network()
    for options in ({"ns_steps": 5}, {}):
        whole, sharded = copy.deepcopy(start), copy.deepcopy(start)
        train(whole, same_data=True, process_group=dist.group.WORLD, **options)
        train(fully_shard(sharded, mesh=init_device_mesh("cpu", (2,))), same_data=True, **options)
        for p, expected in zip(sharded.parameters(), whole.parameters(), strict=True):
            assert torch.allclose(p.full_tensor(), expected, atol=1e-6)


def whole_models(folder):
    """Split blocks and AdamW, in each setup, and across a distributed checkpoint."""
    mesh = init_device_mesh("cpu", (2,))
    setups = {"ddp": DistributedDataParallel, "shared ddp": DistributedDataParallel}
    if hasattr(torch.cpu.Stream, "record_event"):
        setups["fsdp"] = lambda net: fully_shard(net, mesh=mesh)
    for name, wrap in setups.items():
        torch.manual_seed(0)
        net, fresh = whole_model.model(), whole_model.model()
        reference, wrapped, resuming = whole_model.Reference(net), wrap(net), wrap(fresh)
        options = {"process_group": dist.group.WORLD} if "shared" in name else {}
        optimizer, resumed = (whole_model.grouped(each, **options) for each in (net, fresh))
        torch.manual_seed(dist.get_rank())
        # The reference takes the built-in schedules, as ranks that must agree do.
        with matrl_fn.config(mode="lookup", cache_dir=f"{folder}/empty"):
            whole_model.advance(net, optimizer.step, reference, 2, wrapped)
            net.zero_grad()
            whole_model.through_a_checkpoint(
                wrapped, optimizer, resuming, resumed, f"{folder}/{name}"
            )
            whole_model.advance(fresh, resumed.step, reference, 2, resuming)
        whole_model.assert_agree(fresh, reference)
        for X in whole_model.pieces(fresh, lambda p: p):
            assert_same_bits(X)


def main(rank, rendezvous):
    timeout = datetime.timedelta(seconds=200)
    dist.init_process_group("gloo", f"file://{rendezvous}", timeout, world_size=2, rank=rank)
    # As if their timings differed: the ranks tune to different precisions.
    prices.bfloat16_pays = lambda *_: rank == 0
    with matrl_fn.config(budget=0.5):
        for case in (
            spreading,
            dtensors,
            plain_calls_start_no_collective,
            ddp,
            sharded_parameters,
            fsdp,
        ):
            case()
    whole_models(os.path.dirname(rendezvous))
    print("done")
    dist.barrier()
    # Tearing gloo down can hang, and is not under test.
    sys.stdout.flush()
    os._exit(0)
