"""Whiten a pretrained language model's activations: python -m examples.whiten_activations [MODEL]

Their variances fall off over many decades, so on a CPU the band answers, and no schedule.
"""

import sys
import time

import torch

import matrl_fn
from examples import language_model

LAYER, WINDOWS = "h.3.mlp.c_proj", 64
# The damping, as a share of the mean variance.
DAMPING_SHARE = 1e-3


def by_eigh(covariance, damping):
    values, vectors = torch.linalg.eigh(covariance)
    return (vectors * (values.clamp(min=0) + damping).rsqrt()) @ vectors.mT


def compare(activations):
    """Prints each way's time and error. Returns the errors, and the whitened activations."""
    covariance = activations.mT.cov()
    damping = DAMPING_SHARE * float(covariance.diagonal().mean())
    exact, errors = by_eigh(covariance.double(), damping), {}
    for name, inverse_root in [("torch", by_eigh), ("matrl_fn", matrl_fn.inv_sqrt)]:
        for call in ("first", "second"):
            began = time.perf_counter()
            whitening = inverse_root(covariance, damping=damping)
            seconds = time.perf_counter() - began
            errors[name] = float((whitening - exact).norm() / exact.norm())
            print(f"{name:9} {call:6} call {seconds:5.2f} s, error {errors[name]:.0e}")
    return errors, (activations - activations.mean(0)) @ whitening


def main(name=language_model.NAME):
    model, tokens = language_model.pretrained(name)
    activations = language_model.inputs_of(LAYER, model, language_model.windows(tokens, WINDOWS, 0))
    print(f"{len(activations)} tokens of {activations.shape[1]} features, from {name}")
    _, whitened = compare(activations)
    for label, rows in [("before", activations), ("after", whitened)]:
        variances = torch.linalg.eigvalsh(rows.mT.cov())
        print(f"variances {label:6} {variances[0]:.2g} to {variances[-1]:.3g}")


if __name__ == "__main__":
    main(*sys.argv[1:])
