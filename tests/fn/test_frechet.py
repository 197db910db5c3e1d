import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import gradcheck, gradgradcheck

from matrl_fn import frechet_distance
from matrl_fn._frechet import distance, factors
from tests import truth

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
# One size for each route.
both_sizes = pytest.mark.parametrize("n", [64, 200])


def moments(rows):
    return rows.mean(0), torch.atleast_2d(rows.mT.cov())


def running_moments(rows):
    mean = rows.sum(0) / len(rows)
    return mean, (rows.mT @ rows - len(rows) * torch.outer(mean, mean)) / (len(rows) - 1)


def from_data(first, second):
    """By the singular values of the centred data's product, which needs no matrix root."""
    X, Y = ((Z - Z.mean(0)) / (len(Z) - 1) ** 0.5 for Z in (first.double(), second.double()))
    shift = (first.double().mean(0) - second.double().mean(0)).square().sum()
    traces = X.square().sum() + Y.square().sum()
    return shift + traces - 2 * torch.linalg.svdvals(X @ Y.mT).sum(), traces


def assert_right(first, second, share, how=moments):
    found = frechet_distance(*how(first), *how(second))
    expected, traces = from_data(first, second)
    assert found.dtype == first.dtype and found.shape == () and found >= 0
    assert abs(found - expected) <= share * (traces + expected)


@both_sizes
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_it_agrees_with_scipy(n, dtype):
    means = torch.randn(2, n, dtype=dtype)
    S1, S2 = truth.sample("sqrt", n, (2,), dtype, condition=1e3)
    cross = np.trace(scipy.linalg.sqrtm((S1 @ S2).numpy())).real
    expected = (means[0] - means[1]).norm() ** 2 + (S1 + S2).trace().real - 2 * cross
    assert abs(frechet_distance(means[0], S1, means[1], S2) / expected - 1) <= 1e-11


