import re

import numpy as np
import pytest
import scipy.linalg
import torch

import matrl_fn
from examples import (
    covariance_pooling,
    frechet,
    miss_and_hit,
    poses,
    riemannian,
    shampoo,
    transformer,
    whiten_activations,
    whiten_photographs,
)
from tests import band, truth


def test_the_demo_misses_searches_stores_and_hits(capsys, schedules_win):
    miss_and_hit.main()
    miss, stored, hit = capsys.readouterr().out.split("\n\n")
    assert "counted: misses, tuned, scheduled\n" in miss
    assert "inv_sqrt-" in stored and "route     schedule" in stored
    assert "counted: hits, scheduled\n" in hit
    assert float(re.search(r"error (\S+)", hit)[1]) <= 1e-5


def test_whitening_photographs(tmp_path, schedules_win):
    with truth.on_route("scheduled"):
        assert whiten_photographs.main(side=12, picture=tmp_path / "out.png") <= 1e-5
    assert (tmp_path / "out.png").stat().st_size > 5000


def test_whitening_activations_whose_variances_fall_off():
    band.skip_without_band()
    activations = torch.randn(900, 300) @ truth.with_spectrum(truth.spread(300, 100))
    with matrl_fn.config(mode="direct"), band.on_band():
        errors, whitened = whiten_activations.compare(activations)
    assert errors["matrl_fn"] <= 4 * errors["torch"] < 1e-2
    variances = torch.linalg.eigvalsh(whitened.mT.cov())
    assert variances[0] > 0.2 and variances[-1] == pytest.approx(1, abs=1e-3)


def test_shampoo_agrees_with_scipy_and_descends():
    G, left, right = torch.randn(6, 4), torch.eye(6), torch.eye(4)
    direction = shampoo.shampoo_direction(G, left, right, damping=0.1)
    before, after = (
        scipy.linalg.fractional_matrix_power(S.double().numpy() + 0.1 * np.eye(len(S)), -0.25)
        for S in (left, right)
    )
    assert np.allclose(direction, before @ G.numpy() @ after, atol=2e-3)
    losses = shampoo.main()
    assert losses[-1] < 1e-3 * losses[0]


@pytest.mark.filterwarnings("ignore:Matrix is")
def test_frechet_with_fewer_samples_than_features():
    first, second = torch.randn(20, 64).double(), 1.5 * torch.randn(30, 64).double() + 0.2
    S1, S2 = np.cov(first.mT), np.cov(second.mT)
    cross = scipy.linalg.sqrtm(S1 @ S2).real
    expected = (first.mean(0) - second.mean(0)).square().sum() + np.trace(S1 + S2 - 2 * cross)
    assert float(frechet.fid(first, second)) == pytest.approx(float(expected), rel=1e-6)


def test_the_riemannian_classifier_beats_the_euclidean_one():
    accuracy = riemannian.main()
    assert accuracy["Riemannian"] > max(0.7, accuracy["Euclidean"] + 0.1)
    A = truth.sample("sqrt", 4, (), torch.float64)
    mean = riemannian.karcher_mean(torch.stack([A, torch.eye(4)]), steps=30)
    assert np.allclose(mean, scipy.linalg.sqrtm(A.numpy()))


def test_the_mean_pose_is_the_true_one():
    errors = poses.main()
    assert errors["through matrix_log"] < 0.03 < 0.2 < errors["entry by entry"]


def test_covariance_pooling_matches_its_eigh_twin(schedules_win):
    with truth.counting() as grown:
        accuracy = covariance_pooling.train(covariance_pooling.ours)
    assert accuracy > 0.95
    assert accuracy == pytest.approx(covariance_pooling.train(covariance_pooling.by_eigh), abs=0.01)
    assert grown["tuned"] <= 5 and grown["fallbacks"] < 6 and grown["scheduled"] > 290


def test_a_whole_transformer_trains_on_one_optimizer():
    with truth.on_route("scheduled"):
        first, last = transformer.main(width=32, steps=40)
    assert last < first < 4
