"""What `explain` names is what runs, forwards and backwards."""

import contextlib
import pickle
from unittest import mock

import pytest
import torch

import matrl_fn
from matrl_fn._frechet import distance
from matrl_fn._methods import chain
from matrl_tuner.costs.price_list import PriceList
from tests import band, methods, truth


def definite(n, batch=(), dtype=torch.float32):
    return lambda: truth.sample("sqrt", n, batch, dtype)


def singular(n):
    return lambda: truth.with_spectrum(truth.spread(n) * (torch.arange(n) > 0))


def graded():
    units = torch.logspace(-3, 3, 12)
    return truth.sample("sqrt", 12, ()) * units.outer(units)


def rectangle(*shape):
    return lambda: torch.randn(shape)


def tall_and_singular():
    return torch.randn(40, 5) @ torch.randn(5, 30)


SMALL, LARGE = definite(12, (3,)), definite(300)
# (function, its options, the input, the method, that with a gradient, that with no kernels)
TABLE = [
    ("sqrt", {}, SMALL, "eigh", "eigh", "eigh"),
    ("sqrt", {}, definite(100, (), torch.complex64), "eigh", "eigh", "eigh"),
    ("log", {}, LARGE, "band", "band", "eigh"),
    ("sign", {}, LARGE, "band", "eigh", "eigh"),
    ("exp", {}, LARGE, "eigh", "eigh", "eigh"),
    ("inv_sqrt", {"pseudo": True}, LARGE, "eigh", "eigh", "eigh"),
    ("sign", {}, singular(300), "eigh", "eigh", "eigh"),
    ("inv_sqrt", {"damping": torch.tensor([0.0, 0.1, 0.2])}, SMALL, "eigh", "eigh", "eigh"),
    ("inv_sqrt", {}, graded, "graded", "graded", "graded"),
    ("inv", {}, SMALL, "products", "products", "Cholesky"),
    ("inv", {}, definite(520), "Cholesky", "Cholesky", "Cholesky"),
    ("inv", {}, lambda: truth.sample("inv", 300, ()), "products", "products", "products"),
    ("inv", {"pseudo": True}, SMALL, "products", "products", "Cholesky"),
    ("inv", {"pseudo": True}, singular(12), "eigh", "eigh", "eigh"),
    ("inv", {"rtol": 1e-3}, SMALL, "eigh", "eigh", "eigh"),
    ("power", {"exponent": 3}, SMALL, "products", "products", "products"),
    ("power", {"exponent": 3, "clamp": True}, SMALL, "eigh", "eigh", "eigh"),
    ("power", {"exponent": 70}, SMALL, "eigh", "eigh", "eigh"),
    ("power", {"exponent": torch.tensor(2.0)}, SMALL, "eigh", None, "eigh"),
    ("apply", {"f": torch.tanh}, LARGE, "eigh", None, "eigh"),
    ("polar", {}, rectangle(50, 3, 3), "SVD", "SVD", "SVD"),
    ("polar", {}, rectangle(2, 30, 60), "Gram", "Gram", "SVD"),
    ("polar", {}, tall_and_singular, "SVD", "SVD", "SVD"),
    ("polar", {"proper": True}, rectangle(40, 40), "SVD", "SVD", "SVD"),
    ("polar", {}, rectangle(600, 300), "Gram", "SVD", "SVD"),
]


def first_result(fn, A, options):
    X = getattr(matrl_fn, fn)(A, **options)
    return X[0] if isinstance(X, tuple) else X


@contextlib.contextmanager
def noting_torchs_decompositions():
    """Evidence that does not rest on the chain's own account."""
    with (
        mock.patch.object(torch.linalg, "eigh", wraps=torch.linalg.eigh) as eigh,
        mock.patch.object(torch.linalg, "svd", wraps=torch.linalg.svd) as svd,
    ):
        yield lambda: eigh.called or svd.called


