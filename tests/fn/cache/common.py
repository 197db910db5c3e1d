import os
from pathlib import Path

import torch

from matrl_schedules.storage.store import Store, read_entry
from tests import truth


def with_floor(low, count=4):
    """Its fingerprint hardly depends on the lowest eigenvalue, but its schedule does."""
    values = 1 + torch.rand(count, 24).double()
    values[:, 0] = low
    return truth.with_spectrum(values, torch.float64)


def on_disk():
    return [read_entry(path) for path in Store(Path(os.environ["MATRL_FN_CACHE_DIR"])).files()]


def recorded_misses():
    return list(Path(os.environ["MATRL_FN_CACHE_DIR"]).glob("miss-*"))
