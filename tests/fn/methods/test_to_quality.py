"""orthogonalize"""

from dataclasses import replace

import pytest
import torch

import matrl_fn
from matrl_schedules.backends import native
from matrl_schedules.runners import orthogonalize
from matrl_schedules.runners.on_native import run_ladder
from matrl_schedules.storage import builtin
from tests import truth
from tests.truth import counting, on_route


def decaying(shape, exponent):
    n = min(shape)
    values = torch.arange(1, n + 1).double() ** -exponent
    return ((truth.unitary(shape[0], n) * values) @ truth.unitary(shape[1], n).mT).float()


def by_torch(G):
    p = torch.nn.Parameter(torch.zeros_like(G))
    p.grad = G.clone()
    torch.optim.Muon([p], lr=1.0, weight_decay=0, momentum=0).step()
    return -p.detach() / max(1, G.shape[0] / G.shape[1]) ** 0.5


def quality(X, G):
    """Distance to the polar factor, descent per unit of spectral norm, and that norm."""
    top = float(torch.linalg.matrix_norm(X.double(), 2))
    descent = float((X * G).sum() / torch.linalg.svdvals(G).sum()) / top
    return truth.error(X, truth.exact_polar(G)[0]), descent, top


@truth.needs_torchs_muon
@pytest.mark.parametrize("exponent", [0.1, 0.5, 1.0, 1.5])
@pytest.mark.parametrize("shape", [(256, 64), (96, 96), (80, 160)])
def test_quality_is_torchs_or_better(shape, exponent, built_in):
    G = decaying(shape, exponent)
    with on_route("scheduled"):
        distance, descent, top = quality(matrl_fn.orthogonalize(G), G)
    theirs = quality(by_torch(G), G)
    assert distance <= 1.02 * theirs[0] and descent >= theirs[1] and top <= 1.25


def test_changing_spectra_cause_no_retuning():
    with matrl_fn.config(budget=1), counting() as grown:
        for exponent in (0.0, 3.0, 0.5, 1.0, 0.7):
            G = decaying((128, 64), exponent) * 10**-exponent
            assert quality(matrl_fn.orthogonalize(G), G)[2] <= 1.25
    assert (grown["tuned"], grown["scheduled"], grown["fallbacks"]) == (1, 5, 0)


def test_quality_argument(built_in):
    G = decaying((128, 128), 1.5)
    distances = [quality(matrl_fn.orthogonalize(G, quality=q), G)[0] for q in (0.5, 1, 4)]
    assert distances[0] > distances[1] > distances[2]
    with pytest.raises(ValueError, match="quality"):
        matrl_fn.orthogonalize(G, quality=100)


@pytest.mark.parametrize("mode", ["lookup", "direct"])
def test_awkward_inputs(mode, built_in):
    G = torch.randn(128, 64)
    rank_one = torch.outer(G[:, 0], G[0]) + 1e-7 * G
    single = torch.zeros(128, 64).index_fill_(0, torch.tensor([3]), 1.0)
    with matrl_fn.config(mode=mode):
        X = matrl_fn.orthogonalize(torch.stack([G, 1e-25 * G, 1e25 * G, 0 * G, rank_one, single]))
        assert not matrl_fn.orthogonalize(0 * G).any()
    assert truth.error(X[1:3], X[0].double()) < 0.02
    assert not X[3].any()
    assert all(0.7 <= norm <= 1.25 for norm in torch.linalg.matrix_norm(X[4:], 2))


@pytest.mark.parametrize("dtype", truth.TOL)
@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (2, 3, 20, 5)])
def test_dtypes_and_shapes(shape, dtype, built_in):
    G = torch.randn(shape, dtype=dtype)
    X = matrl_fn.orthogonalize(G)
    assert X.dtype == dtype and truth.error(X, truth.exact_polar(G)[0]) < 0.3


def test_a_result_that_is_too_long_is_replaced(built_in, monkeypatch):
    compute = orthogonalize.compute
    monkeypatch.setattr(orthogonalize, "compute", lambda *arguments: 1.5 * compute(*arguments))
    G = torch.randn(300, 64)
    with counting() as grown:
        assert truth.error(matrl_fn.orthogonalize(G), truth.exact_polar(G)[0]) < 1e-5
    assert grown["fallbacks"] == 1