@pytest.mark.parametrize("case", ["plain", "with a gradient", "with no kernels"])
@pytest.mark.parametrize(("fn", "options", "draw", "plain", "with_gradient", "on_torch"), TABLE)
def test_the_table(fn, options, draw, plain, with_gradient, on_torch, case, monkeypatch):
    monkeypatch.setenv("MATRL_FN_MODE", "direct")
    if case == "with no kernels":
        monkeypatch.setenv("MATRL_FN_NATIVE", "0")
    else:
        band.skip_without_band()
    A = draw().requires_grad_(case == "with a gradient")
    expected = {"plain": plain, "with no kernels": on_torch}.get(case, with_gradient or plain)
    found = matrl_fn.explain(fn, A, **options)
    assert found.method == expected and f"direct ({expected})" in str(found)

    with methods.watching() as (forwards, backwards), noting_torchs_decompositions() as decomposed:
        X = first_result(fn, A, options)
        if A.requires_grad:
            X.real.sum().backward()
    assert methods.names(forwards) == [expected]
    assert expected not in ("band", "products", "Cholesky", "Gram") or not decomposed()
    # A function that is applied in torch is differentiated there.
    assert methods.names(backwards) == [expected] * bool(A.requires_grad and with_gradient)


def test_the_table_has_every_method_and_codes_tell_them_apart():
    named = {name for *_, plain, with_gradient, _ in TABLE for name in (plain, with_gradient)}
    assert named | {"schedule"} >= {method.name for method in chain.METHODS}
    for method in chain.METHODS:
        owner = chain.owner(method.code, None)
        assert (owner.name, owner.derivative) == (method.name, method.derivative)


@pytest.mark.parametrize("through_operators", [False, True])
def test_each_member_is_differentiated_by_the_method_that_answered_it(
    through_operators, schedules_win
):
    A = truth.sample("sqrt", 12, (8,))
    matrl_fn.inv_sqrt(A.requires_grad_())
    A = A.detach().clone()
    A[5] = truth.sample("sqrt", 12, (), condition=1e4)
    with matrl_fn.config(mode="lookup"):
        found = matrl_fn.explain("inv_sqrt", A.requires_grad_())
        with methods.watching() as (forwards, backwards):
            if through_operators:
                torch.func.grad(lambda B: matrl_fn.inv_sqrt(B).sum())(A)
            else:
                matrl_fn.inv_sqrt(A).sum().backward()
    assert found.method == "schedule" and "schedule: answers 7 of 8 members" in str(found)
    for runs in (forwards, backwards):
        answered = [(run.method.name, sum(run.answered)) for run in runs if any(run.answered)]
        assert answered == [("schedule", 7), ("eigh", 1)]


def test_the_band_has_no_derivative_of_sign_so_forward_mode_decomposes():
    band.skip_without_band()
    A = LARGE()
    with matrl_fn.config(mode="direct"), methods.watching() as (forwards, backwards):
        torch.func.jvp(matrl_fn.sign, (A,), (A,))
    assert methods.names(forwards) == ["band", "eigh"]
    assert [(run.method.name, *run.answered) for run in backwards] == [
        ("band", False),
        ("eigh", True),
    ]


def test_the_band_is_not_named_once_it_has_lost_its_timing(monkeypatch):
    band.skip_without_band()
    monkeypatch.setattr(PriceList, "band_wins", lambda *_: False)
    found = matrl_fn.explain("log", A := LARGE())
    with methods.watching() as (forwards, _):
        matrl_fn.log(A)
    assert [found.method] == methods.names(forwards) == ["eigh"]
    assert "band: refuses, since torch's eigh was timed as faster" in str(found)


def test_it_prints_each_refusal_and_neither_raises_nor_warns(recwarn):
    text = str(matrl_fn.explain("power", SMALL(), 3, clamp=True))
    assert "products: refuses, since clamp and lift need eigenvalues" in text and "SVD" not in text
    assert "schedule: refuses, since this function has no schedules" in text
    for lowest in (0.0, -1e-3, -1.0):
        assert matrl_fn.explain("inv_sqrt", torch.diag(torch.tensor([1.0, lowest]))).method
    assert not recwarn


@pytest.mark.parametrize(
    ("n", "with_gradient", "method"),
    [(8, False, "roots"), (130, False, "Cholesky"), (130, True, "Cholesky")],
)
def test_the_frechet_distance(n, with_gradient, method):
    given = (
        torch.zeros(n),
        definite(n)().requires_grad_(with_gradient),
        torch.ones(n),
        definite(n)(),
    )
    found = matrl_fn.explain(matrl_fn.frechet_distance, *given)
    with mock.patch.object(distance, "_root", wraps=distance._root) as root:
        matrl_fn.frechet_distance(*given)
    assert found.method == method and root.called == (method == "roots")
    assert (
        pickle.loads(pickle.dumps(found)).method
        == matrl_fn.explain("frechet_distance", *given).method
    )
