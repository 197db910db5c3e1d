"""How Muon sees a model's parameters as stacks of matrices."""

import math
from collections.abc import Sequence

# Stacking more than this at once on a rank saves no time, and takes memory.
ELEMENTS_A_ROUND = 1 << 22


def matrix_shape(shape: Sequence[int], *, flatten: bool | None) -> tuple[int, int]:
    """By default, three dimensions are a stack of matrices, and more are a convolution."""
    flatten = len(shape) > 3 if flatten is None else flatten
    return (shape[0], math.prod(shape[1:])) if flatten else (shape[-2], shape[-1])
