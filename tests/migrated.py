"""Compares entries with the data of the earlier format that they were read from."""

from matrl_schedules.storage import format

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
