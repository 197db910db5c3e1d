"""The cache under damage, contention and death."""

import errno
import json
import shutil
import signal
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import matrl_fn
from matrl_fn import _config
from matrl_schedules.storage import store
from matrl_tuner import driver
from tests import threads, truth
from tests.truth import counting, error, exact, on_route, output_of, start_python

pytestmark = pytest.mark.usefixtures("schedules_win")

CALL = """
A = truth.sample("sqrt", {n}, condition={condition})
assert truth.error(matrl_fn.sqrt(A), truth.exact(A, 0.5)) <= 1e-5
"""
REPORT = "print(json.dumps(matrl_fn.stats()))"


def call(n=12, condition=10):
    A = truth.sample("sqrt", n, condition=condition)
    with counting() as grown:
        assert error(matrl_fn.sqrt(A), exact(A, 0.5)) <= 1e-5
    return grown


def stored(cache):
    call()
    truth.forget()
    (path,) = cache.glob("*.json")
    return path


def test_a_second_process_reuses_the_schedule():
    call()
    counts = json.loads(output_of(start_python(CALL.format(n=12, condition=10) + REPORT)))
    assert (counts["hits"], counts["scheduled"], counts["tuned"]) == (1, 1, 0)


def test_a_hit_touches_no_disk(cache):
    code = (
        CALL.format(n=12, condition=10)
        + """
events = []
sys.addaudithook(lambda event, _: events.append(event) if event.startswith(("open", "os.")) else 0)
matrl_fn.sqrt(A)
print(events, matrl_fn.stats()["hits"])
"""
    )
    assert output_of(start_python(code)) == "[] 1\n"


def test_import_touches_no_cache_and_nothing_runs_at_exit(cache):
    code = """
import atexit
before = atexit._ncallbacks()
from matrl_fn import _config
print(_config._default_folder.cache_info().misses, "torch._dynamo" in sys.modules)
import os; print(os.path.exists(os.environ["MATRL_FN_CACHE_DIR"]))
"""
    code += CALL.format(n=12, condition=10) + "print(atexit._ncallbacks() - before)"
    assert output_of(start_python(code)).split() == ["0", "False", "False", "0"]


def test_processes_that_miss_at_once(cache):
    """Two spectra share a key and so a lock. Whoever finds it held tunes on a later call."""
    cases = [(12, 10), (12, 10), (12, 1.5), (30, 10)]
    loop = """
import time
while not matrl_fn.stats()["scheduled"]:
    time.sleep(0.05)
    matrl_fn.sqrt(A)
"""
    processes = [start_python(CALL.format(n=n, condition=c) + loop + REPORT) for n, c in cases]
    assert sum(json.loads(output_of(process))["tuned"] for process in processes) == 3
    assert all(call(*case)["hits"] == 1 for case in cases)


def test_threads_that_miss_at_once(cache):
    inputs = [truth.sample("sqrt", n) for n in (5, 5, 12, 30)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(matrl_fn.sqrt, inputs))
    assert all(error(X, exact(A, 0.5)) <= 1e-5 for A, X in zip(inputs, results, strict=True))
    assert len([store.read_entry(path) for path in cache.glob("*.json")]) == 3


def test_many_threads_on_a_fresh_cache_meet_no_exception_and_no_wrong_result():
    with counting() as grown:
        assert threads.worst_error(list(threads.cases(12, 2)), 1600) <= 1e-5
    assert grown["scheduled"] and grown["fallbacks"] and grown["tuned"] > 4


def edited(change):
    def damage(raw):
        data = json.loads(raw)
        change(data["entry"])
        return json.dumps(data).encode()

    return damage


def with_steps(*steps):
    return edited(lambda entry: entry["schedule"].update(steps=steps))


def series(*coefficients):
    return {"step": "polynomial", "low": 0, "high": 1, "coefficients": coefficients, "coarse": 0}


