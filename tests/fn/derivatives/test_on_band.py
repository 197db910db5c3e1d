"""The band's own derivative, and what it leaves to eigh."""

import pytest
import torch

import matrl_fn
from tests import gradients, methods, truth
from tests.band import skip_without_band
from tests.gradients import Case
from tests.native.common import both_dtypes, threads

N = 261
both_modes = pytest.mark.parametrize("forward", [False, True])


@pytest.fixture(autouse=True)
def direct_mode(monkeypatch):
    skip_without_band()
    monkeypatch.setenv("MATRL_FN_MODE", "direct")


def assert_right(case, by=("band",), forward=False):
    with methods.watching() as (_, backwards):
        assert gradients.excess(case, forward=forward) <= 1
    assert methods.names(backwards) == list(by)


@both_modes
@both_dtypes
@pytest.mark.parametrize("name", gradients.ON_BAND)
def test_every_function(name, dtype, forward):
    assert_right(Case(name, truth.sample(name, N, (1,), dtype, 100), {}), forward=forward)


@both_modes
@pytest.mark.parametrize("kind", gradients.KINDS_ON_BAND)
def test_awkward_spectra(kind, forward):
    case = gradients.draw(kind, "inv_sqrt", N, 1, torch.float32)
    if kind == "lifted":  # A drawn one's lowest eigenvalues may nearly tie, which needs eigh.
        A = truth.with_spectrum(truth.spread(N, batch=(1,)) - 0.2)
        case = Case("inv_sqrt", A, {"lift": True, "damping": 0.01})
    assert_right(case, forward=forward)


@pytest.mark.parametrize(("scale", "weight"), [(1e-15, 1e-25), (1e15, 1e25), (1e-25, 1e-30)])
def test_any_scale(scale, weight):
    A, G = truth.sample("sqrt", N, (1,)) * scale, torch.randn(1, N, N) * weight
    case = Case("inv_sqrt", A, {})
    expected = gradients.exact(case, A.double(), G, forward=False)
    assert truth.error(gradients.found(case, G, forward=False), expected) <= 1e-5


def test_both_results_and_a_damping_for_each_member():
    def loss(fn, A, damping):
        X, Z = fn(A, damping)
        return (X * G[0]).sum() + (Z * G[1]).sum()

    def exact(A, damping):
        return (truth.by_eigh((A + A.mT) / 2, p, damping[:, None], lift=True) for p in (0.5, -0.5))

    def ours(A, damping):
        return matrl_fn.sqrt_and_inv_sqrt(A, damping=damping, lift=True)

    A = truth.with_spectrum(truth.spread(N, batch=(2,)) - torch.tensor([[0], [0.2]]), torch.float64)
    G, given = torch.randn(2, 2, N, N), (A, torch.tensor([0.1, 0.3]).double())
    expected = torch.func.grad(loss, (1, 2))(exact, *given)
    with methods.watching() as (_, backwards):
        found = torch.func.grad(loss, (1, 2))(ours, *given)
    assert methods.names(backwards) == ["band"] and truth.error(found[0], expected[0]) <= 1e-10
    assert torch.allclose(found[1], expected[1], rtol=1e-9)


@both_modes
@pytest.mark.parametrize("kind", ["low rank", "clamped", "dead", "lone lowest", "steep"])
def test_what_needs_eigenvectors_gets_them(kind, forward):
    values = truth.spread(N, 1e6 if kind == "steep" else 10, (1,))
    values[:, -1] *= -1 if kind == "lone lowest" else 1
    A = truth.with_spectrum(values)
    if kind in ("low rank", "clamped"):
        case = gradients.draw(kind, "sqrt", N, 1, torch.float32)
    elif kind == "dead":
        A[:, 0] = A[..., 0] = 0
        case = Case("log", A, {"damping": 0.1})
    elif kind == "steep":
        case = Case("power1.7", A, {"damping": 1e-7})
    else:
        case = Case("inv_sqrt", A, {"lift": True, "damping": 1e-6})
    assert_right(case, ["eigh"], forward)


def test_each_member_keeps_its_own_state_through_the_operators():
    A = truth.with_spectrum(truth.spread(N, batch=(3,)) - torch.tensor([[0], [0.2], [0]]))
    case, G = Case("sqrt", A, {"clamp": True, "damping": 0.1}), torch.randn_like(A)
    compiled = torch.compile(case.__call__, fullgraph=True, backend="aot_eager")
    with methods.watching() as (_, backwards):
        (found,) = torch.autograd.grad(compiled(A.requires_grad_()), A, G)
    assert sorted(methods.names(backwards)) == ["band", "eigh"]
    assert truth.error(found, gradients.exact(case, A.detach().double(), G, forward=False)) <= 1e-4


def test_the_same_bits_at_any_thread_count():
    case, G = Case("log", truth.sample("log", 330, (1,)), {}), torch.randn(1, 330, 330)
    found = []
    for count in (1, 2, 5):
        with threads(count):
            found.append(gradients.found(case, G, forward=False))
    assert all(torch.equal(X, found[0].mT) for X in found)
