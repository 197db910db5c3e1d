"""The store on its own, with entries that hold no schedule."""

import errno
import os

import pytest

from matrl_schedules.storage import files, format, store
from matrl_schedules.storage.entry import Entry, Key
from matrl_schedules.storage.store import Store

KEY = Key("sqrt", 2, "float32", 1e-5, 16, 0, 0, False, False, "cpu", 2, "2.13.0")
NEWER = b'{"format": 99}'


def entry(place, **fields):
    return Entry(KEY, (1, 16, 16), (float(place),), status="needless", **fields)


def path_of(folder, number):
    return folder / f"sqrt-{format.key_name(KEY)}-{number}.json"


def places(folder):
    return sorted(each.fingerprint[0] for each in Store(folder).read(KEY))


def test_an_entry_replaces_its_twin_and_the_outdated_and_no_other(tmp_path):
    Store(tmp_path).write([entry(0), entry(0.2), entry(5)])
    Store(tmp_path).write([entry(5, widenings=1), entry(7)], outdated=[entry(0)])
    assert set(Store(tmp_path).read(KEY)) == {entry(0.2), entry(5, widenings=1), entry(7)}


def test_a_file_that_a_later_release_took_over_is_left_alone(tmp_path):
    ours = Store(tmp_path)
    ours.write([entry(0)])
    path_of(tmp_path, 0).write_bytes(NEWER)
    ours.write([entry(0, widenings=1)])
    assert path_of(tmp_path, 0).read_bytes() == NEWER and places(tmp_path) == [0]


def test_what_is_no_regular_file_is_neither_read_nor_replaced(tmp_path):
    os.mkfifo(path_of(tmp_path, 0))
    Store(tmp_path).write([entry(1)])
    assert path_of(tmp_path, 0).is_fifo() and places(tmp_path) == [1]


def test_a_key_with_no_free_file_is_refused(tmp_path):
    for number in range(store.FILES_PER_KEY):
        path_of(tmp_path, number).write_bytes(NEWER)
    with pytest.raises(OSError, match="no free slot"):
        Store(tmp_path).write([entry(9)])


def test_with_no_folder():
    ours = Store(None)
    assert ours.files() == ours.read(KEY) == []
    with pytest.raises(OSError, match="MATRL_FN_CACHE_DIR"):
        ours.write([entry(1)])


def test_a_failed_write_puts_back_what_it_replaced_and_deleted(tmp_path, monkeypatch):
    Store(tmp_path).write([entry(0), entry(1)])
    before = [path.read_bytes() for path in Store(tmp_path).files()]

    def fill_up(path, content):
        if path == path_of(tmp_path, 2):
            raise OSError(errno.ENOSPC, "full")
        files.write_atomically(path, content)

    monkeypatch.setattr(store, "write_atomically", fill_up)
    with pytest.raises(OSError, match="full"):
        Store(tmp_path).write([entry(0, error=0.5), entry(5), entry(6)], outdated=[entry(1)])
    assert [path.read_bytes() for path in Store(tmp_path).files()] == before


@pytest.mark.parametrize("rival", ["thread", "process"])
def test_one_holder_of_a_key_at_a_time(rival, tmp_path):
    ours = Store(tmp_path if rival == "process" else None)
    other = Store(tmp_path) if rival == "process" else ours
    with ours.lock(KEY) as first, other.lock(KEY) as second, other.lock(KEY._replace(p=3)) as third:
        assert (first, second, third) == (True, False, True)
    with other.lock(KEY) as again:
        assert again and not other.files()
