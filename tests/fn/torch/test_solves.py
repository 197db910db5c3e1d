"""Factors, solves and `matrix_exp` inside `accelerate()`, held to torch's own."""

import threading

import pytest
import torch

import matrl_fn
from matrl_fn._torch import solves
from matrl_schedules.backends import native_general
from tests import truth
from tests.fn.torch.test_linalg import every_dtype, listed, needs_kernels, outcome

pytestmark = needs_kernels
aten = torch.ops.aten
# Each takes general matrices, definite ones, their factors, and right sides.
CALLS = {
    "cholesky": lambda A, S, L, B: torch.linalg.cholesky_ex(S.tril()),
    "cholesky, upper": lambda A, S, L, B: torch.linalg.cholesky(S.triu(), upper=True),
    "cholesky_solve": lambda A, S, L, B: torch.cholesky_solve(B, L + A.triu(1)),
    "cholesky_solve, upper": lambda A, S, L, B: torch.cholesky_solve(B[0, :1], L.mH, upper=True),
    "cholesky_inverse": lambda A, S, L, B: torch.cholesky_inverse(L),
    "cholesky_inverse, upper": lambda A, S, L, B: torch.cholesky_inverse(L.mH, upper=True),
    "triangular": lambda A, S, L, B: torch.linalg.solve_triangular(S, B.conj(), upper=True),
    "triangular, right": lambda A, S, L, B: torch.linalg.solve_triangular(
        S / 4, B.mT, upper=False, left=False, unitriangular=True
    ),
    "inv": lambda A, S, L, B: torch.linalg.inv_ex(A),
    "inv, transposed": lambda A, S, L, B: torch.linalg.inv(A.transpose(0, 1).mH),
    "solve": lambda A, S, L, B: aten._linalg_solve_ex(A, B),
    "solve, by columns": lambda A, S, L, B: aten._linalg_solve_ex(A.mT, B[0]),
    "solve, vectors": lambda A, S, L, B: torch.linalg.solve(A, B[..., 0]),
    "solve, one vector": lambda A, S, L, B: torch.linalg.solve_ex(A, B[0, 0, :, 0]),
}
every_call = pytest.mark.parametrize("name", CALLS)


@pytest.fixture
def solved(monkeypatch):
    """For each run of the native kernel, whether it answered."""
    runs = []

    def spy(*arguments, **options):
        runs.append(native_general.solve(*arguments, **options))
        return runs[-1]

    monkeypatch.setattr(solves, "solve", spy)
    return runs


def inputs(n, dtype):
    S = truth.sample("sqrt", n, (3, 67), dtype)
    A = truth.unitary(3, 67, n, n, dtype=dtype).to(dtype) @ S
    return A, S, torch.linalg.cholesky(S), torch.randn(3, 67, n, 2, dtype=dtype)


@every_call
@every_dtype
@pytest.mark.parametrize("n", [1, 3, 9])
def test_results_strides_and_pivots_are_torchs(name, n, dtype, solved):
    given = inputs(n, dtype)
    with matrl_fn.accelerate():
        found = CALLS[name](*given)
    assert solved and all(solved)
    for X, Y in zip(listed(found), listed(CALLS[name](*given)), strict=True):
        assert n == 1 or X.stride() == Y.stride()
        assert (X._base is None) == (Y._base is None)
        torch.testing.assert_close(X, Y, rtol=0, atol=30 * truth.TOL[dtype])


@pytest.mark.parametrize(
    "name", [name for name in CALLS if name not in ("solve", "solve, by columns")]
)
def test_so_are_the_gradients(name):
    given = [X.requires_grad_() for X in inputs(4, torch.float64)]

    def gradients():
        loss = listed(CALLS[name](*given))[0].sin().sum()
        return torch.autograd.grad(loss, given, allow_unused=True)

    torch.testing.assert_close(matrl_fn.accelerate()(gradients)(), gradients())


