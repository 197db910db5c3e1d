"""polar(A, proper=True)."""

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation
from torch.autograd import gradcheck, gradgradcheck

import matrl_fn
from tests import truth


def nearest_rotation(A):
    left, _, right = torch.linalg.svd(A.double())
    # After `set_num_threads`, torch's determinants of a large batch can be wrong.
    left[..., -1] *= torch.from_numpy(np.linalg.det((left @ right).numpy())[..., None])
    return left @ right


def rotation(A):
    return matrl_fn.polar(A, proper=True).U


def clouds(rank, dtype):
    """Points that span so many dimensions, and the same points turned."""
    points = torch.randn(20, 10, rank).double() @ torch.randn(20, rank, 3).double()
    turns = torch.from_numpy(Rotation.random(20, random_state=0).as_matrix())
    return points.to(dtype), (points @ turns.mT).to(dtype), turns


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "shape", [(1, 1, 1), (50, 2, 2), (50, 3, 3), (9, 7, 7), (4, 30, 30), (2, 260, 260)]
)
def test_it_is_the_nearest_rotation(shape, dtype, schedules_win):
    Q = truth.unitary(*shape)
    Q[::2, :, 0] *= -1
    values = truth.spread(shape[-1], 2.0, shape[:1])
    values[:, -1] /= 10
    A = (Q @ truth.with_spectrum(values, torch.float64)).to(dtype)
    with truth.on_route("direct"):
        U, H = matrl_fn.polar(A, proper=True)
    assert truth.error(U, nearest_rotation(A)) <= truth.TOL[dtype]
    assert truth.error(H, U.double().mT @ A.double()) <= truth.TOL[dtype]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("rank", [0, 1, 2, 3])
def test_it_aligns_planar_and_collinear_points(rank, dtype):
    points, turned, turns = clouds(rank, dtype)
    U = rotation(turned.mT @ points)
    assert torch.allclose(torch.linalg.det(U), torch.ones(20, dtype=dtype))
    assert torch.allclose(points @ U.mT, turned, atol=1e-3)
    assert rank < 2 or torch.allclose(U.double(), turns, atol=1e-3)


@pytest.mark.parametrize("last", [0.4, 0.0, -0.4])
def test_two_derivatives_of_both_factors(last):
    turns = torch.from_numpy(Rotation.random(2, random_state=1).as_matrix())
    A = (
        turns @ truth.with_spectrum([[1.0, 1.0, last], [2.0, 0.7, last]], torch.float64)
    ).requires_grad_()
    fn = lambda B: tuple(matrl_fn.polar(B, proper=True))  # noqa: E731
    assert gradcheck(fn, A, check_forward_ad=True, check_batched_grad=True)
    assert gradgradcheck(fn, A, fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_gradient_at_collinear_points_leaves_out_the_free_turn(dtype):
    points, turned, _ = clouds(1, dtype)
    A = (turned.mT @ points).requires_grad_()
    (gradient,) = torch.autograd.grad(rotation(A), A, G := torch.randn_like(A))
    # Only the line's own direction can be turned, against the one singular value.
    size = torch.linalg.matrix_norm
    assert (size(gradient) <= 2 * size(G) / size(A.detach())).all() and (size(gradient) > 0).all()


def test_it_compiles_and_maps():
    A = torch.randn(6, 3, 3)
    for fn in (torch.vmap(rotation), torch.compile(rotation, fullgraph=True, backend="aot_eager")):
        assert truth.error(fn(A), nearest_rotation(A)) <= 1e-5


@pytest.mark.parametrize("A", [torch.ones(3, 2), torch.eye(3, dtype=torch.complex64)])
def test_only_a_real_square_has_one(A):
    with pytest.raises(ValueError, match=r"real square matrices.*leave it out"):
        rotation(A)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_half_types_rounding_is_no_turn_about_a_line(dtype):
    left, right = torch.rand(2, 200, 3) + 0.1
    left[0], right[0] = torch.tensor([[0.1, 0.2, 0.3], [0.7, 0.5, 0.3]])
    A, G = left[:, :, None] * right[:, None], torch.randn(200, 3, 3)
    gradients = [
        torch.autograd.grad(rotation(B.requires_grad_()), B, G.to(B))[0].float()
        for B in (A.to(dtype), A)
    ]
    # The turn itself is free, so only the sizes can be compared.
    bound = 2 * torch.linalg.matrix_norm(G) / torch.linalg.matrix_norm(A.detach())
    assert all((torch.linalg.matrix_norm(each) <= bound).all() for each in gradients)
