"""Matrices of a pretrained language model: python -m benchmarks.pretrained [WORD]"""

import functools
import sys

import torch

from benchmarks import speed_map
from benchmarks.workloads import Workload
from examples import language_model

# Seeds 0 and 1 take their matrices from these blocks, and from different windows of the text.
BLOCKS = (2, 3)


def _from(collect, layer, windows, seed):
    model, tokens = language_model.pretrained()
    text = language_model.windows(tokens, windows, seed)
    return collect(f"h.{BLOCKS[seed]}.{layer}", model, text)


@functools.cache
def covariance(layer, windows, seed):
    """With a mean variance of 1, so that a damping is a share of that."""
    A = _from(language_model.inputs_of, layer, windows, seed).mT.cov()
    return A / A.diagonal().mean()


@functools.cache
def _gradients(seed):
    return _from(language_model.gradients_of, "mlp.c_fc", 24, seed)


def shampoo_factor(is_long_side, seed):
    return sum(G.mT @ G if is_long_side else G @ G.mT for G in _gradients(seed))


def weight(layer, seed):
    model, _ = language_model.pretrained()
    return model.transformer.get_submodule(f"h.{BLOCKS[seed]}.{layer}").weight.detach()


def _case(name, fn, draw, *arguments, dtype=torch.float32, **options):
    return Workload(name, fn, functools.partial(draw, *arguments), options, dtype)


_ATTENTION, _HIDDEN = (covariance, "attn.c_proj", 64), (covariance, "mlp.c_proj", 64)
WORKLOADS = [
    _case("attention outputs, n=768", "inv_sqrt", *_ATTENTION),
    _case("attention outputs, n=768", "log", *_ATTENTION),
    _case("attention outputs, n=768", "inv_sqrt", *_ATTENTION, dtype=torch.float64),
    _case("normalised inputs, n=768", "sqrt", covariance, "mlp.c_fc", 64),
    _case("hidden units, n=3072, damped by 1%", "inv_sqrt", *_HIDDEN, damping=1e-2),
    _case("hidden units, n=3072, damped by 0.01%", "inv_sqrt", *_HIDDEN, damping=1e-4),
    _case("the same from 256 tokens", "inv_sqrt", covariance, "mlp.c_proj", 2, damping=1e-2),
    _case("Shampoo's factor, n=768", "inv_root", shampoo_factor, False, p=4, damping=1e-12),
    _case("Shampoo's factor, n=3072", "inv_root", shampoo_factor, True, p=4, damping=1e-12),
    _case("a weight, 768x3072", "polar", weight, "mlp.c_fc"),
    _case("a weight, 768x768", "polar", weight, "attn.c_proj"),
]


def main(word=""):
    speed_map.tabulate(not word and "pretrained", [w for w in WORKLOADS if word in w.name])


if __name__ == "__main__":
    main(*sys.argv[1:])
