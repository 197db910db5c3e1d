"""The paper's random matrices."""

import numpy as np
import pytest
import torch

from matrl_tuner.paper import distributions


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [
        ("wishart", 1e-3, 0.75),
        ("wishart-unif", 1e-3, 0.75),
        ("uniform", -1, 1),
        ("erdos-renyi", 0, 1.12),
        ("covariance", 0.087, 2.9),
    ],
)
def test_distributions_have_their_limiting_spectrum(name, low, high):
    A = distributions.DISTRIBUTIONS[name](400, torch.Generator().manual_seed(0))
    values = torch.linalg.eigvalsh(A)
    assert (values[0], values[-1]) == pytest.approx((low, high), rel=0.1, abs=1e-9)


def test_quartic_hessian_plain_and_rotated():
    plain, rotated = (
        distributions.DISTRIBUTIONS[name](50, torch.Generator().manual_seed(0))
        for name in ("quartic", "quartic-rotated")
    )
    assert plain.norm() == pytest.approx(1) and plain.min() < 0
    assert torch.allclose(torch.linalg.eigvalsh(rotated), plain.diagonal().sort()[0])


def test_cifar10_loader(tmp_path):
    records = np.random.default_rng(0).integers(0, 256, (6, 3073), dtype=np.uint8)
    with pytest.raises(ValueError, match="binary version"):
        distributions.read_cifar10(tmp_path)
    records[:4].tofile(tmp_path / "data_batch_1.bin")
    records[4:].tofile(tmp_path / "data_batch_2.bin")
    moments = records[:, 1:].T.astype(float) @ records[:, 1:]
    expected = moments / np.linalg.norm(moments) + 1e-3 * np.eye(3072)
    assert np.allclose(distributions.cifar10(tmp_path, torch.Generator()), expected)
    records.ravel()[:-1].tofile(tmp_path / "data_batch_2.bin")
    with pytest.raises(ValueError, match=r"data_batch_2\.bin is not a whole number"):
        distributions.read_cifar10(tmp_path)
