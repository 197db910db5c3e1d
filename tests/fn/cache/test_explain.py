"""`explain`, and the reason that it shares with the log, plans and the command."""

import inspect
import json
import logging
from fractions import Fraction

import pytest
import torch

import matrl_fn
from matrl_fn.tune._cli import main
from matrl_schedules import functions
from tests import band, truth
from tests.truth import counting, on_route


@pytest.mark.parametrize("name", functions.NAMES)
def test_the_table_of_options_is_that_of_the_signatures(name):
    _, *taken = inspect.signature(getattr(matrl_fn, name)).parameters
    assert tuple(each for each in taken if each != "UPLO") == functions.OPTIONS[name]


def test_it_neither_tunes_nor_stores_nor_counts(cache, schedules_win):
    A = truth.sample("sqrt", 300, ())
    with counting() as grown:
        found = matrl_fn.explain(matrl_fn.inv_sqrt, A, damping=0.1)
    assert found.route == "direct" and "no search has been made" in found.reason
    assert "may search" in str(found) and not any(grown.values()) and not cache.exists()


@pytest.mark.parametrize(
    ("fn", "arguments", "options"),
    [
        ("sqrt", (), {"tol": 2.5e-5, "UPLO": "U"}),
        ("inv_root", (4,), {"damping": torch.tensor([0.1, 0.2, 0.1]), "lift": True}),
        ("root", (), {"p": Fraction(3)}),
        ("power", (-0.5,), {}),
        ("polar", (), {}),
        ("orthogonalize", (), {"quality": 2}),
    ],
)
def test_it_takes_the_arguments_of_the_call_and_foretells_its_route(
    fn, arguments, options, schedules_win
):
    A = truth.sample("sqrt")
    with on_route("scheduled"):
        getattr(matrl_fn, fn)(A, *arguments, **options)
    found = matrl_fn.explain(fn, A, *arguments, **options)
    assert found == matrl_fn.explain(getattr(matrl_fn, fn), A, *arguments, **options)
    assert found.route == "schedule" and found.reason in str(found) and "kernels" in str(found)


def test_a_gradient_is_part_of_the_call(schedules_win):
    A = truth.sample("sqrt")
    matrl_fn.sqrt(A)
    assert matrl_fn.explain("sqrt", A.requires_grad_()).route == "direct"
    with torch.no_grad():
        assert matrl_fn.explain("sqrt", A).route == "schedule"


@pytest.mark.parametrize(
    ("fn", "n", "condition", "mode", "words"),
    [
        ("sqrt", 3, 10, "tune", "at this size"),
        ("exp", 60, 10, "tune", "has no schedules"),
        ("sqrt", 60, 10, "direct", "mode is 'direct'"),
        ("sqrt", 60, 1e9, "tune", "ill-conditioned"),
        ("sqrt", 60, 10, "tune", "was timed at"),
    ],
)
def test_the_log_and_a_plan_give_the_same_reason(fn, n, condition, mode, words, clock, caplog):
    clock.direct = 1.0
    A = truth.sample("sqrt", n, condition=condition)
    with matrl_fn.config(mode=mode):
        plan = matrl_fn.plan(getattr(matrl_fn, fn), A)
        reason = matrl_fn.explain(fn, A).reason
        with caplog.at_level(logging.INFO, "matrl_fn"):
            for _ in range(3):
                getattr(matrl_fn, fn)(A)
    assert words in reason and reason in str(plan) and caplog.text.count(reason) == 1


@pytest.mark.parametrize("n", [3, 60])
def test_so_does_the_command_with_the_speed_up_over_torch(n, clock, tmp_path, capsys):
    clock.direct = 1.0
    torch.save(A := truth.sample("sqrt", n), tmp_path / "a.pt")
    assert not main(["--fn", "sqrt", "--samples", str(tmp_path / "a.pt"), "--json"])
    (row,) = json.loads(capsys.readouterr().out)
    found = matrl_fn.explain("sqrt", A)
    assert (row["route"], row["reason"]) == (found.route, found.reason)
    assert row["speedup_over_torch"] > 1
    for command in (["list"], ["show", "sqrt"]):
        assert not main(command) and found.reason in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize(
    ("fn", "options"),
    [
        ("inv_sqrt", {}),
        ("inv_sqrt", {"pseudo": True}),
        ("inv_sqrt", {"rtol": 1e-3}),
        ("power", {"exponent": 0.3}),
        ("power", {"exponent": torch.tensor(0.3)}),
        ("polar", {}),
        ("polar", {"proper": True}),
    ],
)
def test_the_band_is_named_only_where_it_is_tried(fn, options):
    band.skip_without_band()
    A = truth.sample("sqrt", 300, ())
    with matrl_fn.config(mode="direct"):
        with band.watching() as tried:
            getattr(matrl_fn, fn)(A, **options)
        assert ("native band" in repr(matrl_fn.explain(fn, A, **options))) == bool(tried)
        if fn == "inv_sqrt":
            assert ("band" in repr(matrl_fn.plan(fn, A, **options))) == bool(tried)


@pytest.mark.parametrize(
    ("arguments", "options", "kind", "words"),
    [
        (("cos", torch.eye(2)), {}, ValueError, "no function 'cos'"),
        ((torch.sqrt, torch.eye(2)), {}, ValueError, "choose from sqrt"),
        (("sqrt", torch.eye(2)), {"pseudo": True}, TypeError, "sqrt: .*pseudo"),
        (("root", torch.eye(2)), {}, TypeError, "root: .*'p'"),
        (("sqrt", torch.ones(2, 2).triu()), {}, ValueError, "not symmetric"),
        (("sqrt", torch.eye(2, device="meta")), {}, ValueError, "no values"),
        (("sqrt", [[1.0]]), {}, TypeError, "torch.as_tensor"),
    ],
)
def test_wrong_arguments(arguments, options, kind, words):
    with pytest.raises(kind, match=words):
        matrl_fn.explain(*arguments, **options)
