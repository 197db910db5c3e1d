"""Errors are planted in stable schedules and in their results, and the check must fail each."""

from dataclasses import replace

import pytest
import torch

from matrl_fn import Polar
from matrl_schedules import functions
from matrl_schedules.checks import allowance
from matrl_schedules.runners import stable
from matrl_schedules.runners.opening import Problem
from matrl_schedules.stable import Quintic
from matrl_schedules.storage.entry import Envelope
from matrl_tuner import problems
from matrl_tuner.costs import cost_model
from matrl_tuner.search import mcts
from tests import promise, truth

TOL, EPSILON = 1e-5, torch.finfo(torch.float32).eps
every_call = pytest.mark.parametrize("name", promise.STABLE)
both_sizes = pytest.mark.parametrize("n", [24, 150])


def schedule_for(name, n, low):
    fn, options = truth.named(name)
    function, model = functions.lookup(fn, **options), cost_model.nominal(n)
    envelope = Envelope(low, 1.05 * n**0.5)
    game = problems.stable_game(function, envelope, TOL, model, EPSILON, model.of_stable)
    return mcts.search(game, 0).best.schedule


def outcome(schedule, A, damping=0.0):
    """The first result, and whether it passed."""
    run = stable.run(schedule, Problem(A[None], damping, EPSILON), with_partner=False)
    return run.results[0][0], bool(run.evidence.errors(TOL, on_host=True) <= TOL)


def hard(name, n, condition=1e5):
    return truth.sample(name, n, (), condition=condition)


def excess(name, A, X):
    return promise.excess(name, A, Polar(X, None) if name == "polar" else X)


@both_sizes
@every_call
def test_a_sound_result_passes(name, n):
    A = hard(name, n)
    X, passed = outcome(schedule_for(name, n, 1e-6), A)
    assert passed and excess(name, A, X) <= 1


@both_sizes
@every_call
def test_a_wrong_branch(name, n):
    """The first step takes the largest singular values through zero, and the rest converge."""
    A, sound = hard(name, n, 1e4), schedule_for(name, n, 1e-7)
    values = torch.linalg.eigvalsh(A.double()).abs().sort().values
    values = values / values.square().mean().sqrt()
    m = values**2 if sound.function.odd else values
    turn = Quintic(0.5, -1 / float(m[-1] + m[-2]), 1e-12)
    X, passed = outcome(replace(sound, polar=(turn, *sound.polar)), A)
    assert not passed and not excess(name, A, X) <= 1


def test_only_the_branch_gives_that_away(monkeypatch):
    A, sound = torch.diag(torch.tensor([1.0, 0.25, 0.01])), schedule_for("inv_sqrt", 3, 1e-5)
    flipped = replace(sound, polar=(Quintic(0.5, -0.5, 1e-12), *sound.polar))
    X, passed = outcome(flipped, A)
    assert not passed and torch.allclose(X.diagonal(), torch.tensor([-1.0, 2.0, 10.0]))
    monkeypatch.setattr(stable, "_unless_definite", lambda evidence, H: evidence)
    assert outcome(flipped, A)[1]


@both_sizes
@every_call
@pytest.mark.parametrize("factor", [1.3, 30.0])
def test_a_diverged_step(name, n, factor):
    sound = schedule_for(name, n, 1e-6)
    for stage in ("polar", "coupled"):
        if steps := list(getattr(sound, stage)):
            steps[-2] = replace(steps[-2], a=factor * steps[-2].a)
            assert not outcome(replace(sound, **{stage: tuple(steps)}), hard(name, n))[1]


@both_sizes
@every_call
def test_one_eigenvalue_below_the_envelope(name, n):
    values = truth.spread(n, 1e3)
    values[-1] = 1e-6
    assert not outcome(schedule_for(name, n, 1e-4), truth.with_spectrum(values))[1]


@pytest.mark.parametrize("name", ["inv_sqrt", "inv_root4"])
def test_a_null_space_does_not_hide_one(name):
    """Rounding explains residuals of order 1 there, but not the dead feature's."""
    A = torch.zeros(150, 150)
    A[1:, 1:] = truth.with_spectrum(truth.spread(149) * (torch.arange(149) < 40))
    assert not outcome(schedule_for(name, 150, 1e-9), A, damping=1e-12)[1]
    X, passed = outcome(schedule_for(name, 150, 1e-13), A, damping=1e-12)
    assert passed and float(X[0, 0]) == pytest.approx(1e-12 ** truth.CALLS[name][2], rel=1e-5)


@both_sizes
@pytest.mark.parametrize("name", ["sqrt", "root4", "inv_sqrt", "inv_root3", "inv_root4"])
@pytest.mark.parametrize("where", [(0, 0), (0, 1), (0, -1), (-1, -1), "everywhere"], ids=str)
def test_an_error_well_beyond_the_promise_wherever_it_lies(name, n, where):
    """Between the least and the greatest eigenvalues, only the product with A shows it."""
    A, (fn, options) = hard(name, n), truth.named(name)
    function, power = functions.lookup(fn, **options), truth.CALLS[name][2]
    V, exact = torch.linalg.eigh(A.double()).eigenvectors, truth.exact(A, power)
    change = torch.randn_like(V) if where == "everywhere" else V[:, where[0]].outer(V[:, where[1]])
    change = (change + change.T) * (exact.norm() / change.norm())

    def passes(X):
        given = (X[None], truth.exact(A, -power)[None]) if power > 0 else (None, X[None])
        evidence = allowance.of_roots(function, A.double()[None], *given, [[eye]], EPSILON)
        return evidence.errors(TOL, on_host=True) <= TOL

    eye, size = torch.eye(n)[None], 1e-7
    while promise.excess(name, A, (exact + size * change).float()) <= 1:
        size *= 2
    assert passes(exact.float()) and not passes((exact + 4 * size * change).float())


@both_sizes
@pytest.mark.parametrize("where", [(0, 1), (0, -1), (-2, -1), "out of range"], ids=str)
def test_a_polar_factor_that_is_turned(n, where):
    A = (truth.unitary(2 * n, n) @ hard("polar", n, 1e4).double()).float()
    left, values, right = torch.linalg.svd(A.double())
    size = values.square().mean().sqrt()
    weighted = allowance.probes(A[None]).double() @ (right.T * (size / values)) @ right

    def turned(angle):
        K, (i, j) = (
            torch.zeros(2 * n, 2 * n).double(),
            (n - 1, n) if where == "out of range" else (k % n for k in where),
        )
        K[i, j], K[j, i] = angle, -angle
        return ((left @ K.matrix_exp())[:, :n] @ right).float()

    def passes(U):
        evidence = allowance.of_polar_factor((A / size).double()[None], U[None], weighted, EPSILON)
        return evidence.errors(TOL, on_host=True) <= TOL

    angle = 1e-6
    while excess("polar", A, turned(angle)) <= 1:
        angle *= 2
    assert passes(turned(0.0)) and not passes(turned(4 * angle))
