"""The parser, and the files of format 1 that every later release must read.

Never regenerate tests/fixtures/format1: a new format gets a folder of its own.
"""

import functools
import json

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import matrl_fn
from matrl_fn._cache import key, misses
from matrl_fn._inputs.prepared import Prepared
from matrl_fn._inputs.request import Request
from matrl_fn._methods.schedule.to_tolerance import scheduled
from matrl_schedules import hardware, steps
from matrl_schedules.storage import format
from matrl_schedules.storage.files import digest
from matrl_schedules.storage.store import Store
from tests import truth
from tests.migrated import assert_nothing_is_lost, every_schedule

FIXTURES = truth.ROOT / "tests" / "fixtures" / "format1"
EXPORT = (FIXTURES / "export.json").read_bytes()


def test_the_export_opens_whole():
    entries = format.load_export(EXPORT)
    expected = json.loads(EXPORT)["entries"]
    for schedule in filter(None, (entry["schedule"] for entry in expected)):
        schedule["kernels"] |= {"executor": "auto", "tiled": True}
    assert_nothing_is_lost(entries, expected)
    schedules = every_schedule(entries)
    stored = {step["step"] for e in expected if e["schedule"] for step in e["schedule"]["steps"]}
    assert {type(step) for s in schedules for step in s.steps} == {steps.STEPS[n] for n in stored}
    assert len(stored) >= 10, "the fixture covers most kinds of step"
    assert any(schedule.deflation for schedule in schedules)


def test_the_stored_steps_still_mean_the_same():
    expected = json.loads((FIXTURES / "simulated.json").read_text())
    schedules = every_schedule(format.load_export(EXPORT))
    found = [schedule.simulate(0.9)[0] for schedule in schedules]
    assert found == pytest.approx(expected, rel=1e-9)


def test_the_cache_entry_is_found_and_runs(monkeypatch, schedules_win):
    monkeypatch.setattr(hardware, "device_model", lambda device: "cpu fixture")
    monkeypatch.setattr(key, "TORCH_VERSION", "2.13.0")
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    A = truth.sample("sqrt")
    with matrl_fn.config(mode="lookup", cache_dir=FIXTURES / "cache"), truth.on_route("scheduled"):
        assert truth.error(matrl_fn.inv_sqrt(A), truth.exact(A, -0.5)) <= 1e-5
    assert len(Store(FIXTURES / "cache").files()) == 1


def test_the_plan_the_miss_and_the_state_dicts_open():
    A = truth.sample("sqrt")
    with truth.on_route("scheduled"):
        X = matrl_fn.Plan.load(FIXTURES / "plan.json")(A)
    assert truth.error(X, truth.exact(A, -0.25, 0.1)) <= 1e-5
    assert misses.read(FIXTURES / "miss.json").random_sample(torch.Generator()).shape == (3, 12, 12)

    stored = torch.load(FIXTURES / "state_dicts.pt", weights_only=True)
    zca, p = matrl_fn.nn.ZCAWhitening(), torch.nn.Parameter(torch.zeros(4, 2))
    zca.load_state_dict(stored["zca"])
    assert zca.eps == 0.1 and torch.allclose(zca(stored["x"]), stored["whitened"], atol=1e-6)
    muon = matrl_fn.optim.Muon([p])
    muon.load_state_dict(stored["muon"])
    assert muon.param_groups[0]["quality"] == 2.0
    assert torch.allclose(muon.state[p]["momentum_buffer"], torch.full((4, 2), 0.05))


SCALARS = st.one_of(st.none(), st.booleans(), st.integers(), st.floats(), st.text(max_size=5))
JUNK = st.one_of(
    st.floats(-3, 3),
    st.integers(0, 70),
    st.sampled_from(list(steps.STEPS)),
    st.recursive(SCALARS, lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner)),
)


def places(data):
    for name, value in data.items() if isinstance(data, dict) else enumerate(data):
        yield data, name
        if isinstance(value, dict | list):
            yield from places(value)


@settings(max_examples=500)
@given(st.data())
def test_a_changed_entry_is_refused_or_runs_without_a_wrong_answer(data):
    entry = data.draw(st.sampled_from(json.loads(EXPORT)["entries"]))
    parent, name = data.draw(st.sampled_from(list(places(entry))))
    if data.draw(st.integers(0, 4)):
        parent[name] = data.draw(JUNK)
    else:
        del parent[name]
    try:
        loaded = format.load_entry(json.dumps({"format": 1, "entry": entry}).encode())
    except format.FormatError:
        return
    assert format.load_entry(format.dump_entry(loaded).encode()) == loaded
    if loaded.schedule and loaded.key.function != "orthogonalize":
        function = loaded.schedule.function
        A = truth.with_spectrum(truth.spread(12, 2, (2,)))
        request = Request(function.name, function.p, 1e-5)
        answer, outcome = scheduled(loaded.schedule, Prepared(A, request), request, 1e-5)
        errors = truth.errors(answer.results[0], truth.exact(A, function.powers[0]))
        assert (errors <= 1e-5)[outcome.errors <= 1e-5].all()


@given(st.binary(max_size=40), st.integers(0, len(EXPORT) - 2))
def test_arbitrary_bytes_are_refused(tail, length):
    with pytest.raises(format.FormatError):
        format.load_export(EXPORT[:length] + tail + b"\0")


def test_a_quality_keeps_its_place_in_files_and_their_names():
    stored = next(
        e for e in json.loads(EXPORT)["entries"] if e["key"]["function"] == "orthogonalize"
    )
    (entry,) = format.load_export(json.dumps({"format": 1, "entries": [stored]}).encode())
    assert (entry.key.quality, entry.key.tol) == (stored["key"]["tol"], 0)
    assert format.key_name(entry.key) == digest(list(stored["key"].values()))


@pytest.mark.parametrize(
    ("path", "value", "words"),
    [
        ("key.threads", -1, "out of range"),
        ("shape", [1, 0, 3], "three positive"),
        ("key.function", "inv", "unknown function"),
        ("key.function", "sqrt", "another function"),
        ("schedule", None, "needs a schedule"),
        ("schedule.precision", "bfloat16", "precision must be"),
        ("schedule.function", {"name": "root", "p": 7}, "no such schedule"),
        ("schedule.kernels.block", 3, "at least 16"),
        ("schedule.kernels.executor", "gpu", "executor must be"),
    ],
)
def test_each_fault_in_an_entry_is_named(path, value, words):
    (stored,) = (FIXTURES / "cache").glob("*.json")
    data = json.loads(stored.read_text())
    *parents, name = ["entry", *path.split(".")]
    functools.reduce(dict.get, parents, data)[name] = value
    with pytest.raises(format.FormatError, match=words):
        format.load_entry(json.dumps(data).encode())


def test_an_export_and_a_miss_of_the_wrong_shape(tmp_path):
    with pytest.raises(format.FormatError, match="must be a list"):
        format.load_export(b'{"format": 1, "entries": {}}')
    data = json.loads((FIXTURES / "miss.json").read_text())
    data["miss"]["ranks"].pop()
    (tmp_path / "miss.json").write_text(json.dumps(data))
    with pytest.raises(format.FormatError, match="a value for each rank"):
        misses.read(tmp_path / "miss.json")
