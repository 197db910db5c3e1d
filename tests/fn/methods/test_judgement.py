"""Zero, negative or just small? Each input meets both routes, and both kinds of kernel."""

import re
import warnings

import pytest
import torch
from torch.autograd import gradcheck
from torch.linalg import LinAlgError

import matrl_fn
from matrl_fn._eigenvalues import decompose, judgement
from matrl_fn.tune._cli import main
from matrl_schedules.backends import native
from tests import gradients, methods, structures, truth
from tests.truth import CALLS, counting, error, exact, on_route, planned


@pytest.fixture(autouse=True, params=["1", "0"], ids=["native", "torch"])
def kernels(request, monkeypatch):
    monkeypatch.setenv("MATRL_FN_NATIVE", request.param)


@pytest.fixture(params=truth.ROUTES)
def call(request):
    """Calls through a plan made on an easy matrix. Its schedule, if any, is tried first."""

    def through_plan(name, A, **options):
        easy = truth.sample(name, A.shape[-1], dtype=A.dtype, condition=4)
        return planned(name, request.param, easy, **options)(A)

    return through_plan


def diag(*values, dtype=torch.float32):
    return torch.diag(torch.tensor(values, dtype=dtype))


def one_hot(kinds, count=1000):
    return torch.eye(kinds)[torch.arange(count) % kinds].mT.cov()


def pseudo_power(A, power, rank):
    values, vectors = torch.linalg.eigh(A.double())
    return (vectors[:, -rank:] * values[-rank:] ** power) @ vectors[:, -rank:].mT


tolerating = pytest.mark.filterwarnings("ignore:.*negative eigenvalue within")


@tolerating
@pytest.mark.parametrize(
    ("A", "damping"), [(diag(1, -0.02, dtype=torch.bfloat16), 0.01), (diag(1, -5e-6), 3e-6)]
)
def test_an_eigenvalue_that_counts_as_zero_is_zero_before_damping(A, damping, call):
    found = float(call("inv_sqrt", A, damping=damping)[1, 1])
    assert found == pytest.approx(damping**-0.5, rel=1e-2)


def test_pseudo_keeps_a_small_feature_and_drops_the_null_vector(call):
    A = torch.tensor([[1e-10, 0, 0], [0, 0.09, 0.21], [0, 0.21, 0.49]])
    found = call("inv_sqrt", A, pseudo=True).diagonal().tolist()
    assert found == pytest.approx([1e5, 0.2038, 1.1093], rel=1e-3)


@pytest.mark.parametrize("name", ["inv_sqrt", "inv"])
def test_pseudo_finds_the_rank_of_relu_features(name, call):
    x = torch.randn(96, 192).relu()
    expected = pseudo_power(x.double().mT.cov(), CALLS[name][2], 95)
    assert error(call(name, x.mT.cov(), pseudo=True), expected) <= 1e-5


def test_a_constant_feature(call):
    A = torch.tensor([[1, 2, 4, 0, 3, 9, 1], [0.1] * 7]).cov()
    assert torch.allclose(call("inv", A, pseudo=True), diag(1 / float(A[0, 0]), 0))
    with pytest.raises(LinAlgError, match="singular"):
        matrl_fn.inv(A)


@pytest.mark.parametrize("kinds", [3, 5, 7, 10])
def test_a_long_sum_has_more_than_one_rounding(kinds, call):
    expected = pseudo_power(one_hot(kinds), -0.5, kinds - 1)
    with warnings.catch_warnings(action="ignore"):
        assert error(call("inv_sqrt", one_hot(kinds), pseudo=True), expected) <= 1e-4


def test_pseudo_keeps_a_spectrum_that_is_merely_wide(call):
    A = truth.sample("sqrt", 16, condition=1e5)
    assert error(call("inv_sqrt", A, pseudo=True), exact(A, -0.5)) <= 1e-5


