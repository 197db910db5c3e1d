"""Products and inverses on torch."""

import pytest
import torch

from matrl_schedules.backends.kernels import Kernels
from matrl_schedules.torch_internals import onednn_works
from tests import truth


@pytest.mark.parametrize("kernels", [Kernels(), Kernels(128), Kernels(128, onednn=True)])
def test_kernels(kernels):
    A = truth.sample("sqrt", 531, (2,))
    A[1, 0, 0] = -1
    inverse = kernels.spd_inverse(A)
    assert truth.error(inverse[0], A[0].double().inverse()) < 1e-5
    assert inverse[1].isnan().any()
    X = A[:, :400].mT
    assert truth.error(kernels.hermitian_product(X, X), X.double() @ X.double().mT) < 1e-6


def test_a_torch_without_the_onednn_operator(monkeypatch):
    monkeypatch.setattr(torch.ops.mkldnn, "_linear_pointwise", None)
    onednn_works.cache_clear()
    A = torch.randn(1, 256, 256)
    try:
        assert truth.error(Kernels(0, onednn=True).product(A, A), A.double() @ A.double()) < 1e-6
    finally:
        onednn_works.cache_clear()
