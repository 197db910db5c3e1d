"""What a real GPU does that a CPU does not: loops, start-up, tensor cores, threads and graphs."""

import _thread
import contextlib
import queue
import warnings

import pytest
import torch
from torch.torch_version import TorchVersion
from torch.utils.checkpoint import checkpoint

import matrl_fn
from matrl_fn._cache import cache
from matrl_fn.optim import Muon
from matrl_schedules.precision import times
from matrl_tuner.costs import prices
from tests import clock as clocks
from tests import promise, truth
from tests.accelerator import common
from tests.accelerator.common import DEVICE, at_most_waits, error, pretending, there
from tests.truth import counting, exact, on_route

if not common.IS_REAL:
    from tests.accelerator import pretend


@pytest.fixture(autouse=True)
def kind(monkeypatch):
    return common.be(common.KINDS[0], monkeypatch)


@pytest.fixture
def timed():
    """The tuner reads the pretend device's own time."""
    with clocks.using(pretend.Clock()):
        yield pretend.state


def seconds(work):
    before = pretend.state.seconds
    work()
    return pretend.state.seconds - before


@pretending
@pytest.mark.parametrize("n", [33, 40])
def test_eigh_is_priced_on_the_calls_side_of_its_cliff(n, timed):
    timed.loops_eigh = True
    below, above = (there(truth.sample("sqrt", size, (256,))) for size in (32, n))
    matrl_fn.inv_sqrt(below)
    with on_route("scheduled"):
        assert error(matrl_fn.inv_sqrt(above), exact(above.cpu(), -0.5)) <= 1e-5


@pretending
@pytest.mark.parametrize("name", ["inv_sqrt", "sign"])
def test_a_first_call_does_not_repeat_a_looped_eigh(name, timed):
    timed.loops_eigh = True
    A = there(truth.sample(name, 64, (512,)))
    theirs = seconds(lambda: torch.linalg.eigh(A))
    assert seconds(lambda: truth.plain(name)(A)) < 0.5 * theirs


@pretending
def test_a_large_call_brings_tuning_its_share_of_the_devices_time(timed):
    large = torch.empty(1, device=DEVICE).expand(1, 4096, 4096)
    assert 0.05 < pretend.Clock().guess(large) < 0.5


@pretending
def test_the_devices_start_up_is_not_charged_to_tuning(timed):
    timed.unloaded = {"products", "factors"}
    with counting() as grown:
        for name in ("sqrt", "inv_root4"):
            truth.plain(name)(there(truth.sample(name, 80)))
    assert grown["tuned"] == 2 and cache.current().balance > 0.2


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_long_sums_of_tf32_products(dtype):
    X = torch.rand(8, 8192, dtype=dtype)
    wide = X.to(truth.wide(dtype))
    with common.tf32():
        assert error(times(there(X), there(X).mH), wide @ wide.mH) < 3e-6


def test_a_scheduled_result_meets_tol_with_such_sums(schedules_win):
    G = torch.randn(8192, 24)
    with common.tf32(), on_route("scheduled"):
        factors = matrl_fn.polar(there(G))
    assert all(error(*pair) <= 1e-5 for pair in zip(factors, truth.exact_polar(G), strict=True))


def backward_on_another_thread(loss):
    """As a GPU's backward pass runs: on a thread that Python's `threading` did not start."""
    outcome = queue.Queue()

    def work():
        try:
            with torch.autograd.set_multithreading_enabled(common.IS_REAL):
                outcome.put(loss.backward())
        except Exception as failure:
            outcome.put(failure)

    _thread.start_new_thread(work, ())
    if failure := outcome.get(timeout=60):
        raise failure


@pytest.mark.parametrize("is_reentrant", [False, True])
@pytest.mark.parametrize("spans_backward", [False, True])
def test_a_recomputation_has_its_forward_passs_settings(
    is_reentrant, spans_backward, schedules_win
):
    A = there(truth.sample("sqrt", 80).requires_grad_())
    with warnings.catch_warnings(), on_route("direct"), contextlib.ExitStack() as block:
        warnings.filterwarnings("error", "matrl_fn")
        block.enter_context(matrl_fn.config(mode="direct"))
        X = checkpoint(matrl_fn.inv_sqrt, A, use_reentrant=is_reentrant, preserve_rng_state=False)
        if not spans_backward:
            block.close()
        backward_on_another_thread(X.sum())
    assert A.grad.cpu().isfinite().all()