@given(
    n=st.sampled_from([1, 7, 64, 130, 260]),
    shares=st.tuples(*[st.sampled_from([0.1, 0.9, 1.0, 3.0])] * 2),
    features=st.sampled_from(["plain", "dead", "units", "power law", "duplicated"]),
    scale=st.sampled_from([1.0, 1e-60, 1e60]),
    seed=st.integers(0, 99),
)
def test_any_rank_and_kind_of_feature(n, shares, features, scale, seed):
    torch.manual_seed(seed)
    mixing = {
        "plain": torch.eye(n),
        "dead": torch.diag((torch.arange(n) % 4 != 1).float()),
        "units": torch.diag(torch.logspace(-3, 3, n)[torch.randperm(n)]),
        "power law": truth.with_spectrum(1 / torch.arange(1, n + 1)),
        "duplicated": torch.eye(n)[:, torch.arange(n) // 2],
    }[features].double()
    first, second = (torch.randn(int(share * n) + 2, n).double() @ mixing for share in shares)
    assert_right(scale * first, 1.2 * scale * second, 1e-10)


@pytest.mark.parametrize("counts", [(500, 600), (50, 600), (50, 120)])
def test_large_covariances_need_no_roots(counts, monkeypatch):
    monkeypatch.setattr(distance, "_root", lambda _: pytest.fail("it fell back"))
    first, second = (torch.randn(count, 300).double().relu() for count in counts)
    first[:, 7], second[:, 7:10] = 0, 0
    assert_right(first, second, 1e-11, running_moments)


@both_sizes
@pytest.mark.parametrize(("dtype", "share"), [(torch.float64, 1e-9), (torch.float32, 2e-3)])
def test_running_sums_of_features_with_a_large_mean(n, dtype, share):
    first, second = 0.8 + 0.01 * torch.randn(2, 20, n, dtype=dtype)
    assert_right(first, second, share, running_moments)


@both_sizes
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_set_that_has_collapsed_to_one_point(n, dtype):
    point, others = torch.rand(n, dtype=dtype).expand(30, n), torch.rand(30, n, dtype=dtype)
    assert_right(point, others, 4 * torch.finfo(dtype).eps ** 0.5, running_moments)


@pytest.mark.parametrize("n", [2, 200])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_orthogonal_covariances_and_a_set_against_itself(n, dtype):
    plane = torch.eye(2).double() if n == 2 else truth.unitary(n, 2).mT
    first, second = (
        (torch.tensor([[0, 0], x]).double() @ plane).to(dtype) for x in [(3, 4), (-4, 3)]
    )
    assert_right(first, second, truth.TOL[dtype] / 10)
    for count in (n // 2 + 1, 3 * n):
        rows = torch.randn(count, n, dtype=dtype)
        assert_right(rows, rows, truth.TOL[dtype] / 10)


@both_sizes
def test_batches_broadcast(n):
    means, covs = torch.randn(3, n), truth.sample("sqrt", n)
    table = frechet_distance(means[:, None], covs[:, None], means[:2], covs[:2])
    assert table.shape == (3, 2) and table.diagonal().max() <= 1e-5
    assert torch.allclose(table[2, 1], frechet_distance(means[2], covs[2], means[1], covs[1]))
    assert frechet_distance(means[:0], covs[:0], means[0], covs[0]).shape == (0,)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("spectrum", [[1, 1, 1], [2, 2, 0.5], [3, 2, 1]])
def test_first_and_second_derivatives(spectrum, dtype):
    S1, S2 = truth.with_spectrum([spectrum] * 2, dtype)
    inputs = [X.requires_grad_() for X in (S1[0].clone(), S1, S2[0].clone(), S2)]
    assert gradcheck(frechet_distance, inputs, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(frechet_distance, inputs, check_fwd_over_rev=True, fast_mode=True)


@both_sizes
@pytest.mark.parametrize("counts", [(10, 20), (20, 10), (10, 500)])
def test_the_gradient_through_too_few_samples(counts, n):
    first, second = (torch.randn(count, n).double().requires_grad_() for count in counts)
    found = torch.autograd.grad(
        frechet_distance(*moments(first), *moments(second)), (first, second)
    )
    expected = torch.autograd.grad(from_data(first, second)[0], (first, second))
    assert all(truth.error(*pair) <= 1e-8 for pair in zip(found, expected, strict=True))


def gradients_of(S1, S2):
    given, mean = [S.clone().requires_grad_() for S in (S1, S2)], torch.zeros(S1.shape[-1])
    return torch.autograd.grad(frechet_distance(mean, given[0], mean, given[1]).sum(), given)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128])
@pytest.mark.parametrize("condition", [10, 1e4])
@pytest.mark.parametrize("n", [5, 270])
def test_the_gradient_of_definite_covariances_needs_no_roots(n, condition, dtype, monkeypatch):
    monkeypatch.setattr(distance, "_root", lambda _: pytest.fail("it fell back"))
    S1, S2 = truth.sample("sqrt", n, (2,), dtype, condition)
    with truth.counting() as grown:
        found = gradients_of(S1, S2)
    assert not grown["misses"] and not grown["tuned"]
    for G, own, other in zip(found, (S1, S2), (S2, S1), strict=True):
        # I - G is the optimal transport, which carries the one to the other.
        T = torch.eye(n) - G.to(truth.wide(dtype))
        assert truth.error(T @ own.to(T) @ T, other.to(T)) <= 100 * truth.TOL[dtype]
        assert torch.equal(G, G.mH) and torch.linalg.eigvalsh(T).min() > 0


@pytest.mark.parametrize("dtypes", [(torch.float64,) * 2, (torch.float64, torch.complex128)])
@pytest.mark.parametrize("turn", [1, -1])
def test_beside_a_definite_one_a_singular_covariance_has_the_roots_gradient(
    turn, dtypes, monkeypatch
):
    singular = torch.randn(2, 130, 20, dtype=dtypes[0])
    covs = (singular @ singular.mH, truth.sample("sqrt", 130, (), dtypes[1]))[::turn]
    with monkeypatch.context() as patch:
        patch.setattr(distance, "_root", lambda _: pytest.fail("it fell back"))
        found = gradients_of(*covs)
    monkeypatch.setattr(distance, "factored", lambda *_: "the test says so")
    assert all(truth.error(*pair) <= 1e-10 for pair in zip(found, gradients_of(*covs), strict=True))


def test_many_means_share_one_factor(monkeypatch):
    own, factored = factors.factorise, []
    monkeypatch.setattr(factors, "factorise", lambda S: factored.append(S) or own(S))
    means, S = torch.randn(7, 3), torch.eye(3, requires_grad=True)
    found = frechet_distance(means, S, 0 * means[0], 4 * torch.eye(3))
    assert len(factored) == 2 and torch.allclose(found, means.square().sum(1) + 3)
    assert torch.allclose(torch.autograd.grad(found.sum(), S)[0], -7 * torch.eye(3))


def test_the_first_call_does_not_load_the_compilers_algebra():
    code = "S = torch.eye(3); matrl_fn.frechet_distance(S[0], S, S[0], S)\n"
    code += "print('torch.fx.experimental.symbolic_shapes' in sys.modules)"
    assert truth.output_of(truth.start_python(code)).strip() == "False"


def test_the_gradient_is_moderate_at_orthogonal_covariances_and_zero_at_equal_ones():
    Q = truth.unitary(6, 6)
    S1, S2 = (V @ V.mT for V in Q.chunk(2, 1))
    for other, largest in [(S2, 3.0), (S1.clone(), 1e-9)]:
        found = torch.func.grad(frechet_distance, 1)(Q[0], S1, Q[0], other)
        assert found.norm() <= largest


@both_sizes
def test_transforms(n):
    inputs = torch.randn(3, n), truth.sample("sqrt", n), torch.randn(3, n), truth.sample("sqrt", n)
    eager = frechet_distance(*inputs)
    torch._dynamo.reset()
    compiled = torch.compile(frechet_distance, fullgraph=True, backend="aot_eager")
    for fn in (torch.vmap(frechet_distance), compiled, torch.autocast("cpu")(frechet_distance)):
        assert torch.allclose(fn(*inputs), eager)
    assert frechet_distance(*(X.to("meta") for X in inputs)).shape == (3,)
    halves = [X.bfloat16() for X in inputs]
    assert torch.allclose(frechet_distance(*halves), eager.bfloat16(), rtol=2e-2)


@both_sizes
def test_a_broken_member_is_nan_alone(n):
    mean, covs = torch.zeros(n), torch.eye(n).repeat(2, 1, 1)
    covs[1, 3, 3] = torch.nan
    with pytest.warns(RuntimeWarning, match="NaN"):
        found = frechet_distance(mean, covs, mean, 4 * covs[0])
    assert found[0] == pytest.approx(n) and found[1].isnan()


@both_sizes
def test_what_is_no_covariance_is_refused(n):
    mean, S = torch.zeros(n), truth.sample("sqrt", n, ())
    with pytest.raises(ValueError, match="cov2 is not symmetric"):
        frechet_distance(mean, S, mean, S.tril())
    for indefinite in (truth.sample("sign", n, ()), torch.eye(n).flip(0)):
        with pytest.raises(torch.linalg.LinAlgError, match="cov1 has negative"):
            frechet_distance(mean, indefinite, mean, S)
    assert torch.vmap(frechet_distance, (None, 0, None, None))(mean, -S[None], mean, S).isnan()
    with pytest.raises(ValueError, match=rf"\(\*, n, n\).*\(3,\), \({n}, {n}\)"):
        frechet_distance(mean[:3], S, mean, S)
    with pytest.raises(TypeError, match=r"as_tensor\(mean1\)"):
        frechet_distance(mean.tolist(), S, mean, S)


def test_a_faint_positive_eigenvalue_counts():
    c, zero = 1 - 2.0**-15, torch.zeros(2)
    found = frechet_distance(zero, torch.tensor([[1, c], [c, 1]]), zero, torch.eye(2))
    assert found == pytest.approx(4 - 2 * ((1 + c) ** 0.5 + (1 - c) ** 0.5), rel=1e-6)


@both_sizes
@pytest.mark.parametrize("noise", [0, 2e-3, 5e-3])
def test_low_rank_features_with_faint_noise(n, noise):
    signal = torch.randn(4 * n, 8) @ torch.randn(8, n) / 8**0.5
    assert_right(signal + noise * torch.randn(4 * n, n), torch.randn(4 * n, n), 2e-5)


@pytest.mark.parametrize("n", [64, 128])
@pytest.mark.parametrize("order", [torch.arange, lambda n: torch.arange(n).flip(0), torch.randperm])
@pytest.mark.parametrize("digits", [2, 3])
def test_the_order_of_graded_features_does_not_matter(digits, n, order):
    first, second = torch.randn(2, 400, n).double() * torch.logspace(-digits, digits, n)[order(n)]
    assert_right(first, second, 1e-11)


def test_one_feature_whose_covariance_has_no_dimensions():
    x, y = torch.randn(2, 50).double()
    expected = (x.mean() - y.mean()) ** 2 + (x.std() - y.std()) ** 2
    assert torch.allclose(frechet_distance(x.mean(), x.cov(), y.mean(), y.cov()), expected)
