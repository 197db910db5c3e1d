"""Streams of real calls for an accelerator: a pretrained model's matrices, and whole runs.

Each run goes on with torch's answers, so its matrices do not depend on the library.
"""

import copy
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch

from benchmarks import rivals
from examples import language_model

BLOCKS, LONG_BLOCKS = range(6), (2, 3)
SHAMPOO = {"p": 4, "damping": 1e-12, "lift": True}


class Stream(NamedTuple):
    name: str
    fn: str
    matrices: Callable[[], Iterator[torch.Tensor]]
    options: dict = {}  # noqa: RUF012 (never changed)
    backward: bool = False


def _text(count, seed):
    return language_model.windows(language_model.pretrained()[1], count, seed)


def _inputs(layer, block, windows, seed):
    model, _ = language_model.pretrained()
    return language_model.inputs_of(f"h.{block}.{layer}", model, _text(windows, seed))


def covariances(layer, windows, blocks=BLOCKS):
    """With a mean variance of 1, so that a damping is a share of that."""
    for block in blocks:
        A = _inputs(layer, block, windows, block).mT.cov()
        yield A / A.diagonal().mean()


def factors(is_long_side, blocks=BLOCKS):
    model, _ = language_model.pretrained()
    for block in blocks:
        gradients = language_model.gradients_of(f"h.{block}.mlp.c_fc", model, _text(16, block))
        yield sum(G.mT @ G if is_long_side else G @ G.mT for G in gradients)


def weights(layer, symmetric=False):
    model, _ = language_model.pretrained()
    for block in BLOCKS:
        W = model.transformer.get_submodule(f"h.{block}.{layer}").weight.detach()
        yield W + W.mT if symmetric else W


def shampoo_run(steps=20):
    """Fine-tunes one layer. Its two statistics begin at a rank of 256, and fill up."""
    model, statistics = copy.deepcopy(language_model.pretrained()[0]), [0, 0]
    weight = model.transformer.get_submodule("h.3.attn.c_proj").weight
    for step in range(steps):
        (G,) = language_model.gradients_of("h.3.attn.c_proj", model, _text(2, step))
        statistics = [0.95 * S + M @ M.mT for S, M in zip(statistics, (G, G.mT), strict=True)]
        yield from statistics
        left, right = (rivals.by_eigh(S, -0.25, 1e-6 * float(S.norm())) for S in statistics)
        direction = left @ G @ right
        weight.data -= 0.01 * direction * (weight.data.norm() / direction.norm())


def zca_run(steps=20):
    """A running covariance, from fewer tokens than features to many more."""
    rows = []
    for step in range(steps):
        rows.append(_inputs("attn.c_proj", 3, 2, step))
        yield torch.cat(rows).mT.cov()


def pooling_run(steps=60):
    from examples import covariance_pooling

    seen = []

    def root(A):
        seen.append(A.detach())
        return covariance_pooling.by_eigh(A)

    covariance_pooling.train(root, steps)
    yield from seen[:steps]


def _of(name, fn, draw, *arguments, backward=False, **options):
    return Stream(name, fn, functools.partial(draw, *arguments), options, backward)


STREAMS = [
    _of("attention outputs", "inv_sqrt", covariances, "attn.c_proj", 32),
    _of("the same, with a gradient", "inv_sqrt", covariances, "attn.c_proj", 32, backward=True),
    _of("normalised inputs, damped by 1e-6", "inv_sqrt", covariances, "mlp.c_fc", 32, damping=1e-6),
    _of("384 tokens, singular", "sqrt", covariances, "mlp.c_fc", 3),
    _of(
        "hidden units, by 1e-4",
        "inv_sqrt",
        covariances,
        "mlp.c_proj",
        48,
        LONG_BLOCKS,
        damping=1e-4,
    ),
    _of("Shampoo's short factors", "inv_root", factors, False, **SHAMPOO),
    _of("Shampoo's long factors", "inv_root", factors, True, LONG_BLOCKS, **SHAMPOO),
    _of("attention weights", "polar", weights, "attn.c_proj"),
    _of("hidden weights", "polar", weights, "mlp.c_proj"),
    _of("symmetrised weights", "sign", weights, "attn.c_proj", True),
    _of("a Shampoo run", "inv_root", shampoo_run, **SHAMPOO),
    _of("a ZCA run, damped by 1e-6", "inv_sqrt", zca_run, damping=1e-6),
    _of("a pooling run, with gradients", "sqrt", pooling_run, backward=True, damping=1e-2),
]
