"""The native eigh, in both of its layouts, held to the ratios that LAPACK's own tests use."""

import mpmath
import pytest
import torch

import matrl_fn
from matrl_fn._eigenvalues import decompose
from matrl_schedules.backends import native, native_direct
from matrl_schedules.scalars import Scalar
from tests import promise, truth
from tests.native.common import SIZES, awkward, both_dtypes, every_instruction_set

pytestmark = every_instruction_set
# LAPACK's tests pass a ratio below 50.
MAX_RATIO = 10
SCALARS = [Scalar("power", power) for power in (0.5, -0.5, -0.25, 1 / 3, -1.0, 1.0, 2.5, -0.375)]
SCALARS += [Scalar("sign"), Scalar("log"), Scalar("exp")]


@pytest.fixture(params=[True, False], ids=["lanes", "single"])
def either_layout(request, monkeypatch):
    monkeypatch.setattr(native, "fills_lanes", lambda count, n: request.param)


def ratios(A, values, rows):
    """The residual and the loss of orthogonality, in units of n eps."""
    n, unit = A.shape[-1], A.shape[-1] * torch.finfo(A.dtype).eps
    size = A.double().abs().amax((1, 2), keepdim=True).clamp(min=torch.finfo(torch.float64).tiny)
    A, V = A.double() / size, rows.double().mT
    residual = torch.linalg.matrix_norm(A - (V * (values[:, None] / size)) @ V.mT, 1)
    skew = torch.linalg.matrix_norm(V.mT @ V - torch.eye(n), 1)
    return residual / (unit * torch.linalg.matrix_norm(A, 1).clamp(min=1)), skew / unit


@both_dtypes
def test_every_size_on_awkward_spectra(dtype, either_layout):
    for n in SIZES:
        A = awkward(n).to(dtype)
        values, rows, least = native_direct.eigh(A)
        assert (values.diff() >= 0).all()
        assert all(ratio.max() < MAX_RATIO for ratio in ratios(A, values, rows)), n
        assert least == float((values[:, 0] / values.abs().amax(1)).nan_to_num().min())


@both_dtypes
@pytest.mark.parametrize("n", [1, 3, 7, 20])
def test_a_member_does_not_depend_on_its_batch(n, dtype, either_layout):
    A = torch.cat([awkward(n), awkward(n)]).to(dtype)
    values, rows, _ = native_direct.eigh(A)
    for count in range(1, len(A)):
        part = native_direct.eigh(A[-count:])
        assert torch.equal(part[0], values[-count:]) and torch.equal(part[1], rows[-count:])


@both_dtypes
def test_every_scale_in_one_batch(dtype, either_layout):
    reach = 36 if dtype == torch.float32 else 300
    scales = torch.logspace(-reach, reach, 21, dtype=torch.float64)[:, None, None]
    A = (truth.sample("sign", 10, (21,), torch.float64) * scales).to(dtype)
    assert all(ratio.max() < MAX_RATIO for ratio in ratios(A, *native_direct.eigh(A)[:2]))


@both_dtypes
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@pytest.mark.parametrize("place", [(0, 0), (2, 4), (8, 8)])
def test_a_broken_member_spoils_no_other_lane(place, bad, dtype, either_layout):
    A = awkward(9).to(dtype)
    expected = native_direct.eigh(A)
    A[17][place] = bad
    values, rows, least = native_direct.eigh(A)
    sound = torch.arange(len(A)) != 17
    assert least != least and values[17].isnan().all()
    assert torch.equal(values[sound], expected[0][sound])
    assert torch.equal(rows[sound], expected[1][sound])