def test_a_number_for_pseudo_points_to_rtol():
    with pytest.warns(UserWarning, match="rtol=1e-06") as warned:
        assert torch.equal(matrl_fn.inv(diag(2, 0), pseudo=1e-6), diag(0.5, 0))
    assert warned[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        matrl_fn.inv(diag(2, 0), pseudo=1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_skew_that_a_large_feature_hides(dtype, call):
    with pytest.raises(ValueError, match="not symmetric"):
        call("inv", torch.tensor([[1e4, 0, 0], [0, 2, 2], [0, 0, 2]], dtype=dtype))
    first, second = (torch.block_diag(diag(30), S).to(dtype) for S in truth.sample("sqrt", 5, (2,)))
    with pytest.raises(ValueError, match="not symmetric"):
        call("sqrt", first @ second)


def test_a_pinned_plan_reports_hidden_skew():
    A = torch.tensor([[1.0, 0, 0], [0, 1e-2, 0], [0, 0, 1e-2]]).repeat(2, 1, 1)
    pinned = planned("sqrt", "scheduled", A).pin()
    A[0, 1, 2], A[1, 1, 2] = 1e-4, 1e-3
    assert pinned(A).ok.tolist() == [True, False]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_roots_gradient_drops_the_null_space_whichever_way_it_was_rounded(dtype, call):
    for v in [torch.tensor([0.6, 0.8], dtype=dtype), *truth.unitary(8, 8).to(dtype)]:
        A = torch.outer(v, v).requires_grad_()
        call("sqrt", A).trace().backward()
        assert torch.allclose(A.grad, A / 2, atol=1e-4)


def test_a_small_feature_keeps_its_gradient(call):
    A = diag(1, 1e-8).requires_grad_()
    call("sqrt", A).trace().backward()
    assert A.grad.diagonal().tolist() == pytest.approx([0.5, 5e3])


def test_a_bfloat16_outer_product_held_in_float32(call):
    A = torch.tensor([[1, 1.0625], [1.0625, 1.125]])
    with pytest.warns(RuntimeWarning, match="clamp=True") as warned:
        X = call("inv_root4", A, damping=1e-8)
    assert len(warned) == 1
    assert X.flatten().tolist() == pytest.approx([53.33, -49.50, -49.50, 47.50], abs=0.01)
    with warnings.catch_warnings(action="error"):
        assert torch.equal(call("inv_root4", A, damping=1e-8, clamp=True), X)


def test_a_search_adds_no_warnings_of_its_own(schedules_win):
    with pytest.warns(RuntimeWarning) as warned, counting() as grown:
        matrl_fn.sqrt(diag(1, -1e-3))
    assert len(warned) == grown["tuned"] == 1


@tolerating
def test_statistics_formed_in_bfloat16(call):
    x = torch.randn(32, 64)
    with torch.autocast("cpu", torch.bfloat16):
        A = x.mT @ x / 32 + 1e-5 * torch.eye(64)
    assert error(call("sqrt", A), exact(A, 0.5)) <= 2e-3
    assert call("inv_sqrt", A, damping=1e-5).isfinite().all()
    average = torch.zeros(64, 64, dtype=torch.bfloat16)
    for _ in range(2000):
        g = (torch.randn(1, 32) @ x).bfloat16()
        average = average.lerp(g.mT @ g, 0.01)
    for A in (average, average.float()):
        X = call("inv_sqrt", A, damping=1.0, clamp=True)
        assert error(X, exact(A, -0.5, 1.0)) <= max(truth.TOL[A.dtype], 1e-4)


@tolerating
@pytest.mark.parametrize("kind", ["one-hot", "one pass", "mean removed"])
def test_roots_of_long_sums(kind, call):
    x = torch.randn(300_000 if kind == "mean removed" else 6, 8)
    if kind == "one pass":
        x += 30
        A = x.mT @ x / len(x) - torch.outer(x.mean(0), x.mean(0))
    else:
        A = one_hot(3) if kind == "one-hot" else (x - x.mean(1, keepdim=True)).mT.cov()
    assert error(call("sqrt", A), exact(A, 0.5)) <= 1e-3


@pytest.mark.parametrize(
    "A", [torch.tensor([[-1.154e-4]]), diag(1, -0.5)[None] * torch.arange(1, 4).view(3, 1, 1)]
)
def test_the_damping_that_an_error_advises_works(A, call):
    with pytest.raises(LinAlgError, match=r"negative eigenvalue.*clamp=True") as raised:
        call("inv_sqrt", A)
    damping = float(re.search(r"damping above (\S+)\.$", str(raised.value))[1])
    expected = (A.double().diagonal(0, -2, -1) + damping).rsqrt().diag_embed()
    assert error(call("inv_sqrt", A, damping=damping), expected) <= 1e-5


def test_damping_that_lifts_a_negative_eigenvalue_stays_exact(call):
    with warnings.catch_warnings(action="error"):
        assert call("inv_sqrt", diag(1, -0.005), damping=0.015)[1, 1] == pytest.approx(10, rel=1e-4)
        assert call("sqrt", diag(3, -1), damping=1.0).diagonal().tolist() == pytest.approx([2, 0])


def test_damping_that_cancels_an_eigenvalue_is_singular(call):
    with pytest.raises(LinAlgError, match="negative"):
        call("inv_sqrt", diag(3, -1), damping=1.0)
    with pytest.raises(LinAlgError, match=r"singular.*another damping"):
        call("inv", diag(3, -1), damping=1.0)
    assert torch.equal(call("inv", diag(3, -1), damping=1.0, pseudo=True), diag(0.25, 0))


@pytest.mark.parametrize("lowest", [-3.0, -0.05, -1e-3])
@pytest.mark.parametrize("name", ["sqrt", "inv_sqrt", "inv_root4"])
def test_clamp_is_torchs_clamp_then_damping(name, lowest, call):
    values = truth.spread(12, 4, (3,))
    values[1, 5] = lowest
    A = truth.with_spectrum(values)
    with warnings.catch_warnings(action="error"):
        assert error(call(name, A, damping=1.0, clamp=True), exact(A, CALLS[name][2], 1.0)) <= 1e-5


@pytest.mark.parametrize("rtol", [1e-3, 0.02])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_rtol_is_pinvs(dtype, rtol, call):
    values = truth.spread(12, 4, (3,)) * (-1) ** torch.arange(12)
    values[1, 5:] *= 1e-4
    A = truth.with_spectrum(values, dtype)
    expected = torch.linalg.pinv(A.to(truth.wide(dtype)), rtol=rtol, hermitian=True)
    assert error(call("inv", A, rtol=rtol), expected) <= truth.TOL[dtype]
    W = call("inv_sqrt", A @ A, rtol=rtol**2)
    assert error(W @ W, expected @ expected) <= 10 * truth.TOL[dtype]


@pytest.mark.parametrize(
    "options", [{"rtol": 0.01}, {"pseudo": True}, {"clamp": True, "damping": 0.1}]
)
def test_a_schedule_serves_where_the_options_change_nothing(options, tmp_path):
    A = truth.sample("sqrt")
    planned("inv_sqrt", "scheduled", A, **options).save(tmp_path / "plan.json")
    plan = matrl_fn.Plan.load(tmp_path / "plan.json")
    assert all(name in str(plan) for name in options)
    with on_route("scheduled"):
        assert error(plan(A), exact(A, -0.5, options.get("damping", 0))) <= 1e-5
    assert plan.pin()(A).ok.all()


def test_a_pinned_plan_reports_what_its_options_would_change():
    A = truth.sample("sqrt", condition=2)
    hard = truth.with_spectrum(torch.linspace(-0.05, 1, 12).repeat(3, 1))
    assert (
        not planned("sqrt", "scheduled", A, damping=1.0, clamp=True)
        .pin()(A + 0.1 * hard - 0.6 * torch.eye(12))
        .ok.any()
    )
    pinned = planned("inv_sqrt", "scheduled", A, rtol=0.01).pin()
    strict = matrl_fn.Plan(
        planned("inv_sqrt", "scheduled", A)._text.replace('"rtol": null', '"rtol": 0.6')
    ).pin()
    assert pinned(A).ok.all() and not strict(A).ok.any()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("sqrt", {"clamp": True}),
        ("inv_sqrt", {"clamp": True, "damping": 0.2}),
        ("inv_root4", {"clamp": True, "rtol": 0.2}),
        ("inv", {"rtol": 0.3}),
    ],
)
def test_gradients_of_clamp_and_rtol(name, options):
    A = truth.with_spectrum([[-0.5, -0.2, 0.1, 0.8, 1.0], [0.6, 0.7, 0.8, 0.9, 1.0]], torch.float64)
    with matrl_fn.config(mode="direct"):
        fn = lambda B: truth.plain(name)(B, **options)  # noqa: E731
        assert gradcheck(fn, A.requires_grad_(), check_forward_ad=True, check_batched_grad=True)


