"""Each error's advice is followed as it is written, and must then work."""

import itertools
import re

import numpy as np
import pytest
import scipy.linalg  # noqa: F401 (the advice names it)
import torch
from torch.linalg import LinAlgError

import matrl_fn
from matrl_fn.nn import ZCAWhitening
from tests import truth

pytestmark = pytest.mark.filterwarnings("ignore:The PyTorch API of nested")
SEMIDEFINITE = [name for name in truth.CALLS if name not in truth.INDEFINITE]
INVERTING = [name for name, (_, _, x) in truth.CALLS.items() if x == "log" or str(x)[0] == "-"]


@pytest.fixture(autouse=True)
def lookup_mode(monkeypatch):
    monkeypatch.setenv("MATRL_FN_MODE", "lookup")


def message_of(fn, *arguments, **options):
    with pytest.raises((TypeError, ValueError, LinAlgError, RuntimeError)) as caught:
        fn(*arguments, **options)
    return str(caught.value)


def options_in(message):
    """Each set of options that the message offers."""
    offers = [
        {name: True} | ({"damping": 1e-3} if damped else {})
        for name, damped in re.findall(r"(\w+)=True( with damping > 0)?", message)
    ]
    offers += [{"damping": 1.01 * float(x)} for x in re.findall(r"damping above (\S+)\.", message)]
    return offers + [{"damping": 1e-3}] * ("Pass damping > 0" in message)


@pytest.mark.parametrize(
    ("name", "lowest"),
    [*itertools.product(SEMIDEFINITE, [-0.1, -30.0]), *itertools.product(INVERTING, [0.0])],
)
def test_for_a_negative_or_zero_eigenvalue(name, lowest):
    fn, A = truth.plain(name), torch.diag(torch.tensor([lowest, 1.0]))
    offers = options_in(message_of(fn, A))
    assert offers and all(fn(A, **options).isfinite().all() for options in offers)


@pytest.mark.parametrize(
    ("name", "A"),
    [
        ("exp", -0.1j * torch.tensor([[1.0, 2.0], [2.0, -1.0]])),
        *((name, torch.tensor([[3.0, 1.0], [-1.0, 2.0]])) for name in truth.CALLS),
    ],
)
def test_for_a_general_matrix(name, A):
    message, power = message_of(truth.plain(name), A), truth.CALLS[name][2]
    routine = eval(re.search(r"For a general matrix, call (\S+)\.", message)[1], globals())
    extra = [power] if "power" in routine.__name__ else []
    values, V = np.linalg.eig(A.numpy().astype(complex))
    special = {"log": np.log, "exp": np.exp, 0: lambda x: np.sign(x.real)}
    expected = V * special.get(power, lambda x: x**power)(values) @ np.linalg.inv(V)
    given = A.numpy() if routine.__module__.startswith("scipy") else A
    assert np.allclose(routine(given, *extra), expected, atol=1e-5)
    assert "UPLO" not in message


@pytest.mark.parametrize("part", [torch.tril, torch.triu])
def test_for_one_triangle(part):
    A = truth.sample("sqrt", 4, ())
    side = re.search(r"UPLO='(.)'", message_of(matrl_fn.sqrt, part(A)))[1]
    assert truth.error(matrl_fn.sqrt(part(A), UPLO=side), truth.exact(A, 0.5)) <= 1e-5


def test_for_noise_in_both_triangles():
    A = torch.eye(4) + 0.05 * torch.randn(4, 4)
    mended = eval(re.search(r"only noise, pass (.*)\.", message_of(matrl_fn.sqrt, A))[1])
    assert truth.error(matrl_fn.sqrt(mended), truth.exact(A, 0.5)) <= 1e-5


@pytest.mark.parametrize(
    "make",
    [
        lambda: 4 * np.eye(2, dtype=int),
        lambda: [[4.0, 0.0], [0.0, 4.0]],
        lambda: [4 * torch.eye(2)] * 3,
        lambda: 4 * torch.eye(2).long(),
        lambda: 4 * torch.eye(2).to_sparse(),
        lambda: torch.full((2,), 4.0),
        lambda: torch.tensor(4.0),
    ],
)
def test_for_the_wrong_kind_of_matrix(make):
    A = make()
    mended = eval(re.search(r"; use (.*\))", message_of(matrl_fn.sqrt, A))[1])
    assert (torch.as_tensor(matrl_fn.sqrt(mended)).diagonal(0, -2, -1) == 2).all()


def test_for_a_nested_tensor():
    A = torch.nested.nested_tensor([torch.eye(2), torch.eye(3)])
    parts = eval(re.search(r"pass each of (.*)", message_of(matrl_fn.sqrt, A))[1])
    assert [float(matrl_fn.sqrt(part).sum()) for part in parts] == [2, 3]


@pytest.mark.parametrize(
    "x", [np.arange(9.0).reshape(3, 3), torch.arange(5.0), torch.arange(6).reshape(3, 2) * (1 + 1j)]
)
def test_for_the_wrong_kind_of_samples(x):
    mended = eval(re.search(r"; use (.*)", message_of(ZCAWhitening().fit, x))[1])
    assert ZCAWhitening().fit(mended)(mended).isfinite().all()


def test_for_a_number_in_a_tensor():
    tol = torch.tensor(1e-3)
    mended = eval(re.search(r"; use (.*)", message_of(matrl_fn.sqrt, torch.eye(2), tol=tol))[1])
    assert torch.equal(matrl_fn.sqrt(torch.eye(2), tol=mended), torch.eye(2))


def test_for_an_order_below_one():
    A, x = torch.tensor([[3.0]]), 2  # noqa: F841
    remedy = re.search(r"; (power\(.*\))", message_of(matrl_fn.root, A, 0.5))[1]
    assert eval("matrl_fn." + remedy) == pytest.approx(9)


def test_for_a_gradient_that_is_not_offered():
    A = truth.sample("sqrt").requires_grad_()
    pinned = matrl_fn.plan("sqrt", A.detach(), schedule="newton_schulz").pin()
    for fn in (pinned, lambda X: matrl_fn.distributed.spread(matrl_fn.sqrt, X)):
        assert len(fn(eval(re.search(r"A\.detach\(\)", message_of(fn, A))[0])))
    message = message_of(matrl_fn.orthogonalize(A).sum().backward)
    assert eval("matrl_fn." + re.search(r"use (\S+),", message)[1]).requires_grad


@pytest.mark.parametrize("name", ["inv_sqrt", "log", "sign"])
def test_for_a_singular_sample_to_pin(name):
    A = torch.diag(torch.tensor([0.0, 1.0]))
    plan = matrl_fn.plan(name, A)
    if "with damping" in message_of(plan.pin):
        assert matrl_fn.plan(name, A, damping=0.1).pin()(A).ok
    else:
        assert "call the plan itself" in message_of(plan.pin) and plan(A).isfinite().all()


def test_for_a_singular_covariance_to_whiten():
    x = torch.randn(3, 5)
    assert "raise eps" in message_of(ZCAWhitening(0).fit, x)
    assert ZCAWhitening(1e-12).fit(x)(x).isfinite().all()
