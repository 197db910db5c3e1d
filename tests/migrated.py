"""What the tests of the stored formats share."""

import torch

import matrl_fn
from matrl_fn._cache import key
from matrl_schedules import hardware
from matrl_schedules.storage import format
from matrl_schedules.storage.prices import Measured, StoredPrices

KEPT = ["key", "shape", "radius", "direct", "schedule", "envelope", "error", "widenings"]
KEPT += ["schedule_seconds", "direct_seconds"]


def every_schedule(entries):
    return [each for entry in entries for each in (entry.schedule, *entry.rungs) if each]


def assert_nothing_is_lost(entries, stored):
    """Each of Muon's higher rungs had an entry of its own."""
    schedules = [old["schedule"] for old in stored if old["schedule"]]
    assert format.encode(every_schedule(entries)) == schedules
    whole = [
        e for e in stored if e["key"]["function"] != "orthogonalize" or not e["fingerprint"][0]
    ]
    for entry, old in zip(entries, whole, strict=True):
        new = format.encode(entry)
        assert [new[name] for name in KEPT] == [old[name] for name in KEPT]
        assert new["fingerprint"] == ([] if entry.key.quality else old["fingerprint"])


def be_the_fixtures_machine(monkeypatch):
    monkeypatch.setattr(hardware, "device_model", lambda device: "cpu fixture")
    monkeypatch.setattr(key, "TORCH_VERSION", "2.13.0")
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)


def assert_prices_open(cache):
    files = StoredPrices(cache).files()
    data = [format.loads(path.read_bytes(), "prices", format.MAX_ENTRY_BYTES) for path in files]
    assert data and all(format.decode(Measured, each, "prices").prices for each in data)


def parameters_of(muon):
    return [group["params"][0] for group in muon.param_groups]


def assert_they_step_alike(resumed, pickled):
    """Each has taken one step, and its last group is AdamW's."""
    ours, theirs = parameters_of(resumed), parameters_of(pickled)
    for p, twin in zip(theirs, ours, strict=True):
        p.grad = twin.grad = torch.randn_like(p)
    with matrl_fn.config(mode="lookup"):
        resumed.step()
        pickled.step()
    assert all(map(torch.equal, theirs, ours)) and resumed.state[ours[-1]]["step"] == 2
