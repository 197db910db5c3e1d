"""ZCA-whitens colour patches of photographs, and compares matrl_fn with eigh."""

import argparse
import tempfile
import time

import torch
from matplotlib.figure import Figure

import matrl_fn
from examples.photographs import patches

DAMPING = 0.1


def by_eigh(covariance):
    values, vectors = torch.linalg.eigh(covariance)
    return (vectors * (values.clamp(min=0) + DAMPING).rsqrt().unsqueeze(-2)) @ vectors.mT


def ours(covariance):
    return matrl_fn.inv_sqrt(covariance, damping=DAMPING)


def timed(function, covariance):
    start = time.perf_counter()
    return function(covariance), time.perf_counter() - start


def save_picture(before, after, path):
    figure = Figure(figsize=(10, 3), layout="constrained")
    shown = {"before": before, "after": 0.5 + after / (5 * after.std())}
    for axes, (title, images) in zip(figure.subplots(2), shown.items(), strict=True):
        strip = torch.nn.functional.pad(images.clamp(0, 1), (1, 1), value=1.0)
        axes.imshow(torch.cat(list(strip), -1).permute(1, 2, 0))
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(path)


def main(side=32, picture="whitened.png"):
    # The warm call gets other patches than the search saw.
    first, images = patches(8000, side, seed=0), patches(8000, side, seed=1)
    covariances = [x.flatten(1).mT.cov() for x in (first, images)]
    with tempfile.TemporaryDirectory() as empty, matrl_fn.config(cache_dir=empty):
        _, cold = timed(ours, covariances[0])
        whitening, warm = timed(ours, covariances[1])
        method = matrl_fn.explain("inv_sqrt", covariances[1], damping=DAMPING).method
    theirs, direct = timed(by_eigh, covariances[1])
    exact = by_eigh(covariances[1].double())
    errors = [float((X - exact).norm() / exact.norm()) for X in (whitening, theirs)]
    print(f"ZCA of one covariance of size {len(exact)}, answered by: {method}")
    print(f"first call {cold:7.2f} s  (search included)")
    print(f"warm call  {warm:7.2f} s  error {errors[0]:.1e}  {direct / warm:.1f}x eigh")
    print(f"eigh       {direct:7.2f} s  error {errors[1]:.1e}")

    centred = (images[:12] - images.mean(0)).flatten(1)
    save_picture(images[:12], (centred @ whitening).view_as(images[:12]), picture)
    print(f"saved {picture}")
    return errors[0]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=32)
    parser.add_argument("--picture", default="whitened.png")
    main(**vars(parser.parse_args()))
