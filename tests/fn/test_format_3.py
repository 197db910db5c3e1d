"""What release 0.3 stored. Never regenerate these files."""

import json
import pickle
import shutil

import pytest
import torch

import matrl_fn
from matrl_fn._cache import misses
from matrl_schedules.storage import format
from tests import truth
from tests.migrated import (
    assert_prices_open,
    assert_they_step_alike,
    be_the_fixtures_machine,
    every_schedule,
    parameters_of,
)
from tests.truth import error, exact, on_route

FIXTURES = truth.ROOT / "tests" / "fixtures" / "format3"
EXPORT = (FIXTURES / "export.json").read_bytes()
# The power and the damping of each pickled plan.
PLANS = {"lift": (-0.25, 0.1), "log": ("log", 0.1), "power": (1.7, 0.0)}


@pytest.fixture
def old():
    return torch.load(FIXTURES / "pickles.pt", weights_only=False)


@pytest.mark.parametrize("number", range(1, format.FORMAT + 1))
def test_every_format_has_its_files(number):
    folder = FIXTURES.with_name(f"format{number}")
    for path in (folder / "export.json", folder / "plan.json", next(folder.glob("cache/*.json"))):
        assert json.loads(path.read_text())["format"] == number
    assert all(
        (folder / name).exists() for name in ("pickles.pt", "state_dicts.pt", "exported.pt2")
    )


def test_the_export_opens_whole_and_its_steps_mean_the_same():
    entries = format.load_export(EXPORT)
    assert format.encode(entries) == json.loads(EXPORT)["entries"]
    expected = json.loads((FIXTURES / "simulated.json").read_text())
    found = [each.simulate(0.9)[0] for each in every_schedule(entries)]
    assert found == pytest.approx(expected, rel=1e-9)


def test_the_cache_serves(monkeypatch, torch_kernels, tmp_path, schedules_win, old):
    be_the_fixtures_machine(monkeypatch)
    folder, before = shutil.copytree(FIXTURES / "cache", tmp_path / "copy"), matrl_fn.stats()
    with matrl_fn.config(mode="lookup", cache_dir=folder), on_route("scheduled"):
        assert error(matrl_fn.inv_sqrt(old["A"]), exact(old["A"], -0.5)) <= 1e-5
        G = torch.randn(48, 16)
        assert error(matrl_fn.orthogonalize(G, quality=2.0), truth.exact_polar(G)[0]) < 0.2
    assert matrl_fn.stats()["hits"] == before["hits"] + 2


def test_the_misses_and_the_prices_open():
    found = [misses.read(path) for path in (FIXTURES / "cache").glob("miss-*.json")]
    options = {miss.key.function: (miss.options.lift, miss.options.rtol) for miss in found}
    assert options == {"inv_root": (True, None), "inv": (False, 1e-3)}
    assert_prices_open(FIXTURES / "cache")


@pytest.mark.parametrize(("file", "name"), [("plan.json", "lift"), ("plan_log.json", "log")])
def test_saved_plans(file, name, old):
    plan = matrl_fn.Plan.load(FIXTURES / file)
    with on_route("scheduled" if name == "lift" else "direct"):
        assert error(plan(old["A"]), exact(old["A"], *PLANS[name])) <= 1e-5
    assert ("lift" in repr(plan)) == (name == "lift")


@pytest.mark.parametrize("name", PLANS)
def test_pickled_plans_and_their_next_pickles(name, old):
    A, pinned = old["A"], old["pinned"][name]
    assert error(old["plans"][name](A), exact(A, *PLANS[name])) <= 1e-5
    for each in (pinned, pickle.loads(pickle.dumps(pinned)), old["plans"][name].pin()):
        X, ok = each(A)
        assert ok.all() and error(X, exact(A, *PLANS[name])) <= 1e-5


def test_results_and_functions(old):
    assert isinstance(old["polar"], matrl_fn.Polar) and old["checked"].ok.all()
    assert torch.allclose(old["polar"].U @ old["polar"].H, old["A"], atol=1e-5)
    assert old["explanation"].route == "direct" and "no schedules" in repr(old["explanation"])
    assert {matrl_fn.apply, matrl_fn.accelerate, matrl_fn.linalg.svd} < set(old["callables"])


def test_whitening(old):
    stored = torch.load(FIXTURES / "state_dicts.pt", weights_only=True)
    zca = matrl_fn.nn.ZCAWhitening()
    zca.load_state_dict(stored["zca"])
    for module, source in ((zca, stored), (old["zca"], old)):
        assert torch.allclose(module(source["x"]), source["whitened"], atol=1e-6)


def test_muon_resumes_with_its_blocks_and_its_adamw_group(old):
    ours = [torch.nn.Parameter(p.detach().clone()) for p in parameters_of(old["muon"])]
    groups = [{"params": ours[:1]}, {"params": ours[1:2]}, {"params": ours[2:], "use_muon": False}]
    muon = matrl_fn.optim.Muon(groups)
    muon.load_state_dict(torch.load(FIXTURES / "state_dicts.pt", weights_only=True)["muon"])
    split, heads, adamw = muon.param_groups
    assert (split["split_sizes"], heads["num_heads"], adamw["betas"]) == ((4, 2), 2, (0.8, 0.9))
    assert_they_step_alike(muon, old["muon"])


@pytest.mark.skipif(torch.__version__ < "2.13", reason="torch cannot read its later archives")
def test_an_exported_program(old):
    A, program = old["A"], torch.export.load(FIXTURES / "exported.pt2").module()
    with matrl_fn.config(mode="lookup"):
        Z, power, applied, H, values, logarithm, ok = program(A, torch.full((3,), 1.7))
    for X, name in [(Z, "lift"), (power, "power"), (logarithm, "log")]:
        assert error(X, exact(A, *PLANS[name])) <= 1e-5
    assert error(applied, exact(A, "exp")) <= 1e-5 and error(H, A.double()) <= 1e-5
    assert ok.all() and torch.allclose(values, torch.linalg.eigvalsh(A), atol=1e-5)
