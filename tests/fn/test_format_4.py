"""What release 0.4 stored. Never regenerate these files."""

import json
import shutil

import pytest
import torch

import matrl_fn
from matrl_fn._cache import misses
from matrl_schedules.storage import format
from tests import promise, truth
from tests.migrated import (
    assert_prices_open,
    assert_they_step_alike,
    be_the_fixtures_machine,
    parameters_of,
)
from tests.truth import error, exact

FIXTURES = truth.ROOT / "tests" / "fixtures" / "format4"
EXPORT = (FIXTURES / "export.json").read_bytes()
# Each plan's call, its damping, and whether it lifts.
PLANS = {"root": ("root3", 0.0, False), "lift": ("inv_root4", 1e-12, True), "polar": ("polar",)}


@pytest.fixture
def old():
    return torch.load(FIXTURES / "pickles.pt", weights_only=False)


def keeps_the_promise(name, A, X):
    return promise.excess(PLANS[name][0], A, X, *PLANS[name][1:]) <= 1


def test_the_export_opens_whole():
    assert format.encode(format.load_export(EXPORT)) == json.loads(EXPORT)["entries"]


def test_the_cache_opens_whole():
    """It has an accelerator's stable schedule and its steps for Muon, too."""
    folder = FIXTURES / "cache"
    entries = [path.read_bytes() for path in folder.glob("*-*-0.json")]
    assert len(entries) == 3
    for data in entries:
        assert format.encode(format.load_entry(data)) == json.loads(data)["entry"]
    (miss,) = map(misses.read, folder.glob("miss-*.json"))
    assert (miss.key.function, miss.key.p, miss.options.lift) == ("inv_root", 3, True)
    assert_prices_open(folder)


def test_the_cache_serves(monkeypatch, torch_kernels, tmp_path, schedules_win, old):
    be_the_fixtures_machine(monkeypatch)
    folder, before = shutil.copytree(FIXTURES / "cache", tmp_path / "copy"), matrl_fn.stats()
    with matrl_fn.config(mode="lookup", cache_dir=folder), truth.on_route("scheduled"):
        assert error(matrl_fn.inv_sqrt(old["B"]), exact(old["B"], -0.5)) <= 1e-5
    assert matrl_fn.stats()["hits"] == before["hits"] + 1


def test_the_saved_plan(old):
    with truth.on_route("scheduled"):
        X = matrl_fn.Plan.load(FIXTURES / "plan.json")(old["A"])
    assert keeps_the_promise("lift", old["A"], X)


@pytest.mark.parametrize("name", PLANS)
def test_pickled_plans(name, old):
    with truth.on_route("scheduled"):
        assert keeps_the_promise(name, old["A"], old["plans"][name](old["A"]))
    X, ok = old["pinned"][name](old["A"])
    assert ok.all() and keeps_the_promise(name, old["A"], X)


def test_a_plan_that_masks_errors_still_does(old):
    B = torch.cat([old["B"][1:], torch.ones(1, 24, 24)])
    for plan in (old["masked"], matrl_fn.Plan.load(FIXTURES / "plan_masked.json")):
        with truth.counting() as grown:
            Z = plan(B)
        assert grown["scheduled"] == 1 and Z[-1].isnan().all()
        assert error(Z[:-1], exact(B[:-1], -0.5)) <= 1e-5


def test_results_and_functions(old):
    assert isinstance(old["polar"], matrl_fn.Polar) and old["checked"].ok.all()
    assert old["explanation"].method == "products" and "chain" in repr(old["explanation"])
    assert matrl_fn.linalg.matrix_log in old["callables"]


def test_whitening(old):
    stored = torch.load(FIXTURES / "state_dicts.pt", weights_only=True)
    zca = matrl_fn.nn.ZCAWhitening()
    zca.load_state_dict(stored["zca"])
    for module in (zca, old["zca"]):
        assert torch.allclose(module(stored["x"]), stored["whitened"], atol=1e-6)


def test_muon_resumes_with_its_cut_by_columns(old):
    ours = [torch.nn.Parameter(p.detach().clone()) for p in parameters_of(old["muon"])]
    muon = matrl_fn.optim.Muon([{"params": ours[:1]}, {"params": ours[1:], "use_muon": False}])
    muon.load_state_dict(torch.load(FIXTURES / "state_dicts.pt", weights_only=True)["muon"])
    assert (muon.param_groups[0]["num_heads"], muon.param_groups[0]["split_dim"]) == (2, 1)
    assert_they_step_alike(muon, old["muon"])


@pytest.mark.skipif(torch.__version__ < "2.13", reason="torch cannot read its later archives")
def test_an_exported_program(old):
    A, B, program = old["A"], old["B"], torch.export.load(FIXTURES / "exported.pt2").module()
    with matrl_fn.config(mode="lookup"):
        root, *others = program(A, B)
    assert keeps_the_promise("root", A, root)
    for X, power in zip(others, [-0.5, "exp", "log", 0.3, "exp"], strict=True):
        assert error(X, exact(B, power)) <= 1e-5


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"opening": "other"}, "must be one of"),
        ({"opening": "none"}, "do not compute"),
        ({"coupled": []}, "do not compute"),
        ({"precision": "bfloat16"}, "precision must be"),
        ({"polar": [{"a": 1e30, "b": -1, "c": 1}]}, "absurdly"),
        ({"function": {"name": "inv", "p": 1}}, "takes no such schedule"),
    ],
)
def test_a_damaged_stable_schedule_is_refused(change, words):
    data = json.loads(EXPORT)
    data["entries"][0]["schedule"] |= change
    with pytest.raises(format.FormatError, match=words):
        format.load_export(json.dumps(data).encode())
