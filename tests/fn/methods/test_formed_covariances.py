"""Every function on covariances as users form them, against the same statistic in float64."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import matrl_fn
from tests import covariances, truth

pytestmark = pytest.mark.filterwarnings("ignore:.*negative eigenvalue within")

NAMES = [name for name in truth.SCHEDULED if name != "sign"] + ["inv_root8/3", "root2.5"]
formed = {
    "features": st.sampled_from(covariances.FEATURES),
    "formula": st.sampled_from(covariances.FORMULAS),
    "arithmetic": st.sampled_from(list(covariances.ARITHMETIC)),
    "n": st.sampled_from([5, 24, 70]),
    "seed": st.integers(0, 9999),
}


def draw(features, formula, arithmetic, n, seed):
    """A, the statistic's eigenvalues and eigenvectors, and how far forming A moved it."""
    torch.manual_seed(seed)
    A, exact = covariances.formed(features, formula, arithmetic, n)
    values, vectors = torch.linalg.eigh(exact)
    own = 8 * torch.finfo(torch.float32).eps * values[-1]  # the decomposition's rounding
    return A, values.clamp(min=0), vectors, float(torch.linalg.matrix_norm(A - exact) + own)


def rebuilt(mapped, vectors):
    return (vectors * mapped) @ vectors.mT


def assert_close(X, expected, moved_by):
    assert (X - expected).norm() <= moved_by + truth.TOL[X.dtype] * expected.norm()


@settings(max_examples=300)
@given(
    name=st.sampled_from(NAMES),
    clamp=st.booleans(),
    share=st.sampled_from([0.3, 1e-2, 1e-6]),
    **formed,
)
def test_damped(name, clamp, share, **kind):
    A, values, vectors, noise = draw(**kind)
    power, damping = truth.CALLS[name][2], share * float(values[-1])
    options = {"clamp": clamp} if name != "inv" else {}
    X = truth.plain(name)(A, damping=damping, **options)
    assert X.isfinite().all()
    if name == "inv" and noise > damping / 2:
        return  # it keeps negative eigenvalues, so nothing bounds it
    # A change in a definite matrix changes f(A) by at most the steepest slope of f times as much.
    slope = abs(power) * (damping / (2 if name == "inv" else 1)) ** (power - 1)
    assert_close(X, rebuilt((values + damping) ** power, vectors), slope * noise)


@settings(max_examples=100)
@given(name=st.sampled_from(["sqrt", "root3", "root4"]), clamp=st.booleans(), **formed)
def test_undamped_roots_and_their_gradients(name, clamp, **kind):
    A, values, vectors, noise = draw(**kind)
    power, n = truth.CALLS[name][2], len(A)
    X = truth.plain(name)(A.requires_grad_(), clamp=clamp)
    assert_close(X, rebuilt(values**power, vectors), n ** ((1 - power) / 2) * noise**power)
    assert torch.autograd.grad(X.diagonal().sum(), A)[0].isfinite().all()


def test_pseudo_and_rtol_find_the_statistics_rank():
    judged = []

    @settings(max_examples=400)
    @given(
        name=st.sampled_from([*[n for n in NAMES if "inv" in n], "sign"]),
        by_rtol=st.booleans(),
        **formed,
    )
    def check(name, by_rtol, **kind):
        A, values, vectors, noise = draw(**kind)
        kept, power = values > 1e-13 * values[-1], truth.CALLS[name][2]
        least = float(values[kept].min())
        # The dtype shows the rounding only if the matrix was formed in it. rtol can always name it.
        knowable = kind["arithmetic"] == "float32" and kind["features"] != "mixed units"
        if least < 20 * noise or not (knowable or (by_rtol and name != "sign")):
            return
        # Long sums leave more than one rounding, which only `pseudo` may leave out.
        if name == "sign" and (kind["formula"] != "two-pass" or kind["features"] == "one-hot"):
            return
        options = (
            {"rtol": (2 * noise * least) ** 0.5 / float(values[-1])}
            if by_rtol
            else {"pseudo": True}
        )
        if kind["features"] == "constant" and kind["formula"] != "two-pass" and not by_rtol:
            return  # a constant's variance is then its mean's square times eps: a small feature
        if name == "sign":
            options = {}
            if kind["features"] == "constant":
                return  # it takes every feature in its own units
        X = truth.plain(name)(A, **options)
        expected = rebuilt(torch.where(kept, values**power, 0.0), vectors)
        assert_close(X, expected, 4 * least ** (power - 1) * noise)
        judged.append(int((~kept).sum()))

    check()
    assert sum(map(bool, judged)) >= 50


@settings(max_examples=60)
@given(
    n=st.sampled_from([6, 30, 100]),
    rank_share=st.sampled_from([0.5, 1.0]),
    seed=st.integers(0, 999),
)
def test_mixed_units_whiten_at_any_rank(n, rank_share, seed):
    torch.manual_seed(seed)
    x = torch.randn(int(n * rank_share) + 1 if rank_share < 1 else 4 * n, n)
    x = x * torch.logspace(-2, 2, n)[torch.randperm(n)]
    W = matrl_fn.inv_sqrt(x.mT.cov(), pseudo=True).double()
    whitened = torch.linalg.eigvalsh(W @ x.double().mT.cov() @ W)
    expected = (torch.arange(n) >= n - int(n * rank_share)).double()
    assert torch.allclose(whitened, expected, atol=1e-2)


@settings(max_examples=40)
@given(**formed)
def test_both_roots_at_once_and_the_polar_factors(**kind):
    A, values, vectors, noise = draw(**kind)
    damping = 0.1 * float(values[-1])
    for X, power in zip(matrl_fn.sqrt_and_inv_sqrt(A, damping=damping), (0.5, -0.5), strict=True):
        assert_close(
            X, rebuilt((values + damping) ** power, vectors), damping ** (power - 1) * noise
        )
    assert_close(matrl_fn.polar(A).H, rebuilt(values, vectors), 2**0.5 * noise)
