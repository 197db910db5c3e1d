"""The default call on an accelerator, for input that only a stable schedule serves."""

import json
import pickle

import pytest
import torch
from torch.linalg import LinAlgError

import matrl_fn
from matrl_fn._cache import cache
from matrl_fn._eigenvalues import decompose
from matrl_schedules.backends import constants
from matrl_schedules.checks import allowance
from matrl_schedules.stable import StableSchedule
from matrl_schedules.storage import format
from tests import clock as clocks
from tests import gradients, promise, truth
from tests.accelerator import common
from tests.accelerator.common import DEVICE, at_most_launches, at_most_waits, pretending, there
from tests.truth import counting, on_route

if not common.IS_REAL:
    from tests.accelerator import pretend

ROOTS = [name for name in promise.STABLE if name not in ("sign", "polar")]
every_kind = pytest.mark.parametrize("kind", common.KINDS, indirect=True)


@pytest.fixture(autouse=True)
def kind(request, monkeypatch, schedules_win):
    return common.be(getattr(request, "param", common.KINDS[0]), monkeypatch)


def called(name, A, **options):
    if name == "polar":
        return matrl_fn.Polar(*(X.cpu() for X in matrl_fn.polar(there(A), **options)))
    return truth.plain(name)(there(A), **options).cpu()


def assert_kept(name, A, **options):
    """The promise holds, and a schedule answered."""
    with on_route("scheduled"):
        X = called(name, A, **options)
    assert promise.excess(name, A, X, options.get("damping", 0.0), "lift" in options) <= 1


def of_rank(n, rank, batch=(), dtype=torch.float32):
    return truth.with_spectrum(truth.spread(n, 100.0, batch) * (torch.arange(n) < rank), dtype)


def stored():
    owner = cache.current().store
    return [format.load_entry(path.read_bytes()) for path in owner.files()]


@pytest.mark.parametrize(
    ("n", "batch", "dtype"), [(20, 3, torch.complex64), (90, 1, torch.float32)]
)
@pytest.mark.parametrize("how", promise.HARD)
@pytest.mark.parametrize("name", promise.STABLE)
def test_the_first_call_is_scheduled_at_any_condition(name, how, n, batch, dtype):
    A, options = promise.draw_hard(name, how, n, batch, dtype)
    assert_kept(name, A, **options)


@every_kind
@pytest.mark.parametrize("name", ["sqrt", "inv_root4", "sign"])
def test_each_kind_of_device(name, kind):
    A, options = promise.draw_hard(name, "below rounding", 80, 2, torch.complex64, scale=1e-20)
    assert_kept(name, A, **options)


