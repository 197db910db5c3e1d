"""The store on its own, with entries that hold no schedule."""

import errno
import os
import warnings
from dataclasses import replace

import pytest

from matrl_schedules.storage import files, format, store
from matrl_schedules.storage.entry import Entry, Key
from matrl_schedules.storage.store import Slot, Store, nearest

KEY = Key("sqrt", 2, "float32", 1e-5, 16, 0, 0, False, False, "cpu", 2, "2.13.0")
NEWER = b'{"format": 99}'


def entry(place, **fields):
    return Entry(KEY, (1, 16, 16), (float(place),), **fields)


def path_of(folder, number):
    return folder / f"sqrt-{format.key_name(KEY)}-{number}.json"


def places(folder):
    return sorted(slot.entry.fingerprint[0] for slot in Store(folder).slots(KEY))


def test_the_nearest_entry_that_covers_a_fingerprint_serves_it():
    slots = [Slot(entry(0.0)), Slot(entry(0.3)), Slot(entry(0.6)), Slot(entry(3, radius=0.1))]
    assert nearest(slots, (0.35,)) is slots[1]
    assert nearest(slots, (2.8,)) is None and nearest(slots, (0.0, 0.0)) is None


def test_reloading_takes_a_revised_entry_and_keeps_the_counts_of_the_rest(tmp_path):
    ours, theirs = Store(tmp_path), Store(tmp_path)
    first, second = ours.put(entry(0)), ours.put(entry(5))
    theirs.put(entry(5, widenings=1), theirs.slots(KEY)[1])
    kept, revised = ours.reload(KEY)
    assert kept is first and revised is not second and revised.entry.widenings == 1


def test_a_file_that_appeared_meanwhile_is_not_overwritten(tmp_path):
    ours = Store(tmp_path)
    ours.slots(KEY)
    Store(tmp_path).put(entry(0))
    ours.put(entry(5))
    assert places(tmp_path) == [0, 5]


def test_a_file_that_a_later_release_took_over_is_left_alone(tmp_path):
    ours = Store(tmp_path)
    slot = ours.put(entry(0))
    path_of(tmp_path, 0).write_bytes(NEWER)
    ours.put(entry(0, widenings=1), slot)
    assert path_of(tmp_path, 0).read_bytes() == NEWER


def test_what_is_no_regular_file_is_neither_read_nor_replaced(tmp_path):
    os.mkfifo(path_of(tmp_path, 0))
    Store(tmp_path).put(entry(1))
    assert path_of(tmp_path, 0).is_fifo() and places(tmp_path) == [1]


def test_a_key_with_no_free_file_works_from_memory_but_refuses_an_import(tmp_path):
    for number in range(store.SLOTS_PER_KEY):
        path_of(tmp_path, number).write_bytes(NEWER)
    ours = Store(tmp_path)
    ours.put(entry(0)), ours.put(entry(5))
    assert len(ours.slots(KEY)) == 2 and len(ours.files()) == store.SLOTS_PER_KEY
    with pytest.raises(OSError, match="no free slot"):
        ours.put_all([entry(9)], 0.0)


def test_with_no_folder():
    ours = Store(None)
    with pytest.warns(RuntimeWarning, match="no home folder"), ours.lock(KEY) as granted:
        assert granted and ours.put(entry(0)) in ours.slots(KEY)
    assert ours.files() == []
    with pytest.raises(OSError, match="MATRL_FN_CACHE_DIR"):
        ours.put_all([entry(1)], 0.0)


@pytest.mark.parametrize(("replacing_nearby", "expected"), [(False, [0, 0.2]), (True, [0.2])])
def test_an_import_replaces_its_twin_and_on_request_its_neighbour(
    replacing_nearby, expected, tmp_path
):
    Store(tmp_path).put(entry(0))
    Store(tmp_path).put_all([entry(0.2), entry(0.2)], 0.0, replacing_nearby=replacing_nearby)
    assert places(tmp_path) == expected


def test_a_failed_import_puts_back_what_it_replaced(tmp_path, monkeypatch):
    Store(tmp_path).put(entry(0))
    before = path_of(tmp_path, 0).read_bytes()

    def fill_up(path, content):
        if path == path_of(tmp_path, 1):
            raise OSError(errno.ENOSPC, "full")
        files.write_atomically(path, content)

    monkeypatch.setattr(store, "write_atomically", fill_up)
    with pytest.raises(OSError, match="full"):
        Store(tmp_path).put_all([replace(entry(0), error=0.5), entry(5)], 0.0)
    assert path_of(tmp_path, 0).read_bytes() == before


@pytest.mark.parametrize("rival", ["thread", "process"])
def test_one_holder_of_a_key_at_a_time(rival, tmp_path):
    ours = Store(tmp_path if rival == "process" else None)
    other = Store(tmp_path) if rival == "process" else ours
    with ours.lock(KEY) as first, other.lock(KEY) as second, other.lock(KEY._replace(p=3)) as third:
        assert (first, second, third) == (True, False, True)
        with pytest.raises(OSError, match=r"another process|no cache folder"):
            other.put_all([entry(0)], 0.0)
    with other.lock(KEY) as again:
        assert again and not other.files()


def test_a_lock_that_cannot_be_made_warns_unless_quiet(tmp_path):
    (tmp_path / "file").touch()
    ours = Store(tmp_path / "file" / "cache")
    with warnings.catch_warnings(action="error"), ours.lock(KEY, quiet=True) as granted:
        assert granted and ours.files() == []
    with pytest.warns(RuntimeWarning, match="cannot write"), ours.lock(KEY) as granted:
        assert granted
