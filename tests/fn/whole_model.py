"""A small model on one optimizer, and the same as separate parameters beside torch's AdamW."""

import torch
from torch.distributed import checkpoint
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

from matrl_fn._torch import dtensor
from matrl_fn.optim import Muon

# The rows of each block, for the first three layers' weights.
BLOCKS = [12, 3, 3], [4, 4, 4], [5]
ADAMW = {"betas": (0.8, 0.95), "eps": 1e-6, "weight_decay": 0.02}


def model():
    return torch.nn.Sequential(*(torch.nn.Linear(*size) for size in [(7, 18), (18, 12), (12, 5)]))


def grouped(net, lr=0.05, adamw_lr=0.01, **options):
    groups = [
        {"params": [net[0].weight], "split_sizes": BLOCKS[0]},
        {"params": [net[1].weight], "num_heads": len(BLOCKS[1])},
        {"params": [net[2].weight]},
        {"params": [layer.bias for layer in net], "use_muon": False, "lr": adamw_lr, **ADAMW},
    ]
    return Muon(groups, lr=lr, **options)


def pieces(net, read):
    """Every block of the weights, and then the biases, whole."""
    weights = [
        dtensor.whole(read(layer.weight)).split(rows)
        for layer, rows in zip(net, BLOCKS, strict=True)
    ]
    biases = [dtensor.whole(read(layer.bias)) for layer in net]
    return [X.detach().clone() for part in (*weights, biases) for X in part]


class Reference:
    def __init__(self, net):
        self.params = [torch.nn.Parameter(X) for X in pieces(net, lambda p: p)]
        self.optimizers = (
            Muon(self.params[:-3], lr=0.05),
            torch.optim.AdamW(self.params[-3:], 0.01, **ADAMW),
        )


def advance(net, step, reference, count, forward=None):
    """Both take the same gradients."""
    for _ in range(count):
        net.zero_grad()
        (forward or net)(torch.randn(32, 7)).sin().sum().backward()
        for p, G in zip(reference.params, pieces(net, lambda p: p.grad), strict=True):
            p.grad = G
        step()
        for optimizer in reference.optimizers:
            optimizer.step()


def assert_agree(net, reference):
    expected = [p.detach() for p in reference.params]
    torch.testing.assert_close(pieces(net, lambda p: p), expected, atol=1e-4, rtol=0)


def through_a_checkpoint(net, optimizer, fresh, resumed, folder, options=None):
    saved = dict(zip("mo", get_state_dict(net, optimizer, options=options), strict=True))
    checkpoint.save(saved, checkpoint_id=folder)
    state = dict(zip("mo", get_state_dict(fresh, resumed, options=options), strict=True))
    checkpoint.load(state, checkpoint_id=folder)
    loaded = {"model_state_dict": state["m"], "optim_state_dict": state["o"]}
    set_state_dict(fresh, resumed, **loaded, options=options)
