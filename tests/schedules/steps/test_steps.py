"""A step means the same on matrices, on spectra and as a cost."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import Chebyshev

from matrl_schedules import functions, steps
from matrl_schedules.backends.executor import Executor
from matrl_schedules.backends.kernels import Kernels
from matrl_schedules.schedule import Schedule
from matrl_schedules.steps import paper
from matrl_tuner.search import minimax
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
    (INV, [steps.Square(), paper.InverseSchulz(2, 3)], lambda a: 2 * a - 3 * a**3),
    (INV, [paper.InverseChebyshev(2, 3, 4)], lambda a: 2 - 3 * a + 4 * a * a),
    (SIGN, [paper.SignNewton(3)], lambda a: (3 * a + 1 / (3 * a)) / 2),
    (SIGN, [paper.SignSchulz(2, 3)], lambda a: 3 * a + 2 * (3 * a - (3 * a) ** 3)),
    (SIGN, [paper.SignQuintic(2, 3, 4)], lambda a: 2 * a - 3 * a**3 + 4 * a**5),
    (SIGN, [paper.SignHalley(2, 3, 4)], lambda a: a * (2 + 3 * a * a) / (1 + 4 * a * a)),
    (SQRT, [paper.DenmanBeavers(8, 2)], lambda a: (8 * a + 1 / 2) / 2 / (8 / 2) ** 0.5),
    (SQRT, [paper.SqrtSchulz(3, 2)], lambda a: (3 * a - 2 * a * a) / 2),
    (INV_SQRT, [paper.CoupledVisser(2, 3)], lambda a: 2 + 3 * (1 - a)),
    (INV_SQRT, [paper.Visser(2, 3), paper.Coupling()], lambda a: 2 + 3 * (1 - a)),
    (CUBE, [paper.RootNewton(2, 4)], lambda a: (2 + 4 * a) / 3),
    (
        CUBE,
        [paper.Visser(2, 1), paper.Coupling(), paper.Iannazzo(2, 1)],
        lambda a: (1 + a) * (2 + a / (1 + a) ** 3) / 3,
    ),
]


def on_matrix(schedule, A, kernels):
    hermitian = schedule.function.family != "polar"
    scale, X = Executor(kernels, hermitian_input=hermitian).run(schedule.program, A[None].clone())[
        0
    ]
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


@pytest.mark.parametrize("coarse", [1, 2, 3, 4])
def test_small_terms_in_bfloat16(coarse):
    fit = minimax.polynomial(0.95, 1.05, 4, -0.5)
    step = steps.Polynomial(fit.low, fit.high, fit.coefficients, coarse)
    schedule, A = Schedule(INV_SQRT, (step,)), truth.with_spectrum(torch.linspace(0.95, 1.05, 90))
    assert schedule.program.counts()["coarse"] == 2 - coarse % 2
    assert truth.error(on_matrix(schedule, A, Kernels(32)), truth.exact(A, -0.5)) <= 1e-5


@pytest.mark.parametrize("degree", [2, 4, 6, 8, 9, 12])
def test_a_series_about_one_is_the_same_series(degree):
    fit, points = minimax.polynomial(0.9, 1.4, degree, -0.5), torch.linspace(0.9, 1.4, 50).double()
    usual, about_one = (
        Schedule(INV_SQRT, (steps.Polynomial(fit.low, fit.high, fit.coefficients, coarse),))
        for coarse in (0, 4)
    )
    assert torch.allclose(usual.simulate(points)[0], about_one.simulate(points)[0], rtol=1e-13)
