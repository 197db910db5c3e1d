import torch

from matrl_fn import _config
from matrl_schedules.storage.store import read_entry
from tests import truth


def entries():
    return [slot.entry for slots in _config.store()._slots.values() for slot in slots]


def with_floor(low):
    values = 1 + torch.rand(4, 24).double()
    values[:, 0] = low
    return truth.with_spectrum(values, torch.float64)


def on_disk():
    return [read_entry(path) for path in _config.store().files()]