@pytest.mark.parametrize(
    ("fn", "options", "words"),
    [
        ("inv", {"clamp": True}, "clamp goes with sqrt"),
        ("sqrt", {"rtol": 0.1}, "rtol goes with inv_sqrt"),
        ("inv", {"rtol": 1.0}, "below 1"),
    ],
)
def test_options_that_do_not_fit(fn, options, words):
    with pytest.raises(ValueError, match=words):
        matrl_fn.plan(fn, torch.eye(2), **options)


def test_the_command_takes_the_options(tmp_path):
    torch.save(diag(1, 1e-3, -0.5), tmp_path / "a.pt")
    given = ["--fn", "inv_sqrt", "--samples", str(tmp_path / "a.pt")]
    assert main(given) == main([*given, "--clamp"]) == 1
    assert main([*given, "--clamp", "--rtol", "0.01"]) == main([*given, "--clamp", "--pseudo"]) == 0


@pytest.mark.parametrize("kind", ["rank-deficient", "independent", "dead", "extreme"])
@pytest.mark.parametrize("batch", [1, 20])
def test_a_damped_input_takes_one_decomposition(kind, batch, monkeypatch):
    G = torch.randn(batch, 128, 32 if kind == "rank-deficient" else 512)
    G[:, 5] *= {"rank-deficient": 1e-2, "extreme": 1e-8}.get(kind, 1e-5)
    if kind == "dead":
        G[:, 9] = 0
    A, made = G @ G.mT, []
    for name in ("natively", "on_torch", "svd"):
        original = getattr(decompose, name)
        monkeypatch.setattr(decompose, name, lambda *a, f=original: made.append(1) or f(*a))
    with matrl_fn.config(mode="direct"), methods.watching() as (runs, _):
        W = matrl_fn.inv_sqrt(A, damping=1e-8 if kind == "rank-deficient" else 1e-24).double()
    made += [run for run in runs if run.method.variant == "fused" and any(run.answered)]
    assert len(made) == 1 and W.isfinite().all()
    if kind in ("independent", "extreme"):
        assert torch.allclose(W @ A.double() @ W, torch.eye(128).double(), atol=1e-3)