@every_dtype
@pytest.mark.parametrize("kind", ["graded", "nearly singular"])
@pytest.mark.parametrize("n", [3, 12])
def test_lapacks_residual_ratios(n, kind, dtype, solved):
    eps, wide = torch.finfo(dtype).eps, truth.wide(dtype)
    S = truth.sample("sqrt", n, (200,), wide, 10 if kind == "graded" else 0.01 / eps)
    units = truth.spread(n, 1e8 if kind == "graded" else 1)[torch.randperm(n)]
    A = (truth.unitary(200, n, n, dtype=dtype) @ S * units).to(dtype)
    S, B = (S * units.outer(units)).to(dtype), torch.randn(200, n, 2, dtype=dtype)
    with matrl_fn.accelerate():
        L = torch.linalg.cholesky(S)
        systems = [
            (A, torch.linalg.solve(A, B), B),
            (A, torch.linalg.inv(A), torch.eye(n)),
            (L, torch.linalg.solve_triangular(L, B, upper=False), B),
            (S, torch.cholesky_solve(B, L), B),
            (S, torch.cholesky_inverse(L), torch.eye(n)),
            (L, L.mH, S),
        ]
    assert len(solved) >= 6 and all(solved)
    for M, X, right in systems:
        sizes = [torch.linalg.matrix_norm(T, 1) for T in (M.to(wide) @ X.to(wide) - right, M, X)]
        # LAPACK's own tests allow 30.
        assert (sizes[0] / (n * eps * sizes[1] * sizes[2])).max() <= 2


@every_call
@pytest.mark.parametrize("fault", ["zero", "repeated row", "negative", "nan", "inf", "huge"])
def test_a_failing_member_gets_torchs_info_or_error(name, fault):
    given = inputs(3, torch.float32)
    for X in given[:3]:
        X[1, 5] = {
            "zero": torch.zeros(3, 3),
            "repeated row": torch.tensor([[3.0, 3, 1], [3, 3, 1], [1, 1, 7]]),
            "negative": -torch.eye(3),
            "nan": torch.full((3, 3), torch.nan),
            "inf": torch.eye(3) / 0,
            "huge": 1e30 * torch.eye(3),
        }[fault]
    expected = outcome(CALLS[name], *given)
    with matrl_fn.accelerate():
        assert outcome(CALLS[name], *given) == expected
        infos = torch.linalg.cholesky_ex(given[1]).info, torch.linalg.inv_ex(given[0]).info
    assert torch.equal(infos[0], torch.linalg.cholesky_ex(given[1]).info)
    assert torch.equal(infos[1], torch.linalg.inv_ex(given[0]).info)


@every_call
def test_wrong_arguments_get_torchs_error(name):
    A, S, L, B = inputs(3, torch.float32)
    for given in (
        (A, S, L, B.double()),
        (A, S, L, B[:2]),
        (A, S, L, B[..., :2, :]),
        [X[..., :2] for X in (A, S, L, B)],
        [X.long() for X in (A, S, L, B)],
    ):
        assert outcome(matrl_fn.accelerate()(CALLS[name]), *given) == outcome(CALLS[name], *given)


def test_matrix_exp_is_taken_over(monkeypatch):
    # Before torch 2.9, ours would stay in place while an idle thread of another test is alive.
    monkeypatch.setattr(threading, "active_count", lambda: 1)
    A = torch.tensor([[1.0, 1e8], [0, -1]])
    with matrl_fn.accelerate():
        assert torch.equal(A.matrix_exp(), matrl_fn.linalg.matrix_exp(A))
        wrong = [outcome(torch.matrix_exp, X)[0] for X in (A[0], A.long(), A[:1])]
        assert torch.matrix_exp(torch.zeros(60, 60)).trace() == 60
    assert wrong == [RuntimeError] * 3 and not torch.equal(
        A.matrix_exp(), matrl_fn.linalg.matrix_exp(A)
    )


def test_only_leaves_the_others_alone(solved):
    given, before = inputs(3, torch.float32), torch._C._dispatch_dump("aten::linalg_inv_ex")

    def runs():
        counts = []
        for name in ("cholesky", "inv"):
            solved.clear()
            CALLS[name](*given)
            counts.append(len(solved))
        return counts

    with matrl_fn.accelerate(only="cholesky"):
        assert runs() == [1, 0] and torch._C._dispatch_dump("aten::linalg_inv_ex") == before
        with matrl_fn.accelerate(only=["solve", "svd"]):
            assert runs() == [1, 1]
        assert runs() == [1, 0]
    assert runs() == [0, 0] and matrl_fn.accelerate(only={"solve"})(runs)() == [0, 1]
    with pytest.raises(ValueError, match=r"no operator 'qr'.*eigh, svd"):
        matrl_fn.accelerate(only=["eigh", "qr"])
