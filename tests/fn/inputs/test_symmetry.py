"""A skew part is judged by what it does to the result."""

import math

import pytest
import scipy.linalg
import torch

import matrl_fn
from tests import truth

J = torch.tensor([[0.0, -1.0], [1.0, 0.0]], dtype=torch.float64)
I = torch.eye(2, dtype=torch.float64)  # noqa: E741


@pytest.mark.parametrize("count", [1, 64])
@pytest.mark.parametrize(
    ("fn", "A"),
    [
        (matrl_fn.log, math.cos(9e-4) * I + math.sin(9e-4) * J),
        (matrl_fn.log, I + 1e-5 * J),
        (matrl_fn.exp, -50 * I + 0.04 * J),
        (matrl_fn.exp, (-50 * I + 0.04 * J).float()),
        (matrl_fn.exp, 1e-3 * J),
        (lambda A: matrl_fn.power(A, 100), I + 5e-4 * J),
        (matrl_fn.inv, torch.ones(2, 2) + 1e-6 * I + 5e-4 * J),
    ],
)
def test_one_that_changes_the_result_is_refused(fn, A, count):
    with pytest.raises(ValueError, match="not symmetric"):
        fn(A.expand(count, 2, 2))


def test_exp_takes_a_step_that_has_shrunk_to_rounding():
    A = torch.tensor([[1e-12, 1e-14], [0, 1e-12]], dtype=torch.float64)
    assert truth.error(matrl_fn.exp(A), I + A) <= 1e-14
    assert torch.allclose(matrl_fn.exp(1e-8 * torch.randn(5, 5)), torch.eye(5), atol=1e-6)


@pytest.mark.parametrize("share", [1e-7, 1e-5, 1e-4, 5e-4])
@pytest.mark.parametrize("condition", [1.01, 10, 1e4])
@pytest.mark.parametrize("name", ["sqrt", "inv_sqrt", "inv", "log", "exp", "power3"])
def test_one_that_is_accepted_hardly_changes_the_result(name, condition, share):
    S, noise = truth.sample("sqrt", 6, (), torch.float64, condition), torch.randn(6, 6).double()
    A = S + share * S.norm() * (noise - noise.mT) / (noise - noise.mT).norm()
    power = truth.CALLS[name][2]
    general = {"log": scipy.linalg.logm, "exp": scipy.linalg.expm}.get(
        power, lambda X: scipy.linalg.fractional_matrix_power(X, power)
    )
    effect = truth.error(truth.exact(S, power), torch.from_numpy(general(A.numpy()).real))
    if effect > 1e-2:
        with pytest.raises(ValueError, match="not symmetric"):
            truth.plain(name)(A)
    elif effect < 1e-3:
        assert truth.error(truth.plain(name)(A), truth.exact(S, power)) <= 1e-11


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("dtype", "limit"), [(torch.float32, 1e-2), (torch.float64, 1e-10)])
def test_the_riemannian_mean_converges_at_a_high_condition(dtype, limit, seed):
    torch.manual_seed(seed)
    root = truth.sample("sqrt", 8, (), torch.float64, condition=1e2)
    C = (root @ truth.sample("sqrt", 8, (20,), torch.float64, condition=3) @ root).to(dtype)
    P = C.mean(0)
    with matrl_fn.config(mode="direct"):
        for _ in range(40):
            S, Z = matrl_fn.sqrt_and_inv_sqrt(P)
            step = Z @ (S @ matrl_fn.log(Z @ C @ Z) @ S).mean(0) @ Z
            P = S @ matrl_fn.exp(step) @ S
    Z = truth.exact(P, -0.5)
    assert truth.exact(Z @ C.double() @ Z, "log").mean(0).norm() <= limit