DAMAGE = {
    "empty": lambda raw: b"",
    "truncated": lambda raw: raw[: len(raw) // 2],
    "not UTF-8": lambda raw: b"\x80\xff" + raw,
    "a list": lambda raw: b"[1, 2]",
    "deeply nested": lambda raw: b"[" * 100_000,
    "too long": lambda raw: raw + b" " * (1 << 18),
    "missing field": edited(lambda entry: entry.pop("fingerprint")),
    "unknown step": with_steps({"step": "os.system"}),
    "misplaced step": with_steps({"step": "sign_newton", "a": 1}),
    "no steps": with_steps(),
    "huge coefficient": with_steps(series(1, 1e300)),
    "NaN coefficient": with_steps(series(1, float("nan"))),
    "huge product": with_steps(series(1, 1), *[series(1e17)] * 100),
    "huge degree": with_steps(series(*[1] * 100)),
    "too many steps": with_steps(*[series(1, 1)] * 129),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_a_damaged_entry_is_a_miss_and_is_rewritten(kind, cache):
    path = stored(cache)
    path.write_bytes(DAMAGE[kind](path.read_bytes()))
    assert call()["tuned"] == 1
    assert store.read_entry(path).schedules


FOREIGN = {
    "hardware": edited(lambda entry: entry["key"].update(device="cuda H100")),
    "torch": edited(lambda entry: entry["key"].update(torch="9.0")),
    "format": lambda raw: b'{"format": 99, "anything": []}',
}


@pytest.mark.parametrize("kind", FOREIGN)
def test_a_foreign_entry_is_a_miss_and_is_left_alone(kind, cache):
    path = stored(cache)
    path.write_bytes(foreign := FOREIGN[kind](path.read_bytes()))
    assert call()["tuned"] == 1
    truth.forget()
    assert call()["hits"] == 1
    assert path.read_bytes() == foreign


def works_from_memory_with_one_warning():
    with pytest.warns(RuntimeWarning, match="MATRL_FN_CACHE_DIR") as warned:
        counts = [call(), call(), call(30)]
    assert len(warned) == 1
    return [(grown["tuned"], grown["scheduled"]) for grown in counts] == [(1, 1), (0, 1), (1, 1)]


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS, errno.ESTALE])
def test_a_disk_that_refuses_writes(code, cache, monkeypatch):
    def refuse(_):
        raise OSError(code, "refused")

    monkeypatch.setattr("os.fsync", refuse)
    assert works_from_memory_with_one_warning()
    assert not [path for path in cache.rglob("*") if path.is_file() and path.suffix != ".lock"]


def test_a_folder_that_cannot_exist(cache):
    cache.write_text("a file")
    assert works_from_memory_with_one_warning()


def test_no_home(monkeypatch):
    def homeless(*_, **__):
        raise RuntimeError("Could not determine home directory.")

    monkeypatch.delenv("MATRL_FN_CACHE_DIR")
    monkeypatch.setattr("platformdirs.user_cache_dir", homeless)
    monkeypatch.setattr(_config, "_default_folder", _config._default_folder.__wrapped__)
    assert works_from_memory_with_one_warning()


def test_a_folder_deleted_mid_run(cache):
    call()
    shutil.rmtree(cache)
    with warnings.catch_warnings(action="error"):
        assert call()["hits"] == call(30)["tuned"] == 1
    assert len(list(cache.glob("*.json"))) == 1


HANG = """
import os, time
from matrl_tuner import driver
def hang(*_):
    print("now", flush=True)
    time.sleep(600)
{} = hang
"""


@pytest.mark.parametrize("where", ["driver.tune", "os.fsync"])
def test_a_slow_tuner_then_a_dead_one(where, cache):
    """Killed while searching, or halfway through writing its entry."""
    call(30)
    with start_python(HANG.format(where) + CALL.format(n=12, condition=10)) as process:
        try:
            assert process.stdout.readline() == "now\n"
            with on_route("direct"):
                assert not call()["tuned"]
        finally:
            process.send_signal(signal.SIGKILL)
    truth.forget()
    assert call()["tuned"] == call(30)["hits"] == 1
    assert len([store.read_entry(path) for path in cache.glob("*.json")]) == 2


def test_a_tuner_that_raises(cache, monkeypatch, caplog):
    def broken(*_):
        raise torch.OutOfMemoryError("no room")

    monkeypatch.setattr(driver, "tune", broken)
    assert call()["direct"] == call()["hits"] == 1
    assert caplog.text.count("tuning failed") == 1
    assert not list(cache.glob("*.json"))


@pytest.mark.parametrize("trouble", ["no home", "not a folder"])
def test_a_miss_that_cannot_be_recorded(trouble, cache, monkeypatch):
    cache.write_text("a file")
    if trouble == "no home":
        monkeypatch.setattr(_config, "cache_dir", lambda: None)
    with matrl_fn.config(mode="lookup"), pytest.warns(RuntimeWarning, match="cannot write"):
        assert call()["direct"] == 1
