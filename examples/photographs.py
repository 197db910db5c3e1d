"""Colour patches of the photographs that scikit-image ships."""

import torch
from skimage import data

NAMES = ("astronaut", "coffee", "chelsea", "rocket")


def patches(count, side, seed, names=NAMES):
    """(count, 3, side, side) in [0, 1], from the photographs at half size."""
    generator = torch.Generator().manual_seed(seed)
    parts = []
    for name in names:
        photo = torch.tensor(getattr(data, name)()).permute(2, 0, 1) / 255
        windows = torch.nn.functional.avg_pool2d(photo, 2).unfold(1, side, 1).unfold(2, side, 1)
        share = (-(-count // len(names)),)
        rows, columns = (torch.randint(n, share, generator=generator) for n in windows.shape[1:3])
        parts.append(windows[:, rows, columns].transpose(0, 1))
    return torch.cat(parts)[torch.randperm(count, generator=generator)]
