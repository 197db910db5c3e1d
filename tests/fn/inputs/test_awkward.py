"""Awkward inputs. Each also meets a schedule that was tuned on an ordinary one."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch.linalg import LinAlgError

import matrl_fn
from tests import promise, truth
from tests.truth import CALLS, ROUTES, counting, error, exact, on_route, plain, planned

INVERSES = ["inv_sqrt", "inv_root4", "inv"]
both_routes = pytest.mark.parametrize("route", ROUTES)


def warmed(name, route, n, dtype=torch.float32, **options):
    return planned(name, route, truth.sample(name, n, dtype=dtype), **options)


def few_samples(dtype=torch.float32):
    return torch.randn(64, 20, dtype=dtype).cov()


def mean_removed(dtype=torch.float32):
    X = torch.randn(8, 5000, dtype=dtype)
    return (X - X.mean(0)).cov()


def zeros(dtype=torch.float32):
    return torch.zeros(6, 6, dtype=dtype)


SINGULAR = [few_samples, mean_removed, zeros]


@both_routes
@pytest.mark.parametrize("draw", SINGULAR)
def test_sqrt_of_singular(draw, route):
    A = draw()
    batch = torch.stack([truth.sample("sqrt", len(A), ()), A])
    fn = warmed("sqrt", route, len(A))
    for X in (fn(A), fn(batch)[1]):
        assert torch.allclose(X @ X, A, atol=2e-5)


@both_routes
@pytest.mark.parametrize("name", INVERSES)
@pytest.mark.parametrize("draw", SINGULAR)
def test_inverse_of_singular_names_member_and_remedies(draw, name, route):
    A = draw()
    batch = truth.sample(name, len(A), (2, 2))
    batch[1, 0] = A
    with pytest.raises(LinAlgError, match=r"member \(1, 0\) is singular.*damping.*pseudo=True"):
        warmed(name, route, len(A))(batch)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("damping", [1e-3, 1e-12, 1e-300])
@pytest.mark.parametrize("name", INVERSES)
@pytest.mark.parametrize("draw", SINGULAR)
def test_any_damping_gives_a_finite_result(draw, name, damping, dtype):
    with matrl_fn.config(mode="lookup"):
        assert plain(name)(draw(torch.float64).to(dtype), damping=damping).isfinite().all()


@both_routes
@pytest.mark.parametrize("name", INVERSES)
def test_pseudo_leaves_the_null_space_out(name, route):
    Q, values = truth.unitary(12, 5), truth.spread(5)
    X = warmed(name, route, 12, pseudo=True)(((Q * values) @ Q.mT).float())
    assert error(X, (Q * values ** CALLS[name][2]) @ Q.mT) <= 1e-5


@both_routes
@pytest.mark.parametrize("options", [{}, {"pseudo": True}, {"damping": 1e-14}])
def test_features_in_different_units_whiten(route, options):
    units = torch.logspace(-3, 3, 16)[torch.randperm(16)]
    A = (truth.with_spectrum(truth.spread(16)) @ torch.randn(16, 400) * units[:, None]).cov()
    W = warmed("inv_sqrt", route, 16, **options)(A).double()
    assert torch.allclose(W @ A.double() @ W, torch.eye(16).double(), atol=1e-3)


def test_graded_inverse():
    units = torch.logspace(-3, 3, 10).double()
    C = truth.with_spectrum(truth.spread(10), torch.float64)
    A = (C * torch.outer(units, units)).float()
    assert error(matrl_fn.inv(A), C.inverse() / torch.outer(units, units)) <= 1e-5


@both_routes
@pytest.mark.parametrize("name", ["sqrt", "inv_sqrt", "root3", "inv_root3"])
def test_negative_eigenvalue(name, route):
    values = truth.spread(12, batch=(3,))
    values[2, 4] = -0.25
    with pytest.raises(LinAlgError, match=r"member 2 has a negative eigenvalue, -0\.2(5|4999)"):
        warmed(name, route, 12)(truth.with_spectrum(values))


def test_damping_may_lift_a_negative_eigenvalue():
    X = matrl_fn.sqrt(torch.diag(torch.tensor([-1.0, 4.0])), damping=5.0)
    assert torch.allclose(X, torch.diag(torch.tensor([2.0, 3.0])))


@both_routes
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_sign_of_zero_eigenvalue(route, dtype):
    Q, values = truth.unitary(6, 6), torch.tensor([-2.0, -1, 0, 0, 1, 3]).double()
    X = warmed("sign", route, 6, dtype)(((Q * values) @ Q.mT).to(dtype))
    assert error(X, (Q * values.sign()) @ Q.mT) <= truth.TOL[dtype]


@both_routes
def test_asymmetry(route):
    fn, A = warmed("sqrt", route, 12), truth.sample("sqrt")
    with pytest.raises(ValueError, match=r"not symmetric.*frechet_distance"):
        fn(A[0] @ A[1])
    slightly = A + 1e-5 * torch.randn_like(A)
    with on_route(route):
        assert error(fn(slightly), exact(slightly, 0.5)) <= 1e-5
        for uplo, junk in ("L", torch.triu), ("U", torch.tril):
            given = A + junk(torch.full_like(A, torch.nan), 1 if uplo == "L" else -1)
            assert error(fn(given, UPLO=uplo), exact(A, 0.5)) <= 1e-5


def test_asymmetry_in_a_large_matrix():
    A = torch.eye(600)
    A[580, 3] = 1.0
    with pytest.raises(ValueError, match="not symmetric"):
        matrl_fn.sqrt(A)


@both_routes
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@pytest.mark.parametrize("name", ["inv_sqrt", "inv", "sign"])
def test_one_broken_member(name, bad, route):
    A = truth.sample(name)
    expected, fn = exact(A, CALLS[name][2]), planned(name, route, A)
    A[1, 2, 3] = bad
    with pytest.warns(RuntimeWarning, match="batch member 1") as warned, on_route(route):
        X = fn(A.requires_grad_())
    assert len(warned) == 1
    assert X[1].isnan().all()
    assert error(X[::2], expected[::2]) <= 1e-5
    X.sum().backward()
    assert A.grad[1].isnan().all() and A.grad[::2].isfinite().all()


def test_no_tuning_on_a_broken_batch(cache):
    A = truth.sample("sqrt")
    A[0, 0, 0] = torch.nan
    with pytest.warns(RuntimeWarning), counting() as grown:
        matrl_fn.sqrt(A)
    assert not grown["tuned"] and not cache.exists()


@truth.on_every_route()
def test_any_scale(name, route):
    scales = [promise.within_range(name, 1.0, 10.0**k, torch.float32) for k in range(-30, 31, 10)]
    A = truth.sample(name, batch=(7,)) * torch.tensor(scales)[:, None, None]
    fn = warmed(name, route, 12)
    with on_route(route):
        for given in (A, A[0], A[-1]):
            assert error(fn(given), exact(given, CALLS[name][2])) <= 1e-5


@both_routes
@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_any_scale_with_damping_and_for_polar(scale, route):
    A = truth.sample("sqrt") * scale
    fn, polar = planned("inv_sqrt", route, A, damping=scale), planned("polar", route, A)
    with on_route(route):
        assert error(fn(A), exact(A, -0.5, scale)) <= 1e-5
        assert max(map(error, polar(A), truth.exact_polar(A))) <= 1e-5


def test_unreachable_tolerance():
    A = truth.sample("sqrt", 16, (64,))
    assert error(matrl_fn.inv_sqrt(A, tol=1e-30), exact(A, -0.5)) <= 1e-5


@both_routes
def test_views(route):
    A = truth.sample("sqrt", dtype=torch.complex64)
    fn, padded = planned("sqrt", route, A), torch.zeros(3, 24, 24, dtype=A.dtype)
    padded[:, ::2, ::2] = A
    for view in (A.conj(), A.mH, A.mT, padded[:, ::2, ::2], A[0].expand(2, 4, 12, 12)):
        with on_route(route):
            assert error(fn(view), exact(view, 0.5)) <= 1e-5


@pytest.mark.parametrize("shape", [(0, 0), (3, 0, 0), (0, 4, 4), (2, 0, 4, 4)])
@pytest.mark.parametrize("name", CALLS)
def test_empty(name, shape):
    A = torch.zeros(shape, dtype=torch.bfloat16, requires_grad=True)
    X = plain(name)(A)
    X.sum().backward()
    assert (X.shape, X.dtype, A.grad.shape) == (shape, A.dtype, shape)


@truth.on_every_route()
def test_one_by_one(name, route):
    A = torch.tensor([4.0, 0.3]).view(2, 1, 1)
    assert error(warmed(name, route, 4)(A), exact(A, CALLS[name][2])) <= 1e-5


@pytest.mark.parametrize(
    ("given", "kind", "words"),
    [
        (torch.ones(3), ValueError, r"shape \(3,\)"),
        (torch.ones(3, 4), ValueError, r"square.*\(3, 4\)"),
        (torch.eye(3, dtype=torch.int64), TypeError, r"int64.*float\(\)"),
        (torch.eye(3).to_sparse(), TypeError, "sparse.*to_dense"),
        (np.eye(3, dtype=int), TypeError, "int.*astype"),
    ],
)
def test_wrong_kind_of_input(given, kind, words):
    with pytest.raises(kind, match=words):
        matrl_fn.sqrt(given)


@pytest.mark.parametrize(
    ("options", "kind"),
    [
        ({"p": 0}, ValueError),
        ({"p": "2"}, TypeError),
        ({"p": 0.5}, ValueError),
        ({"p": float("inf")}, ValueError),
        ({"p": True}, TypeError),
        ({"tol": 0}, ValueError),
        ({"tol": 3}, ValueError),
        ({"tol": "tight"}, TypeError),
        ({"damping": -1.0}, ValueError),
        ({"damping": float("nan")}, ValueError),
        ({"UPLO": "X"}, ValueError),
    ],
)
def test_wrong_argument(options, kind):
    ((name, value),) = options.items()
    with pytest.raises(kind, match=f"{name}.*{value}"):
        matrl_fn.inv_root(torch.eye(2), **{"p": 2, **options})


def test_wrong_mode(monkeypatch):
    with pytest.raises(ValueError, match=r"'fast'.*'lookup'"):
        matrl_fn.config(mode="fast")
    monkeypatch.setenv("MATRL_FN_MODE", "fast")
    with pytest.raises(ValueError, match="MATRL_FN_MODE is 'fast'"):
        matrl_fn.sqrt(torch.eye(2))


@pytest.mark.parametrize("failures", [1, 2, 3, 4])
def test_eigh_is_retried(failures, monkeypatch, torch_kernels):
    A, eigh, seen = truth.sample("sqrt") * 1e6, torch.linalg.eigh, []
    expected = exact(A, 0.5)

    def flaky(B):
        seen.append((B.dtype, bool(B.abs().max() < 2)))
        if len(seen) <= failures:
            raise LinAlgError("failed to converge")
        return eigh(B)

    monkeypatch.setattr(torch.linalg, "eigh", flaky)
    monkeypatch.setenv("MATRL_FN_MODE", "direct")
    if failures == 4:
        with pytest.raises(LinAlgError, match="did not converge"):
            matrl_fn.sqrt(A)
    else:
        assert error(matrl_fn.sqrt(A), expected) <= 1e-5
    ladder = [(torch.float32, False), (torch.float32, True), *[(torch.float64, True)] * 2]
    assert seen == ladder[: failures + 1]


def test_a_nan_among_the_middle_eigenvalues_is_a_failure_too(monkeypatch, torch_kernels):
    A, eigh = truth.sample("sqrt", 70), torch.linalg.eigh
    expected = exact(A, 0.5)

    def flaky(B):
        values, vectors = eigh(B)
        if B.dtype == torch.float32:
            values[1, 40] = vectors[1, :, 40] = torch.nan
        return values, vectors

    monkeypatch.setattr(torch.linalg, "eigh", flaky)
    with matrl_fn.config(mode="direct"):
        assert error(matrl_fn.sqrt(A), expected) <= 1e-5


@both_routes
@pytest.mark.parametrize("rank", [0, 3])
def test_polar_of_rank_deficient(rank, route):
    A = torch.randn(20, rank) @ torch.randn(rank, 6)
    U, H = planned("polar", route, torch.randn(20, 6))(A)
    assert torch.allclose(U.mT @ U, torch.eye(6), atol=1e-5)
    assert torch.allclose(U @ H, A, atol=1e-4)


@pytest.mark.parametrize("flushing", [False, True], ids=["", "flushing denormals"])
@pytest.mark.parametrize("shape", [(1, 3), (64, 3), (2, 40), (1, 260)])
@pytest.mark.parametrize("name", ["sqrt", "inv_sqrt", "root4", "log", "sign"])
@pytest.mark.parametrize(
    ("size", "dtype"),
    [
        (1e308, torch.float64),
        (1e-307, torch.float64),
        (3e38, torch.float32),
        (2e-38, torch.float32),
    ],
)
def test_the_ends_of_the_range(size, dtype, name, shape, flushing):
    count, n = shape
    eye = torch.eye(n, dtype=torch.float64).expand(count, n, n)
    expected = truth.by_eigh(torch.tensor([[size]], dtype=torch.float64), CALLS[name][2])

    def work():
        torch.set_flush_denormal(flushing)
        with matrl_fn.config(mode="direct"):
            return error(plain(name)((size * eye).to(dtype)), expected * eye)

    # Workers that a flushing thread starts keep flushing for good. This thread's end with it.
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(work).result() <= truth.TOL[dtype]


@pytest.mark.parametrize("how", ["plain", "with a gradient", "under vmap", "in a module"])
@pytest.mark.parametrize("lowest", [torch.nan, -1e-3])
def test_a_warning_points_at_the_callers_line(lowest, how):
    A = torch.diag(torch.tensor([1.0, lowest])).expand(2, 2, 2).requires_grad_("gradient" in how)
    module = torch.nn.Module()
    module.forward = matrl_fn.sqrt
    fn = {"under vmap": torch.vmap(matrl_fn.sqrt), "in a module": module}.get(how, matrl_fn.sqrt)
    with matrl_fn.config(mode="direct"), pytest.warns(RuntimeWarning) as warned:
        fn(A)
    assert [each.filename for each in warned] == [__file__]