@pytest.mark.parametrize("batch", [1, 20])
@pytest.mark.parametrize("options", [{}, {"damping": 1e-30}])
def test_float64_features_twenty_decades_apart(options, batch, call):
    units = torch.logspace(-5, 5, 40).double()[torch.randperm(40)]
    A = truth.sample("sqrt", 40, (batch,), torch.float64) * torch.outer(units, units)
    W = call("inv_sqrt", A, **options)
    assert torch.allclose(W @ A @ W, torch.eye(40).double(), atol=1e-4)


def test_triangles_that_differ_by_rounding_are_read_as_eigh_reads_them():
    G = torch.randn(300, 290)
    A = G @ G.mT
    A += A.triu(1) * (torch.randint(3, (300, 300)) - 1) * 2.0**-23
    with matrl_fn.config(mode="direct"):
        X = matrl_fn.inv_root(A, 4, damping=1e-12)
        assert torch.equal(X, matrl_fn.inv_root(A, 4, damping=1e-12, UPLO="L"))


@pytest.mark.parametrize("kind", ["dead", "duplicated"])
def test_a_fourth_root_keeps_an_exact_zero(kind):
    x = torch.randint(-9, 9, (50, 20, 6)).float()
    x[..., 2] = 0 if kind == "dead" else x[..., 0]
    A = x.mT @ x
    values, V = torch.linalg.eigh(A.double())
    expected = (V[..., 1:] * values[:, None, 1:] ** 0.25) @ V[..., 1:].mT
    with matrl_fn.config(mode="direct"):
        X = matrl_fn.root(A, 4)
    # Torch's float32 eigh cannot tell such a zero from 1e-7.
    assert error(X, expected) <= (1e-5 if native.serves(A) else 0.05)