@pytest.mark.parametrize("name", ["inv_sqrt", "root4", "sign"])
def test_float64_beyond_its_tolerance(name):
    assert_kept(name, truth.sample(name, 70, (), torch.float64, condition=1e10))


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("n", [40, 300])
@pytest.mark.parametrize("fn", ["sqrt", "inv_sqrt", "sqrt_and_inv_sqrt", "root", "inv_root"])
def test_a_warm_root_launches_few_operations_and_waits_twice(fn, n, dtype):
    A = of_rank(n, n // 2, (2,), dtype)
    A = there(A + A.triu(1) * 2.0**-23)  # as a product leaves it
    options = {"damping": 1e-12, "lift": True} | ({"p": 4} if fn.endswith("root") else {})
    getattr(matrl_fn, fn)(A, **options)
    with on_route("scheduled"), at_most_waits(2), at_most_launches(50):
        getattr(matrl_fn, fn)(A, **options)


@pytest.mark.parametrize("shape", [(100, 100), (200, 100), (100, 200)])
def test_so_do_sign_and_polar(shape):
    A = truth.sample("sign", 100, (), condition=1e4)
    fn, A = (matrl_fn.sign, A) if shape[0] == shape[1] else (matrl_fn.polar, torch.randn(shape))
    A = there(A)
    fn(A)
    with on_route("scheduled"), at_most_waits(2), at_most_launches(50):
        fn(A)


@pytest.mark.parametrize(
    ("condition", "opening", "words"),
    [(10, "none", "coupled step"), (1e4, "cholesky", "Cholesky"), (1e12, "raised", "raised")],
)
def test_the_opening_is_searched_for_stored_and_explained(condition, opening, words):
    A = there(truth.sample("sqrt", 80, (), condition=condition))
    matrl_fn.sqrt(A)
    truth.forget()
    (entry,) = stored()
    assert entry.schedule.opening == opening
    found = matrl_fn.explain("sqrt", A)
    assert found.route == "schedule" and words in repr(found) and "roundings" in repr(found)


@pretending
@pytest.mark.parametrize(("cost", "precision"), [(1.0, "double"), (40.0, "native")])
def test_float64_is_used_from_the_first_search_where_it_is_fast(cost, precision, monkeypatch):
    monkeypatch.setitem(clocks.KERNELS, "double", cost)
    # So dear a factor is worth avoiding, which only double precision can at this condition.
    monkeypatch.setitem(clocks.KERNELS, "cholesky", 100)
    assert_kept("inv_sqrt", truth.sample("sqrt", 80, (), condition=1.5e3))
    assert [entry.schedule.precision for entry in stored()] == [precision]


@pretending
@pytest.mark.parametrize(("cost", "route"), [(1.0, "schedule"), (40.0, "direct")])
def test_so_it_is_for_the_inverse(cost, route, monkeypatch):
    monkeypatch.setitem(clocks.KERNELS, "double", cost)
    A = there(truth.sample("inv", 80, (), condition=1e4))
    matrl_fn.inv(A)
    assert matrl_fn.explain("inv", A).route == route


@pretending
def test_launches_are_priced(clock, monkeypatch):
    clock.direct, A = 0.05, there(truth.sample("sqrt", 80, ()))
    for each, route in [(0.002, "schedule"), (400.0, "direct")]:
        monkeypatch.setitem(clocks.KERNELS, "operation", each)
        with matrl_fn.config(cache_dir=cache.current().store.folder / route):
            matrl_fn.sqrt(A)
            assert matrl_fn.explain("sqrt", A).route == route


@pretending
@pytest.mark.parametrize("n", [70, 260])
@pytest.mark.parametrize("condition", [10, 1e5])
@pytest.mark.parametrize("name", promise.STABLE)
def test_the_cost_model_counts_the_products_that_run(name, condition, n):
    A = truth.sample(name, n, (), condition=condition)
    called(name, A)
    schedule = stored()[0].schedule
    pretend.state.products.clear()
    called(name, A)
    counts = schedule.counts(n, with_root=schedule.function.powers[0] > 0)
    stages = bool(schedule.polar) * 2 + bool(schedule.coupled) * (1 + (schedule.coupled_order == 2))
    # The rest are thin: the fingerprint's or those that test each stage, and the check's sums.
    narrow, sums = (2, 3) if schedule.function.odd else (2 * stages, 3)
    assert pretend.state.products.count(torch.float32) == counts.total() - counts["divide"] + narrow
    wide = len(allowance.probe_rows(schedule.function, n))
    assert pretend.state.products.count(torch.float64) == wide + sums


def test_a_statistic_keeps_its_schedule_while_it_fills_up():
    statistic, scales = torch.zeros(96, 96), torch.logspace(-2, 0, 96)
    mixing = truth.unitary(96, 96).float()
    with counting() as grown:
        for _ in range(30):
            G = mixing @ (scales[:, None] * torch.randn(96, 8))
            statistic = 0.95 * statistic + G @ G.T
            assert_kept("inv_root4", statistic, damping=1e-12, lift=True)
    assert grown["tuned"] == 1


def tuned(name, n=80, **options):
    """The function, once it has a schedule that reaches down to rounding, whatever the input."""
    A = there(of_rank(n, n // 2, (3,)))
    plan = matrl_fn.plan(*truth.named(name)[:1], A, damping=1e-12, **truth.named(name)[1])
    data = json.loads(plan._text)
    assert data["plan"]["entry"]["schedule"]["opening"] == "raised"
    data["plan"] |= {"damping": 0.0} | options
    return matrl_fn.Plan(json.dumps(data))


@pytest.mark.parametrize("name", ["inv_sqrt", "inv_root4"])
@pytest.mark.parametrize("least", [0.0, 2e-7, "constant feature"])
def test_a_singular_member_to_an_undamped_inverse_raises(name, least):
    values = truth.spread(80, 3.0, (3,))
    values[1, -1] = 1.0 if least == "constant feature" else least
    A = truth.with_spectrum(values)
    if least == "constant feature":
        A[1, 0], A[1, :, 0], A[1, 0, 0] = 0.0, 0.0, 1e-16
    with pytest.raises(LinAlgError, match="member 1 is singular"):
        tuned(name)(there(A))


@pytest.mark.parametrize("name", ["sqrt", "inv_root4"])
def test_a_clearly_negative_member_raises(name):
    values = truth.spread(80, 10.0, (3,))
    values[2, -1] = -0.05
    with pytest.raises(LinAlgError, match="member 2 has a negative eigenvalue"):
        tuned(name, damping=1e-9)(there(truth.with_spectrum(values)))


@pytest.mark.parametrize("option", ["clamp", "lift", "neither"])
def test_a_negative_eigenvalue_that_damping_hides_is_not_taken_as_it_stands(option):
    values = truth.spread(80, 1e4, (2,))
    values[1, -1] = -5e-6 if option == "neither" else -1e-5
    A, options = truth.with_spectrum(values), {option: True} if option != "neither" else {}
    with counting() as grown:
        X = tuned("inv_sqrt", damping=2e-5, **options)(there(A))
    assert (grown["scheduled"], grown["fallbacks"]) == (1, 1)
    assert promise.excess("inv_sqrt", A, X.cpu(), 2e-5, option == "lift") <= 1


@pytest.mark.parametrize("name", ["sqrt", "root4"])
@pytest.mark.parametrize(("zeros", "route"), [(40, "scheduled"), (0, "direct")])
def test_the_first_call_excuses_a_low_eigenvalue_only_among_many_zeros(name, zeros, route):
    values = truth.spread(200, 2.0) * (torch.arange(200) >= zeros)
    # A raise of one rounding of the norm lifts it, but it lies below eigh's own rounding.
    values[0] = -0.4 * torch.finfo(torch.float32).eps * values.norm()
    A = truth.with_spectrum(values)
    with on_route(route):
        X = called(name, A)
    assert promise.excess(name, A, X) <= 1


@pytest.mark.parametrize("options", [{"pseudo": True}, {"rtol": 1e-4}])
def test_a_null_space_that_is_to_be_left_out_is(options):
    A = of_rank(80, 40)
    values, V = torch.linalg.eigh(A.double())
    expected = (V * torch.where(values > 1e-4, values.abs().rsqrt(), 0.0)) @ V.T
    assert common.error(tuned("inv_sqrt", **options)(there(A)), expected) <= 1e-4


def test_the_sign_of_a_zero_eigenvalue_is_zero():
    values = truth.spread(80, 1e3) * (-1) ** torch.arange(80)
    plan = matrl_fn.plan("sign", there(truth.with_spectrum(values)))
    values[-1] = 0
    S = plan(there(truth.with_spectrum(values))).cpu()
    assert abs(float(S.square().sum()) - 79) < 1e-2


@pytest.mark.parametrize("decades", [1, 3])
def test_graded_features_keep_their_digits(decades):
    A = (torch.randn(400, 80) * torch.logspace(-decades, decades, 80)).T.cov()
    W = matrl_fn.inv_sqrt(there(A)).cpu().double()
    assert (W @ A.double() @ W - torch.eye(80)).abs().max() < 1e-4


def test_features_that_a_raise_would_flatten_go_direct():
    scales = torch.logspace(0, -5, 80) * (torch.arange(80) < 70)
    A = (torch.randn(400, 80) * scales).T.cov()
    plan = tuned("sqrt")
    with counting() as grown:
        plan(there(A))
    assert (grown["direct"], grown["fallbacks"]) == (1, 1)


def test_nan_spoils_one_member():
    A, plan = of_rank(80, 40, (3,)), tuned("sqrt")
    A[1, 3, 3] = torch.nan
    with pytest.warns(RuntimeWarning, match="NaN"), on_route("scheduled"):
        X = plan(there(A)).cpu()
    assert X[1].isnan().all() and promise.excess("sqrt", A[::2], X[::2]) <= 1


@pytest.mark.parametrize("name", ["inv_sqrt", "inv_root4"])
def test_a_damping_near_rounding_is_not_lost_in_the_raise(name):
    A = truth.with_spectrum(truth.spread(280, 1.5) * (torch.arange(280) < 200))
    for damping in (6e-8, 1e-7, 2e-7):
        assert_kept(name, A, damping=damping, lift=True)


@pytest.mark.parametrize(("n", "rank", "batch"), [(24, 7, 30), (280, 200, 1)])
def test_an_inverse_root_times_a_flat_spectrum_is_as_accurate_as_torchs(n, rank, batch):
    A = truth.with_spectrum(truth.spread(n, 2.0, (batch,)) * (torch.arange(n) < rank))
    with on_route("scheduled"):
        X = called("inv_sqrt", A, damping=2e-7, lift=True)
    wanted = truth.exact(A, -0.5, 2e-7, lift=True) @ A.double()
    ours, theirs = (Y.double() @ A.double() for Y in (X, truth.by_eigh(A, -0.5, 2e-7, lift=True)))
    assert truth.error(ours, wanted) <= 1.5 * truth.error(theirs, wanted)


@pytest.mark.parametrize("damping", [1e-12, 1e-300])
def test_a_tiny_damping_still_gives_a_finite_half(damping):
    A = torch.diag(torch.tensor([1.0, 0.5, 0.0] * 8)).half()
    assert matrl_fn.inv_sqrt(there(A), damping=damping).cpu().isfinite().all()


def test_each_member_has_its_own_damping():
    A, dampings = of_rank(80, 40, (3,)), torch.tensor([1e-12, 1e-5, 0.1])
    with on_route("scheduled"):
        X = matrl_fn.inv_sqrt(there(A), damping=there(dampings)).cpu()
    assert all(
        promise.excess("inv_sqrt", *each) <= 1 for each in zip(A, X, dampings.tolist(), strict=True)
    )


GRADIENTS = [("ill-conditioned", name, torch.float32) for name in (*ROOTS, "sign", "U")]
GRADIENTS += [("ill-conditioned", name, torch.complex128) for name in ("inv_root3", "sign", "U")]
GRADIENTS += [("low rank", name, torch.complex64) for name in ("sqrt", "root3", "root4")]
GRADIENTS += [("low rank", "sqrt", torch.float64), ("full rank", "H", torch.complex64)]
GRADIENTS += [("low rank, damped", name, torch.float32) for name in ("sqrt", "inv_root4")]


@pytest.mark.parametrize(("how", "name", "dtype"), GRADIENTS)
def test_the_backward_pass_needs_no_decomposition_and_waits_twice(how, name, dtype, monkeypatch):
    case = gradients.draw(how, name, 70, 2, dtype)._replace(device=DEVICE)
    A = there(case.A.requires_grad_())
    with on_route("scheduled"):
        X = case(A)
    monkeypatch.setattr(decompose, "_persist", lambda *_: pytest.fail("it decomposed"))
    upstream = torch.ones_like(X)
    with at_most_waits(2):
        torch.autograd.grad(X, A, upstream)
    case = case._replace(A=case.A.detach())
    assert gradients.excess(case) <= 1 and gradients.excess(case, forward=True) <= 1


@pytest.mark.parametrize("shape", [(70, 70), (90, 70), (70, 90)])
def test_so_does_that_of_polars_positive_factor(shape, monkeypatch):
    left, right = (truth.unitary(side, 70, dtype=torch.complex64) for side in shape)
    A = ((left * truth.spread(70, 1e4)) @ right.mH).to(torch.complex64)
    case = gradients.Case("H", A[None], {}, device=DEVICE)
    case(there(case.A).requires_grad_())
    monkeypatch.setattr(decompose, "svd", lambda *_: pytest.fail("it decomposed"))
    assert gradients.excess(case) <= 1 and gradients.excess(case, forward=True) <= 1


@pytest.mark.parametrize("setting", ["lookup", "deterministic"])
@pytest.mark.parametrize("name", promise.STABLE)
def test_built_in_schedules_serve_any_spectrum(name, setting, request):
    if setting == "deterministic":
        torch.use_deterministic_algorithms(True)
        request.addfinalizer(lambda: torch.use_deterministic_algorithms(False))
    with matrl_fn.config(mode="lookup"), counting() as grown:
        assert_kept(name, truth.sample(name, 340, (), condition=1e4))
        if name in ROOTS:
            assert_kept(name, of_rank(340, 100), damping=1e-12)
    assert not grown["tuned"]


def test_a_plan_uses_the_allowance_only_where_it_would_have_refused():
    easy, hard = there(truth.sample("sqrt", 80, condition=1e4)), there(of_rank(80, 40, (3,)))
    for A, is_stable in [(easy, False), (hard, True)]:
        best = matrl_fn.plan("sqrt", A, schedule="best")
        assert isinstance(best._stored.entry.schedule, StableSchedule) == is_stable
        assert isinstance(matrl_fn.plan("sqrt", A).pin()._route, StableSchedule) == is_stable


@pytest.mark.parametrize("name", ["inv_root4", "polar"])
def test_a_pinned_stable_schedule_never_waits(name):
    A, options = promise.draw_hard(name, "below rounding", 80, 2, torch.float32)
    A, (fn, own) = A if name != "polar" else of_rank(80, 40, (2,)), truth.named(name)
    pinned = pickle.loads(pickle.dumps(matrl_fn.plan(fn, there(A), **own, **options).pin()))
    B = there(A)
    pinned(B)
    constants._shared.cache_clear()
    with at_most_waits(0):
        X, ok = pinned(B)
    X = matrl_fn.Polar(X.U.cpu(), None) if name == "polar" else X.cpu()
    assert ok.cpu().all() and "polar step" in repr(pinned)
    assert promise.excess(name, A, X, options.get("damping", 0.0), "lift" in options) <= 1


def test_what_an_earlier_release_could_not_serve_is_searched_for_anew():
    A = there(of_rank(80, 40))
    matrl_fn.sqrt(A)
    (path,), (entry,) = cache.current().store.files(), stored()
    data = json.loads(format.dump_entry(entry.direct_because("unservable")))
    for version, route in [(4, "direct"), (3, "scheduled")]:
        path.write_text(json.dumps(data | {"format": version}))
        truth.forget()
        with on_route(route):
            matrl_fn.sqrt(A)


@pytest.mark.parametrize("option", ["clamp", "lift"])
def test_a_negative_eigenvalue_that_eigh_would_resolve_is_moved_as_asked(option):
    """In a flat spectrum, a rounding of the Frobenius norm is many of the largest eigenvalue."""
    values = truth.spread(200, 2.0, (3,))
    values[:, -1] = torch.tensor([1e-3, -4, -7]) * torch.tensor([1, *[torch.finfo().eps] * 2])
    A, options = truth.with_spectrum(values), {"damping": 1e-4, option: True}
    with counting() as grown:
        X = tuned("inv_sqrt", **options)(there(A))
    assert (
        grown["scheduled"] and promise.excess("inv_sqrt", A, X.cpu(), 1e-4, option == "lift") <= 1
    )


@pytest.mark.parametrize("name", ["sqrt", "root3"])
def test_a_root_of_a_lone_negative_eigenvalue_within_the_raise_is_zero(name):
    values = truth.spread(200, 2.0, (3,))
    values[0, 100:] = 0
    values[1:, -1] = torch.tensor([-4, -7]) * torch.finfo().eps
    A = truth.with_spectrum(values)
    with counting() as grown:
        X = tuned(name)(there(A))
    assert grown["scheduled"] and promise.excess(name, A, X.cpu()) <= 1