@both_dtypes
def test_assembly_and_derivative_at_every_size(dtype):
    limit = 100 * torch.finfo(dtype).eps
    for n in SIZES:
        f = SCALARS[n % len(SCALARS)]
        count = 19 if n < 20 else 3
        # Equal, nearly equal, distinct and zero eigenvalues.
        values = (1 + torch.randint(3, (count, n)) + 10 ** (-9 * torch.rand(count, n))).to(dtype)
        values = (
            values * (torch.arange(n) % 5 != 4) * (-1 if f.kind == "sign" else 1) ** (n % 2)
        ).double()
        if f.kind in ("sign", "exp"):
            values[:, ::2] *= -1
        V, G = truth.unitary(count, n, n), torch.randn(count, n, n).double()
        rows = V.mT.to(dtype).contiguous()
        expected = (V * f.value(values)[:, None]) @ V.mT
        assert truth.error(native_direct.assemble(rows, values, f, rows.clone()), expected) < limit
        slopes = f.slope(values[..., None], values[:, None])
        expected = V @ (slopes * (V.mT @ (G + G.mT) @ V / 2)) @ V.mT
        found = native_direct.differentiate(rows, values, f, G.to(dtype))
        assert (found - expected).norm() <= max(limit, 1e-11) * expected.norm(), n


@pytest.mark.parametrize("n", [3, 24, 90])
@pytest.mark.parametrize("name", ["sqrt", "inv_sqrt", "inv_root3", "sign"])
def test_float32_meets_tol_where_torch_cannot(name, n, monkeypatch, either_layout):
    A = truth.sample(name, n, (20,), condition=1e5)
    expected = truth.exact(A, truth.CALLS[name][2])
    monkeypatch.setattr(torch.linalg, "eigh", None)
    with matrl_fn.config(mode="direct"):
        assert truth.error(truth.plain(name)(A), expected) <= 3e-6
        assert truth.error(truth.plain(name)(A, tol=2e-7), expected) <= 2e-7


def test_a_singular_float32_root_and_its_gradient():
    X = torch.randn(40, 30, 12)
    A, upstream = (X @ X.mT).requires_grad_(), torch.randn(40, 30, 30)
    twin = A.detach().double().requires_grad_()
    with matrl_fn.config(mode="direct"):
        assert truth.error(matrl_fn.sqrt(A), truth.exact(A, 0.5)) <= 1e-5
        matrl_fn.sqrt(A, damping=1e-3).backward(upstream)
    values, V = torch.linalg.eigh(twin.detach())
    roots = (values.clamp(min=0) + 1e-3).sqrt()
    inside = (
        V.mT @ (upstream + upstream.mT).double() @ V / (2 * (roots[:, None] + roots[..., None]))
    )
    assert truth.error(A.grad, V @ inside @ V.mT) <= 1e-5


@pytest.mark.parametrize("order", ["rising", "falling", "shuffled"])
def test_graded_float64_keeps_its_small_eigenvalues(order, either_layout):
    units = truth.spread(8, 1e5)
    units = {"rising": units.flip(0), "falling": units, "shuffled": units[torch.randperm(8)]}[order]
    A = truth.sample("sqrt", 8, (3,), torch.float64) * torch.outer(units, units)
    for member, found in zip(A, native_direct.eigh(A)[0], strict=True):
        with mpmath.workdps(40):
            expected = mpmath.eigsy(mpmath.matrix(member.tolist()), eigvals_only=True)
        assert found.tolist() == pytest.approx(sorted(map(float, expected)), rel=1e-11, abs=0)


@pytest.mark.parametrize("count", [1, 3, 20])
def test_hard_float64_members_are_as_good_as_in_torch_over_many_draws(count):
    A = truth.sample("sqrt", 8, (20,), torch.float64, condition=1e9)
    exact = torch.stack([promise.by_mpmath(member, -0.5) for member in A])
    with matrl_fn.config(mode="direct"):
        found = torch.cat([matrl_fn.inv_sqrt(part) for part in A.split(count)])
    assert truth.error(found, exact) <= 4 * truth.error(truth.by_eigh(A, -0.5), exact)


def test_torch_takes_over_if_a_lane_does_not_converge(monkeypatch):
    A = truth.sample("sqrt")
    monkeypatch.setattr(native.module, "eigh", lambda *_: torch.nan)
    monkeypatch.setattr(native.module, "by_eigh", lambda *_: (None, torch.nan))
    assert decompose.is_native(A)
    with matrl_fn.config(mode="direct"):
        assert truth.error(matrl_fn.sqrt(A), truth.exact(A, 0.5)) <= 1e-5
