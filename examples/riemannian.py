"""Tells textures apart by the Riemannian distance between their region covariances.

Each class is represented by its Karcher mean, and a region gets the class of the nearest mean. The
descriptor is that of Tuzel, Porikli and Meer (ECCV 2006). The photographs ship with scikit-image.
"""

import torch
from skimage import data

import matrl_fn

TEXTURES = ("brick", "grass", "gravel", "moon")


def photograph(name):
    return torch.tensor(getattr(data, name)()).double() / 255


def region_covariances(image, side=16):
    """For each square of the image, the covariance of its pixels' brightness and derivatives."""
    down, across = torch.gradient(image)
    bends = *torch.gradient(down), torch.gradient(across)[1]
    features = torch.stack([image, down, across, *bends]).abs()
    squares = features.unfold(1, side, side).unfold(2, side, side).flatten(3).flatten(1, 2)
    centred = (squares - squares.mean(-1, keepdim=True)).transpose(0, 1)
    return centred @ centred.mT / side**2


def karcher_mean(covariances, steps=10):
    mean = covariances.mean(0)
    for _ in range(steps):
        root, inverse = matrl_fn.sqrt_and_inv_sqrt(mean)
        tangent = matrl_fn.log(inverse @ covariances @ inverse).mean(0)
        mean = root @ matrl_fn.exp(tangent) @ root
    return mean


def distances(means, covariances):
    """The affine-invariant distance from each mean to each covariance."""
    inverse = matrl_fn.inv_sqrt(means)[:, None]
    return torch.linalg.matrix_norm(matrl_fn.log(inverse @ covariances @ inverse))


def main():
    """Trains on the upper half of each photograph. Returns the accuracy on the lower halves."""
    halves = [photograph(name).chunk(2) for name in TEXTURES]
    train, test = (torch.stack([region_covariances(pair[i]) for pair in halves]) for i in (0, 1))
    labels = torch.arange(len(TEXTURES)).repeat_interleave(test.shape[1])
    test = test.flatten(0, 1)
    guesses = {
        "Riemannian": distances(torch.stack(list(map(karcher_mean, train))), test).argmin(0),
        "Euclidean": torch.linalg.matrix_norm(train.mean(1)[:, None] - test).argmin(0),
    }
    return {name: float((guess == labels).double().mean()) for name, guess in guesses.items()}


if __name__ == "__main__":
    for name, accuracy in main().items():
        print(f"nearest {name} mean: {accuracy:.1%} of the held-out regions are right")
