"""With on_error="nan", a member that would raise is NaN, and no other member is touched."""

import pytest
import torch

import matrl_fn
from matrl_schedules.backends import native
from tests import methods, truth

pytestmark = pytest.mark.filterwarnings("error:.*(NaN or inf|negative eigenvalue)")
INVERTING = ["inv_sqrt", "inv_root4", "inv_root8/3", "inv", "power-2", "log"]
ROOTS = ["sqrt", "root3", "power1.7", "inv_sqrt", "log"]
FAULTS = [(name, fault) for name in INVERTING for fault in ("singular", "zero", "graded")]
FAULTS += [(name, fault) for name in ROOTS for fault in ("negative", "all negative")]


def with_fault(fault, n, count, dtype=torch.float32):
    """The second member has it."""
    A, values = truth.sample("sqrt", n, (count,), dtype), truth.spread(n)
    values[-1] = -0.5 if fault == "negative" else 0
    values = {"zero": 0 * values, "all negative": -1 - values}.get(fault, values)
    units = torch.logspace(-3, 3, n).double() if fault == "graded" else torch.ones(n).double()
    A[1] = truth.with_spectrum(values, truth.wide(dtype)) * units.outer(units)
    return A


def value_and_gradient(fn, A, G):
    A = A.detach().requires_grad_()
    X = fn(A)
    return X.detach(), torch.autograd.grad(X, A, G)[0]


def assert_only_the_second_is_nan(fn, A, tol=1e-5, **options):
    G, others = torch.randn_like(A), torch.arange(len(A)) != 1
    with pytest.raises(torch.linalg.LinAlgError, match="member 1 "):
        fn(A, **options)

    def masking(B):
        return fn(B, on_error="nan", **options)

    found = masking(A), *value_and_gradient(masking, A, G)
    sound = torch.where(others[:, None, None], A, A[0])
    expected = value_and_gradient(lambda B: fn(B, **options), sound.to(truth.wide(A.dtype)), G)
    for X, Y, allowed in zip(found, (expected[0], *expected), (tol, tol, 10 * tol), strict=True):
        assert X[1].isnan().all() and truth.error(X[others], Y[others]) <= allowed


@pytest.mark.parametrize("kernels", ["0", "1"])
@pytest.mark.parametrize(("n", "count"), [(3, 40), (20, 3)])
@pytest.mark.parametrize(("name", "fault"), FAULTS)
def test_each_function_and_fault(name, fault, n, count, kernels, monkeypatch):
    monkeypatch.setenv("MATRL_FN_NATIVE", kernels)
    monkeypatch.setenv("MATRL_FN_MODE", "direct")
    assert_only_the_second_is_nan(truth.plain(name), with_fault(fault, n, count))


@pytest.mark.parametrize(
    "options",
    [
        {"exponent": -0.5, "pseudo": True},
        {"exponent": -0.5, "rtol": 0.01},
        {"exponent": -0.5, "damping": 1e-3},
        {"exponent": -0.5, "damping": torch.tensor([0.0, 0.01, 0.0, 0.1])},
        {"exponent": torch.tensor([0.3, -0.7, 2.0, 0.7])},
        {"exponent": 0.5, "rtol": torch.tensor([0.01, 0.02, 0.01, 0.01])},
    ],
)
@pytest.mark.parametrize("fault", ["negative", "all negative"])
def test_beside_other_options(options, fault):
    assert_only_the_second_is_nan(matrl_fn.power, with_fault(fault, 6, 4), **options)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex64, torch.bfloat16])
def test_other_dtypes(dtype):
    A = with_fault("zero", 5, 20, dtype)
    assert_only_the_second_is_nan(matrl_fn.inv_sqrt, A, truth.TOL[dtype])


def test_large_matrices():
    with matrl_fn.config(mode="direct"):
        assert_only_the_second_is_nan(matrl_fn.inv_sqrt, with_fault("singular", 260, 2))


def test_a_schedule_and_a_saved_plan(tmp_path):
    A = with_fault("singular", 12, 8)
    matrl_fn.plan("inv_sqrt", A[2:], schedule="best", on_error="nan").save(tmp_path / "plan.json")
    with truth.counting() as grown:
        X = matrl_fn.Plan.load(tmp_path / "plan.json")(A)
    assert grown["scheduled"] == grown["fallbacks"] == 1
    assert X[1].isnan().all() and truth.error(X[2:], truth.exact(A[2:], -0.5)) <= 1e-5


@pytest.mark.skipif(not native.instruction_set(), reason="the kernels are off")
@pytest.mark.parametrize("fault", ["singular", "zero"])
@pytest.mark.parametrize("name", ["inv", "inv_sqrt"])
def test_the_fused_kernel_still_answers_all_the_others(name, fault):
    A = with_fault(fault, 3, 1000).view(10, 100, 3, 3)
    with matrl_fn.config(mode="direct"), methods.watching() as (runs, _):
        X = truth.plain(name)(A, on_error="nan")
    assert X.isnan().any(-1).any(-1).nonzero().tolist() == [[0, 1]]
    assert sum(runs[0].answered) == 999 and {len(run.answered) for run in runs[1:]} == {1}


def test_under_transforms_and_the_compiler():
    A = with_fault("singular", 4, 3)

    def loss(B):
        return matrl_fn.inv_sqrt(B, on_error="nan").sum((-2, -1))

    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    for X in (torch.vmap(loss)(A), torch.vmap(torch.func.grad(loss))(A)[:, 0, 0], compiled(A)):
        assert X.isnan().tolist() == [False, True, False]


@pytest.mark.parametrize("n", [4, 130])
def test_the_frechet_distance(n):
    covs, means = with_fault("all negative", n, 3), torch.zeros(3, n)
    with pytest.raises(torch.linalg.LinAlgError):
        matrl_fn.frechet_distance(means, covs, means[0], 4 * covs[0])
    found = matrl_fn.frechet_distance(means, covs, means[0], 4 * covs[0], on_error="nan")
    assert found.isnan().tolist() == [False, True, False]
    assert float(found[0]) == pytest.approx(float(covs[0].trace()), rel=1e-4)


def test_it_hides_no_other_error():
    with pytest.raises(ValueError, match="on_error must be 'raise' or 'nan', not 'ignore'"):
        matrl_fn.inv(torch.eye(2), on_error="ignore")
    with pytest.raises(ValueError, match="not symmetric"):
        matrl_fn.inv(torch.ones(2, 2).triu(), on_error="nan")
