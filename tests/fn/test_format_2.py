"""What release 0.2 stored. Never regenerate these files."""

import json
import pickle
import shutil

import pytest
import torch

import matrl_fn
from matrl_fn._cache import misses
from matrl_fn.tune._cli import main
from matrl_schedules.storage import format
from matrl_schedules.storage.store import Store
from tests import truth
from tests.migrated import (
    assert_nothing_is_lost,
    be_the_fixtures_machine,
    every_schedule,
)
from tests.truth import error, exact, on_route

FIXTURES = truth.ROOT / "tests" / "fixtures" / "format2"
EXPORT = (FIXTURES / "export.json").read_bytes()
# The power and the damping of each pickled plan.
PLANS = {
    "plan": (-0.25, 0.1),
    "log": ("log", 0.1),
    "power": (1.7, 0.0),
    "inv_root": (-3 / 8, 0.0),
    "exp": ("exp", 0.0),
}


@pytest.fixture
def old():
    return torch.load(FIXTURES / "pickles.pt", weights_only=False)


def test_the_export_opens_whole_and_its_polynomials_become_direct():
    expected, polynomials = json.loads(EXPORT)["entries"], 0
    for entry in expected:
        if entry["schedule"] and entry["schedule"]["steps"][0]["step"] == "function_polynomial":
            entry |= {"direct": True, "schedule": None, "error": 0.0, "schedule_seconds": 0.0}
            polynomials += 1
    assert polynomials
    assert_nothing_is_lost(format.load_export(EXPORT), expected)


def test_a_ladder_in_six_files_is_one_entry_and_ends_at_a_damaged_rung(cache, capsys):
    rungs = [e for e in json.loads(EXPORT)["entries"] if e["key"]["function"] == "orthogonalize"]
    (ladder,) = (entry for entry in format.load_export(EXPORT) if entry.key.quality)
    cache.mkdir()
    for number, rung in enumerate(rungs):
        path = cache / f"orthogonalize-{format.key_name(ladder.key)}-{number}.json"
        path.write_text(json.dumps({"format": 2, "entry": rung}))
    assert Store(cache).read(ladder.key) == [ladder] and len(ladder.schedules) == 6
    path.write_text("")
    assert Store(cache).read(ladder.key)[0].schedules == ladder.schedules[:5]
    assert not main(["list", "--json"])
    (row,) = json.loads(capsys.readouterr().out)
    assert not main(["clear", row["id"]]) and not Store(cache).files()


def test_the_stored_steps_still_mean_the_same():
    expected = json.loads((FIXTURES / "simulated.json").read_text())
    schedules = every_schedule(format.load_export(EXPORT))
    assert [each.simulate(0.9)[0] for each in schedules] == pytest.approx(expected, rel=1e-9)


def test_the_cache_serves(monkeypatch, torch_kernels, tmp_path, schedules_win):
    be_the_fixtures_machine(monkeypatch)
    folder = shutil.copytree(FIXTURES / "cache", tmp_path / "copy")
    small, large = truth.sample("sqrt", condition=3), truth.sample("log", 400, (), condition=3)
    with matrl_fn.config(mode="lookup", cache_dir=folder):
        with on_route("scheduled"):
            assert error(matrl_fn.inv_sqrt(small), exact(small, -0.5)) <= 1e-5
        assert error(matrl_fn.log(large), exact(large, "log")) <= 1e-5
    entries = [format.load_entry(path.read_bytes()) for path in Store(folder).files()]
    assert sorted(entry.key.function for entry in entries) == ["inv_sqrt", "log", "sqrt"]


def test_the_misses_open():
    found = [misses.read(path) for path in (FIXTURES / "cache").glob("miss-*.json")]
    assert sorted(miss.key.function for miss in found) == ["inv_root", "power"]
    assert all(miss.options.clamp and not miss.options.lift for miss in found)


@pytest.mark.parametrize(("name", "power"), [("plan.json", -0.25), ("plan_log.json", "log")])
def test_saved_plans(name, power, old):
    X = matrl_fn.Plan.load(FIXTURES / name)(old["A"])
    assert error(X, exact(old["A"], power, 0.1)) <= 1e-5


@pytest.mark.parametrize("name", PLANS)
def test_pickled_plans_and_their_next_pickles(name, old):
    A = old["A"].double() if name == "inv_root" else old["A"]
    expected, tol = exact(A, *PLANS[name]), truth.TOL[A.dtype]
    assert error(old["plans"][name](A), expected) <= tol
    if name != "exp":
        pinned = old["pinned"][name]
        for each in (pinned, pickle.loads(pickle.dumps(pinned)), old["plans"][name].pin()):
            X, ok = each(A)
            assert ok.all() and error(X, expected) <= tol


def test_results_and_functions(old):
    assert torch.allclose(old["polar"].U @ old["polar"].H, old["A"], atol=1e-5)
    assert old["checked"].ok.all() and {matrl_fn.log, matrl_fn.power} < set(old["callables"])


def test_whitening_and_muon(old):
    stored = torch.load(FIXTURES / "state_dicts.pt", weights_only=True)
    zca = matrl_fn.nn.ZCAWhitening()
    zca.load_state_dict(stored["zca"])
    for module, source in ((zca, stored), (old["zca"], old)):
        assert module.eps == 0.1 and not module.unbiased
        assert torch.allclose(module(source["x"]), source["whitened"], atol=1e-6)
    (p,) = old["muon"].param_groups[0]["params"]
    muon = matrl_fn.optim.Muon([p])
    muon.load_state_dict(stored["muon"])
    assert muon.param_groups[0]["quality"] == old["muon"].param_groups[0]["quality"] == 2.0
    assert torch.equal(muon.state[p]["momentum_buffer"], old["muon"].state[p]["momentum_buffer"])


@pytest.mark.skipif(torch.__version__ < "2.13", reason="torch cannot read its later archives")
def test_an_exported_program(old):
    A, program = old["A"], torch.export.load(FIXTURES / "exported.pt2").module()
    with matrl_fn.config(mode="lookup"):
        Z, power, logarithm, *pinned = program(A, torch.full((3,), 0.2))
    assert error(Z, exact(A, -0.5, 0.2)) <= 1e-5 and error(power, exact(A, 1.7)) <= 1e-5
    assert error(logarithm, exact(A, "log", 0.1)) <= 1e-5
    for X, ok, name in [(*pinned[:2], "log"), (*pinned[2:], "plan")]:
        assert ok.all() and error(X, exact(A, *PLANS[name])) <= 1e-5