@pretending
def test_bfloat16_is_chosen_by_the_hardware_and_not_by_a_timing(monkeypatch):
    monkeypatch.setattr(
        clocks.Simulated, "time", lambda self, name, *_: 9 if name == "coarse" else 1
    )
    assert prices.bfloat16_pays(DEVICE, clocks.Simulated())
    with matrl_fn.config(budget=0.1):
        matrl_fn.orthogonalize(there(torch.randn(256, 256)))
    assert set(pretend.state.products[-15:]) == {torch.bfloat16}


@pretending
@pytest.mark.parametrize("release", ["2.13.0", "2.14.0"])
def test_mps_runs_its_own_eigh_where_it_has_one(release, monkeypatch):
    pretend.state.kind, A = "mps", truth.sample("log")
    monkeypatch.setattr(torch, "__version__", TorchVersion(release))
    assert error(matrl_fn.log(there(A)), exact(A, "log")) <= 1e-5
    assert ("_linalg_eigh" in pretend.state.launches) == (release == "2.14.0")


@pretending
@pytest.mark.parametrize("features", ["singular", "graded", "graded and singular", "dead"])
@pytest.mark.parametrize(
    "options", [{"pseudo": True}, {"damping": 1e-3}, {"exponent": 0.25}], ids=str
)
def test_and_still_turns_to_float64_where_in_doubt(features, options, monkeypatch):
    pretend.state.kind = "mps"
    monkeypatch.setattr(torch, "__version__", TorchVersion("2.14.0"))
    rows = torch.randn(2, 20 if "singular" in features else 100, 30)
    rows *= torch.logspace(-3, 3, 30) if "graded" in features else 1
    rows[1, :, :3] *= features != "dead"
    A, options = (rows.mT @ rows).requires_grad_(), {"exponent": -0.5} | options
    found = []
    for B in (A, there(A)):
        with matrl_fn.config(mode="direct"):
            X = matrl_fn.power(B, **options)
        assert X.device == B.device and torch.autograd.grad(X.sum(), B)[0].cpu().isfinite().all()
        found.append(X.detach().cpu().double())
    if "pseudo" in options or (features == "graded" and "damping" in options):
        assert truth.error(*found) < 1e-3


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("sqrt", {}),
        ("sign", {}),
        ("log", {}),
        ("inv_sqrt", {"damping": 0.1}),
        ("inv_root4", {"damping": 1e-12, "lift": True}),
    ],
)
def test_the_direct_route_waits_three_times_and_makes_one_product(name, options):
    A = there(truth.sample(name, 800, ()))
    with matrl_fn.config(mode="direct"), at_most_waits(3), common.at_most_launches(14):
        truth.plain(name)(A, **options)
    assert common.IS_REAL or len(pretend.state.products) == 1


@pytest.mark.parametrize("how", ["definite", "below rounding"])
def test_a_graph_replays_a_pinned_plan(how):
    n, options = 80, {"damping": 1e-12} if how == "below rounding" else {}
    first, second = (truth.sample("sqrt", n, (2,), condition=1e12 if options else 10) for _ in "12")
    A = there(first)
    pinned = matrl_fn.plan("inv_sqrt", A, schedule="best", **options).pin()
    (X, ok), replay = common.captured(lambda: pinned(A))
    A.copy_(there(second))
    replay()
    assert ok.cpu().all() and promise.excess("inv_sqrt", second, X.cpu(), **options) <= 1
    A.neg_()
    replay()
    assert not ok.cpu().any()


def test_a_graph_replays_a_muon_step():
    params = [there(torch.zeros(shape).requires_grad_()) for shape in [(128, 64), (20, 30)]]
    for p in params:
        p.grad = torch.ones_like(p)
    optimizer = Muon(params, 0.1, weight_decay=0, momentum=0)
    _, replay = common.captured(optimizer.step)
    gradients = [torch.randn(p.shape) for p in params]
    for p, G in zip(params, gradients, strict=True):
        p.detach().zero_()
        p.grad.copy_(there(G))
    replay()
    for p, G in zip(params, gradients, strict=True):
        assert error(p / (-0.1 * max(1, len(G) / G.shape[1]) ** 0.5), truth.exact_polar(G)[0]) < 0.2