def test_a_fourth_root_keeps_a_tiny_eigenvalue_that_is_real():
    with matrl_fn.config(mode="direct"):
        X = matrl_fn.root(torch.diag(torch.tensor([1.0, 1e-16, 0.0])), 4)
    assert X.diagonal().tolist() == pytest.approx([1, 1e-4, 0], rel=1e-5)


def test_with_clamp_a_schedule_leaves_even_a_rounding_level_negative_to_the_direct_route():
    A = truth.with_spectrum([[2e-7, 0.5, 0.7, 1]] * 8)
    plan = truth.planned("inv_root3", "scheduled", A, damping=1e-4, clamp=True)
    A[3] = torch.diag(torch.tensor([-5e-8, 0.5, 0.7, 1]))
    with truth.counting() as grown:
        assert truth.error(plan(A), truth.exact(A, -1 / 3, 1e-4)) <= 1e-5
    assert grown["scheduled"] == grown["fallbacks"] == 1


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_zero_diagonal_makes_no_eigenvalue_zero(dtype, call):
    A = torch.tensor([[0, 1], [1, 0]], dtype=dtype)
    assert torch.allclose(call("inv_sqrt", A, clamp=True, pseudo=True), torch.full_like(A, 0.5))
    assert torch.allclose(call("inv_sqrt", A, lift=True, pseudo=True), torch.full_like(A, 8**-0.5))


@pytest.mark.parametrize("option", ["clamp", "lift"])
def test_a_roots_gradient_on_a_graph(option):
    A = structures.path(6).requires_grad_()
    assert gradcheck(lambda B: matrl_fn.sqrt((B + B.mT) / 2, **{option: True}), A)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("n", "rank"), [(3, 1), (8, 3), (40, 10)])
def test_lift_takes_no_rounding_for_an_eigenvalue_that_pseudo_must_keep(n, rank, dtype, call):
    X = torch.randn(30, n, rank).double() * torch.logspace(0, -3, n).double()[:, None]
    X = torch.linalg.qr(X).Q * truth.spread(rank)
    X[0, :, 0] = X.new_tensor([1, 0.3, 0.001]) if rank == 1 else X[0, :, 0]
    A, left_out = X @ X.mT, torch.arange(n) < n - rank
    expected = exact(A, -0.5, left_out=left_out)
    # Only the last member needs lifting, and that leaves it the same zeros.
    A[-1] -= 0.25 * torch.eye(n)
    W = call("inv_sqrt", A.to(dtype), pseudo=True, lift=True)
    assert error(W, expected) <= 10 * truth.TOL[dtype]


def test_a_roots_gradient_leaves_out_the_zeros_of_graded_float64_features():
    X = torch.randn(400, 5, 3).double() * 10 ** (-4 * torch.rand(400, 5, 1) ** 2)
    X = X[torch.linalg.cond(X) < 1e4]
    zeros = (torch.arange(5) < 2).expand(len(X), 5)
    with matrl_fn.config(mode="direct"):
        assert gradients.excess(gradients.Case("sqrt", X @ X.mT, {}, zeros)) <= 1


