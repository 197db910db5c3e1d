"""--misses"""

import json
import shutil

import pytest
import torch

import matrl_fn
from matrl_fn._cache import key
from matrl_fn.tune import _run
from matrl_schedules.hardware import device_model
from tests import truth
from tests.fn.cache.common import recorded_misses, with_floor
from tests.truth import counting, on_route


def test_misses_hold_no_matrix_and_tune_to_hits(command, cache):
    A, B, G = truth.sample("sign", 200, ()), 1234.5 * truth.sample("sqrt"), torch.randn(9, 40)

    def program():
        matrl_fn.sign(A, tol=1e-4)
        matrl_fn.inv_sqrt(B, damping=50.0)
        matrl_fn.polar(G)
        matrl_fn.orthogonalize(G)

    with matrl_fn.config(mode="lookup"):
        program()
        assert max(path.stat().st_size for path in cache.iterdir()) < 4000
        assert len(command("--misses", "--budget", 1, "--json")) == 4
        with on_route("scheduled"), counting() as grown:
            program()
    assert grown["hits"] == 4 and not list(cache.glob("miss-*"))


def replayed(program, command):
    """The rows that tuning its misses gives. After that it must miss no more."""
    with matrl_fn.config(mode="lookup"):
        program()
        rows = command("--misses", "--json")
        truth.forget()
        with counting() as grown:
            program()
    assert grown["hits"] and not grown["misses"]
    assert not recorded_misses()
    return rows


@pytest.mark.parametrize(
    ("options", "route"),
    [
        ({"pseudo": True}, "direct"),
        ({"rtol": 1e-3}, "direct"),
        ({"damping": 1e-12}, "direct"),
        ({"damping": 0.1, "clamp": True}, "schedule"),
        ({"damping": torch.tensor([0.1, 0.2])}, "schedule"),
    ],
)
def test_a_singular_miss_keeps_its_options(options, route, command):
    X = torch.randn(2, 90, 30) / 5
    (row,) = replayed(lambda: matrl_fn.inv_root(X @ X.mT, 3, **options), command)
    assert row["route"] == route and "cannot be tuned" not in command.err


def test_an_entry_that_failed_is_mended_and_still_serves_its_own_input(command):
    easy, hard = with_floor(1.0), with_floor(0.05)
    matrl_fn.inv_sqrt(easy)
    replayed(lambda: matrl_fn.inv_sqrt(hard), command)
    with matrl_fn.config(mode="lookup"), on_route("scheduled"):
        matrl_fn.inv_sqrt(easy)
    assert len(command("list", "--json")) == 1


def test_one_that_raised_is_reported_and_the_rest_go_on(command):
    A = truth.sample("sqrt", 90)

    def program():
        with pytest.raises(torch.linalg.LinAlgError):
            matrl_fn.inv_sqrt(torch.ones(90, 90))
        matrl_fn.inv(A)

    assert sorted(row["route"] for row in replayed(program, command)) == ["direct", "schedule"]
    assert "cannot be tuned" in command.err and "singular" in command.err


def test_its_threads_precision_and_kernels_are_its_own(command, monkeypatch):
    A = truth.sample("inv", 20)

    def program():
        with monkeypatch.context() as patch, _run.settings(3, "medium"):
            patch.setenv("MATRL_FN_NATIVE", "0")
            matrl_fn.inv(A)

    found = replayed(program, command)[0]["entry"]["key"]
    assert found["threads"] == 3 and found["reduced_matmul"] and "native" not in found["device"]


def test_a_miss_from_another_device_or_a_damaged_one_is_kept(command, cache, monkeypatch):
    with matrl_fn.config(mode="lookup"):
        matrl_fn.inv(truth.sample("inv"))
        with monkeypatch.context() as patch:
            patch.setattr(key.hardware, "device_model", lambda _: "cuda H100")
            matrl_fn.sign(truth.sample("sign"))
    (cache / f"miss-{'0' * 16}.json").write_text("{")
    assert len(command("--misses", "--json")) == 1
    assert "cuda H100" in command.err and "not JSON" in command.err
    assert len(command("--misses", "--device", "cpu", "--json")) == 1
    assert "not served until tuned there" in command.err
    assert len(list(cache.glob("miss-*"))) == 2


@pytest.mark.parametrize("lowest", [0.2, 0.0])
def test_a_miss_from_release_0_1(lowest, command, cache):
    cache.mkdir()
    path = shutil.copy(
        truth.ROOT / "tests/fixtures/format1/miss.json", cache / f"miss-{'a' * 16}.json"
    )
    data = json.loads(path.read_text())
    data["miss"]["key"] |= {"function": "inv_sqrt", "device": device_model(torch.device("cpu"))}
    for profile in data["miss"]["profiles"]:
        profile[0] = lowest
    path.write_text(json.dumps(data))
    (row,) = command("--misses", "--json")
    assert row["route"] == ("schedule" if lowest else "direct") and not path.exists()
