"""Matrices of a pretrained language model: python -m benchmarks.pretrained [WORD]"""

import functools
import sys

import torch

from benchmarks import speed_map
from benchmarks.workloads import case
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


def head_covariances(seed):
    """Of the queries, keys and values of each attention head, with a mean variance of 1."""
    model, _ = language_model.pretrained()
    project = model.transformer.get_submodule(f"h.{BLOCKS[seed]}.attn.c_attn")
    with torch.no_grad():
        rows = project(_from(language_model.inputs_of, "attn.c_attn", 16, seed))
    heads = rows.split(model.config.n_embd // model.config.n_head, 1)
    covariances = [head.mT.cov() for head in heads]
    return torch.stack([A / A.diagonal().mean() for A in covariances])


def shampoo_blocks(size, seed):
    tiles = (G.unfold(0, size, size).unfold(1, size, size).flatten(0, 1) for G in _gradients(seed))
    return sum(G @ G.mT for G in tiles)


ATTENTION, HIDDEN = (covariance, "attn.c_proj", 64), (covariance, "mlp.c_proj", 64)
# benchmarks/headlines.py has more of this model's matrices.
WORKLOADS = [
    case("attention outputs, n=768", "log", *ATTENTION),
    case("attention outputs, n=768", "inv_sqrt", *ATTENTION, dtype=torch.float64),
    case("normalised inputs, n=768", "sqrt", covariance, "mlp.c_fc", 64),
    case("hidden units, n=3072, damped by 0.01%", "inv_sqrt", *HIDDEN, damping=1e-4),
    case("256 tokens' hidden units, by 1%", "inv_sqrt", covariance, "mlp.c_proj", 2, damping=1e-2),
    case("Shampoo's factor, n=3072", "inv_root", shampoo_factor, True, p=4, damping=1e-12),
    case("a weight, 768x768", "polar", weight, "attn.c_proj"),
]


def main(word=""):
    speed_map.tabulate(not word and "pretrained", [w for w in WORKLOADS if word in w.name])


if __name__ == "__main__":
    main(*sys.argv[1:])