@pytest.mark.parametrize("options", [{"pseudo": True}, {"rtol": 0.1}])
@pytest.mark.parametrize("exponent", [1, 2])
def test_a_whole_power_is_constant_near_what_it_leaves_out(exponent, options):
    A = diag(1, 0).requires_grad_()
    trace = matrl_fn.power(A, exponent, **options).trace()
    (first,) = torch.autograd.grad(trace, A, create_graph=True)
    (second,) = torch.autograd.grad(first.trace(), A)
    assert torch.equal(first, diag(exponent, 0))
    assert torch.allclose(second, diag(exponent * (exponent - 1), 0))


@pytest.mark.parametrize("n", [256, 257])
@pytest.mark.parametrize("damping", [1e-2, 1e-4])
@pytest.mark.parametrize("with_gradient", [False, True])
def test_a_dependent_feature_does_not_undo_the_grading(n, damping, with_gradient):
    X = torch.randn(3 * n, n)
    X -= X.mean(1, keepdim=True)
    X[:, n // 2] *= 1000
    A = (X.mT @ X / len(X)).requires_grad_(with_gradient)
    with matrl_fn.config(mode="direct"):
        W = matrl_fn.inv_sqrt(A, damping=damping, UPLO="L")
    lower = A.detach().tril()
    assert error(W, exact(lower + lower.tril(-1).mT, -0.5, damping)) <= 1e-5


def test_the_documented_floor_under_a_tiny_damping():
    floor = 4 * torch.finfo(torch.float32).tiny
    for damping in (1e-37, 1e-38, 1e-60):
        W = matrl_fn.inv_sqrt(diag(1, 0), damping=damping)
        assert W[1, 1] == pytest.approx(max(damping, floor) ** -0.5)


@pytest.mark.parametrize("options", [{"pseudo": True}, {}], ids=["result", "gradient"])
def test_only_a_singular_member_is_searched_for_zeros(options, monkeypatch):
    A, searched, zeros = truth.sample("sqrt", 3, (50,)), [], judgement.zeros
    A[7] = diag(4, 1, 0)
    monkeypatch.setattr(
        judgement, "zeros", lambda eigen, *a: searched.append(len(eigen.rows)) or zeros(eigen, *a)
    )
    with matrl_fn.config(mode="direct"):
        X = matrl_fn.power(A.requires_grad_(), 0.5, **options)
    assert set(searched) == {1} and error(X, exact(A, 0.5)) <= 1e-5


def test_lapack_gets_dead_features_last(monkeypatch):
    A, seen, eigh = torch.zeros(300, 300), [], torch.linalg.eigh
    live = torch.randperm(300)[:20]
    A[live[:, None], live] = truth.sample("sqrt", 20, ())
    expected = exact(A, -0.5, 0.1)
    monkeypatch.setattr(torch.linalg, "eigh", lambda B: seen.append(B) or eigh(B))
    with matrl_fn.config(mode="direct"):
        W = matrl_fn.inv_sqrt(A.requires_grad_(), damping=0.1)
    assert len(seen) == 1 and not seen[0][0, 20:].any() and error(W, expected) <= 1e-5


@pytest.mark.parametrize(
    ("name", "options"),
    [("sign", {}), ("inv", {"pseudo": True}), ("inv_sqrt", {"pseudo": True, "clamp": True})],
)
def test_units_that_differ_off_the_diagonal(name, options):
    """A faint Laplacian beside a graph with dead features: the diagonal alone looks even."""
    for _ in range(40):
        faint = 1e-6 * torch.tensor([[1.0, -1.0], [-1.0, 1.0]]).double()
        A = torch.block_diag(faint, torch.zeros(2, 2), structures.zero_diagonal(20))
        order = torch.randperm(24)
        A = A[order][:, order]
        is_zero = torch.linalg.eigvalsh(A).abs() < 1e-12
        left_out = is_zero | (torch.linalg.eigvalsh(A) < 0) if "clamp" in options else is_zero
        with matrl_fn.config(mode="direct"):
            X = truth.plain(name)(A, **options)
        assert error(X, exact(A, CALLS[name][2], left_out=left_out)) <= 1e-7
