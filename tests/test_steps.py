"""A step means the same on matrices, on spectra and as a cost."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import Chebyshev

from matrl_schedules import functions, paper_steps, steps
from matrl_schedules.executor import Executor
from matrl_schedules.kernels import Kernels, onednn_works
from matrl_schedules.run import Batch, run
from matrl_schedules.schedule import Schedule
from matrl_tuner import actions, cost, minimax, outliers, problems, spectrum
from tests import truth

SQRT, INV_SQRT, SIGN = map(functions.lookup, ["sqrt", "inv_sqrt", "sign"])
INV, POLAR, CUBE = functions.lookup("inv"), functions.lookup("polar"), functions.lookup("root", 3)
SERIES = (0.1, 1.0, (1.5, -0.7, 0.2))

# Each beside its formula, written out for a scalar a.
FORMULAS = [
    (INV_SQRT, [steps.Polynomial(*SERIES)], lambda a: Chebyshev(SERIES[2], SERIES[:2])(a)),
    (CUBE, [steps.RootPolynomial(*SERIES)], lambda a: Chebyshev(SERIES[2], SERIES[:2])(a)),
    (SQRT, [steps.Rational(1, (2, 3), (4, 5))], lambda a: a * (1 + 2 / (a + 4) + 3 / (a + 5))),
    (POLAR, [steps.Rational(1, (2,), (3,)), steps.Restart()], lambda a: a + 2 * a / (a * a + 3)),
    (INV, [steps.Square(), paper_steps.InverseSchulz(2, 3)], lambda a: 2 * a - 3 * a**3),
    (INV, [paper_steps.InverseChebyshev(2, 3, 4)], lambda a: 2 - 3 * a + 4 * a * a),
    (SIGN, [paper_steps.SignNewton(3)], lambda a: (3 * a + 1 / (3 * a)) / 2),
    (SIGN, [paper_steps.SignSchulz(2, 3)], lambda a: 3 * a + 2 * (3 * a - (3 * a) ** 3)),
    (SIGN, [paper_steps.SignQuintic(2, 3, 4)], lambda a: 2 * a - 3 * a**3 + 4 * a**5),
    (SIGN, [paper_steps.SignHalley(2, 3, 4)], lambda a: a * (2 + 3 * a * a) / (1 + 4 * a * a)),
    (SQRT, [paper_steps.DenmanBeavers(8, 2)], lambda a: (8 * a + 1 / 2) / 2 / (8 / 2) ** 0.5),
    (SQRT, [paper_steps.SqrtSchulz(3, 2)], lambda a: (3 * a - 2 * a * a) / 2),
    (INV_SQRT, [paper_steps.CoupledVisser(2, 3)], lambda a: 2 + 3 * (1 - a)),
    (INV_SQRT, [paper_steps.Visser(2, 3), paper_steps.Coupling()], lambda a: 2 + 3 * (1 - a)),
    (CUBE, [paper_steps.RootNewton(2, 4)], lambda a: (2 + 4 * a) / 3),
    (
        CUBE,
        [paper_steps.Visser(2, 1), paper_steps.Coupling(), paper_steps.Iannazzo(2, 1)],
        lambda a: (1 + a) * (2 + a / (1 + a) ** 3) / 3,
    ),
]


def on_matrix(schedule, A, kernels):
    hermitian = schedule.function.family != "polar"
    scale, X = Executor(kernels, hermitian).run(schedule.program, A[None].clone())[0]
    return scale * X[0]


def test_every_step_has_a_formula():
    assert {step.name for _, used, _ in FORMULAS for step in used} == set(steps.STEPS)


@pytest.mark.parametrize("kernels", [Kernels(), Kernels(16)])
@pytest.mark.parametrize(("function", "used", "formula"), FORMULAS)
def test_matrices_and_spectra_follow_the_formula(function, used, formula, kernels):
    schedule, values = Schedule(function, tuple(used)), truth.spread(70)
    Q, expected = truth.unitary(70, 70, dtype=torch.complex128), formula(values.numpy())
    assert np.allclose(schedule.simulate(values.numpy())[0], expected, rtol=1e-12)
    X = on_matrix(schedule, (Q * values) @ Q.mH, kernels)
    assert truth.error(X, (Q * torch.from_numpy(expected)) @ Q.mH) < 1e-11


@given(degree=st.integers(1, 64), n=st.sampled_from([5, 66]), seed=st.integers(0, 999))
def test_series_of_any_degree(degree, n, seed):
    coefficients = np.random.default_rng(seed).normal(size=degree + 1)
    schedule = Schedule(INV_SQRT, (steps.Polynomial(0.1, 1.0, tuple(coefficients)),))
    values = truth.spread(n)
    X = on_matrix(schedule, torch.diag(values), Kernels())
    assert np.allclose(X.diagonal(), Chebyshev(coefficients, (0.1, 1))(values.numpy()), atol=1e-7)


@pytest.mark.parametrize(
    ("degree", "products"), [(1, 0), (2, 1), (4, 2), (8, 3), (16, 6), (64, 14)]
)
def test_products_in_a_series(degree, products):
    step = steps.Polynomial(0.1, 1.0, (1.0,) * (degree + 1))
    assert Schedule(INV_SQRT, (step,)).program.counts()["symmetric"] == products


def test_only_a_polynomial_without_real_roots_keeps_the_sign():
    assert steps.Polynomial(0, 1, (1.1, 0, 1)).keeps_sign()
    assert not steps.Polynomial(0, 1, (0.9, 0, 1)).keeps_sign()
    assert not steps.Polynomial(0, 1, (-1.1, 0, -1)).keeps_sign()
    assert not steps.Polynomial(0, 1, (9.0, -1)).keeps_sign()


@pytest.mark.parametrize("kernels", [Kernels(), Kernels(128), Kernels(128, onednn=True)])
def test_kernels(kernels):
    A = truth.sample("sqrt", 531, (2,))
    A[1, 0, 0] = -1
    inverse = kernels.spd_inverse(A)
    assert truth.error(inverse[0], A[0].double().inverse()) < 1e-5
    assert inverse[1].isnan().any()
    X = A[:, :400].mT
    assert truth.error(kernels.hermitian_product(X, X), X.double() @ X.double().mT) < 1e-6


def test_a_torch_without_the_onednn_operator(monkeypatch):
    monkeypatch.setattr(torch.ops.mkldnn, "_linear_pointwise", None)
    onednn_works.cache_clear()
    A = torch.randn(1, 256, 256)
    try:
        assert truth.error(Kernels(0, onednn=True).product(A, A), A.double() @ A.double()) < 1e-6
    finally:
        onednn_works.cache_clear()


def test_minimax_quintic_is_the_published_one():
    """Polar Express starts with a multiple of the best quintic on [0.02407, 1]."""
    fit = minimax.polynomial(0.02407**2, 1.0, 2, -0.5)
    a, b, c = Chebyshev(fit.coefficients, (fit.low, 1)).convert(kind=np.polynomial.Polynomial).coef
    assert (b / a, c / a) == pytest.approx((-23.596 / 8.287, 17.3 / 8.287), rel=2e-3)


@pytest.mark.parametrize("count", [1, 2, 4])
def test_rational_steps_converge_at_zolotarevs_rate(count):
    fit = minimax.rational(1e-3, 1.0, count, -0.5)
    assert fit.error == pytest.approx(
        4 * np.exp(-(np.pi**2) * (2 * count + 1) / np.log(16e3)), rel=0.1
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("kind", ["decay", "low outlier", "low rank"])
@pytest.mark.parametrize("name", ["sqrt_and_inv_sqrt", "root3", "inv_root4", "inv"])
def test_deflation(name, kind, dtype):
    index = torch.arange(1, 201).double()
    values = {
        "decay": 1 + 100 * index**-3,
        "low outlier": torch.where(index == 1, 0.05, 1 + index / 2000),
        "low rank": 1 + index * (index <= 20),
    }[kind].sort()[0]
    fn, p, _ = truth.CALLS.get(name, (name, 2, None))
    function = functions.lookup(fn, p)
    widened = spectrum.widen((values / values.square().mean().sqrt())[None].numpy())
    world = problems.full(function, widened, 1e-6, cost.nominal(), 0.0)
    guess = outliers.predict(widened, 32, 6, 0.7, function.powers[-1], 1e-7)
    ending = actions.finish(world, world.spanning(guess.bulk, guess.typical), 12)
    A = truth.with_spectrum(values.expand(2, -1), dtype)
    outcome = run(Schedule(function, ending.steps, guess.deflation), Batch.of(A), None)
    for X, power in zip(outcome.results, function.powers, strict=True):
        assert truth.error(X, truth.exact(A, power)) <= 1e-5
    assert outcome.errors.max() <= 2e-5


@pytest.mark.parametrize("coarse", [1, 2])
def test_small_terms_in_bfloat16(coarse):
    fit = minimax.polynomial(0.95, 1.05, 4, -0.5)
    step = steps.Polynomial(fit.low, fit.high, fit.coefficients, coarse)
    schedule, A = Schedule(INV_SQRT, (step,)), truth.with_spectrum(torch.linspace(0.95, 1.05, 90))
    assert schedule.program.counts()["coarse"] == coarse
    assert truth.error(on_matrix(schedule, A, Kernels(32)), truth.exact(A, -0.5)) <= 1e-5