def test_there_is_no_silent_gradient(built_in):
    with pytest.raises(NotImplementedError, match="polar"):
        matrl_fn.orthogonalize(torch.randn(4, 4, requires_grad=True)).sum().backward()


def with_heavy_columns(count, shape):
    """As a transformer's momenta are: nearly of low rank, with features of very uneven size."""
    G = torch.randn(count, shape[0], 3) @ torch.randn(count, 3, shape[1])
    G += 0.01 * torch.randn(count, *shape)
    return G * torch.randn(count, 1, shape[1]).mul(1.5).exp()


@pytest.mark.parametrize("kernels", ["0", "1"], ids=["torch", "native"])
@pytest.mark.parametrize("budget", [None, 10], ids=["built-in", "searched"])
def test_rounding_in_the_gram_matrix_fails_no_check(budget, kernels, monkeypatch):
    monkeypatch.setenv("MATRL_FN_NATIVE", kernels)
    with matrl_fn.config(budget=budget), on_route("scheduled"), truth.counting() as grown:
        for G in with_heavy_columns(60, (512, 128)):
            matrl_fn.orthogonalize(G)
    assert grown["tuned"] == bool(budget)


@pytest.mark.parametrize("level", [1, 4])
@pytest.mark.parametrize("shape", [(200, 100), (100, 200), (130, 130)])
def test_the_native_executor_agrees_with_the_tiled_products(shape, level, built_in, monkeypatch):
    G = torch.stack([decaying(shape, 0.5), 1e3 * decaying(shape, 1.0)])
    if not native.tiles_faster(G):
        pytest.skip("there are no tiled products here")
    ran, execute, before = [], native.execute, G.clone()
    monkeypatch.setattr(native, "execute", lambda *given: ran.append(execute(*given)))
    with on_route("scheduled"):
        X = matrl_fn.orthogonalize(G, quality=level)
    monkeypatch.setattr(orthogonalize, "_multiplier", lambda schedule: None)
    with on_route("scheduled"):
        assert truth.error(X, matrl_fn.orthogonalize(G, quality=level).double()) < 1e-3
    assert len(ran) == 1 and torch.equal(G, before)


@pytest.mark.skipif(not native.instruction_set(), reason="the kernels are off")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
@pytest.mark.parametrize("shape", [(1, 1), (3, 20), (20, 3), (32, 32), (200, 17)])
@pytest.mark.parametrize("level", [0.5, 1, 8])
def test_small_matrices_run_on_the_executor(level, shape, dtype, monkeypatch):
    G = torch.stack([decaying(shape, 0.5), 1e3 * decaying(shape, 1.0)]).to(dtype)
    with monkeypatch.context() as patch, on_route("scheduled"):
        patch.setattr(orthogonalize, "compute", None)
        X = matrl_fn.orthogonalize(G, quality=level)
    values = torch.linalg.svdvals(X.double())
    assert values.max() <= 1.25 and values.min() >= 1 - 0.35 / level
    assert truth.error(X, truth.exact_polar(G)[0]) < 0.25 / level


@pytest.mark.skipif(not native.instruction_set(), reason="the kernels are off")
def test_the_executor_fails_a_result_that_is_too_long():
    entry = builtin.entries("orthogonalize")[0]
    schedule, G = replace(entry.schedule), torch.randn(3, 20, 12)
    assert run_ladder([schedule], G) is not None
    longer, ((scale, register),) = replace(schedule), schedule.program.outputs
    vars(longer)["program"] = replace(schedule.program, outputs=((1.5 * scale, register),))
    assert run_ladder([longer], G) is None


@pytest.mark.parametrize("level", [0.5, 1, 4])
@pytest.mark.parametrize("shape", [(48, 48), (200, 200), (600, 150)])
def test_the_documented_band(shape, level, built_in):
    low, high = (0.93, 1.07) if level == 4 else (0.75, 1.18)
    for exponent in (0.0, 0.3, 0.6, 1.0, 1.5):
        G = decaying(shape, exponent)
        left, values, right = torch.linalg.svd(G.double(), full_matrices=False)
        with on_route("scheduled"):
            found = (
                left.mT @ matrl_fn.orthogonalize(G, quality=level).double() @ right.mT
            ).diagonal()
        assert found.max() <= high and found[values >= G.norm() / (500 * level)].min() >= low
