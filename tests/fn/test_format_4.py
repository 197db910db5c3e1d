"""What format 4 added, which is stable schedules. Never regenerate these files."""

import json

import pytest
import torch

import matrl_fn
from matrl_schedules.storage import format
from tests import promise, truth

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
