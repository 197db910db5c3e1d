import copy

import numpy as np
import pytest
import scipy.linalg
import torch
from torch.distributed import checkpoint

from examples.photographs import patches
from matrl_fn._inputs import memory
from matrl_fn.nn import ZCAWhitening
from tests import truth


def images(count=400):
    mixing = truth.with_spectrum(truth.spread(12))
    return (torch.randn(count, 12) @ mixing + 5).view(count, 3, 2, 2)


def test_agrees_with_scipy_and_comes_back(schedules_win):
    x = images()
    with truth.on_route("scheduled"):
        zca = ZCAWhitening(eps=0.1).fit(x)
    rows = x.flatten(1).double().numpy()
    matrix = scipy.linalg.fractional_matrix_power(np.cov(rows.T) + 0.1 * np.eye(12), -0.5)
    assert zca(x).shape == x.shape
    assert np.allclose(zca(x).flatten(1), (rows - rows.mean(0)) @ matrix, atol=1e-4)
    assert torch.allclose(zca.inverse_transform(zca(x)), x, atol=1e-4)


def test_features_in_different_units():
    x = images().flatten(1) * torch.logspace(-3, 3, 12)
    assert torch.allclose(ZCAWhitening(eps=0).fit(x)(x).mT.cov(), torch.eye(12), atol=1e-3)


def test_partial_fit_equals_fit_despite_a_large_mean():
    x = images(5000) + 1e3
    streamed = ZCAWhitening()
    for part in x.split([1, 999, 0, 4000]):
        streamed.partial_fit(part)
    assert torch.allclose(streamed(x), ZCAWhitening().fit(x)(x), atol=1e-3)
    assert torch.allclose(streamed(x).flatten(1).mT.cov(), torch.eye(12), atol=2e-3)


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_state_loads_into_an_unfitted_module(method, tmp_path):
    x = images()
    fitted = torch.nn.Sequential(getattr(ZCAWhitening(eps=0.2), method)(x[:300]))
    torch.save(fitted.state_dict(), tmp_path / "state.pt")
    fresh = torch.nn.Sequential(ZCAWhitening())
    fresh.load_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
    assert torch.allclose(fresh(x), fitted(x), atol=1e-4)
    fresh[0].partial_fit(x[300:])
    assert torch.allclose(fresh(x), ZCAWhitening(eps=0.2).fit(x)(x), atol=1e-4)


def test_bytes_halves_and_gradients():
    pixels = torch.randint(256, (200, 2, 3), dtype=torch.uint8)
    with torch.inference_mode(), torch.autocast("cpu"):
        zca = ZCAWhitening().fit(pixels)
    assert torch.allclose(zca(pixels).flatten(1).mT.cov(), torch.eye(6), atol=1e-4)
    x = pixels.bfloat16().requires_grad_()
    zca(x).sum().backward()
    assert zca(x).dtype == x.grad.dtype == torch.bfloat16


def test_a_failed_fit_loses_nothing():
    x = images()
    zca = ZCAWhitening(eps=0).fit(x)
    before = zca(x)
    with pytest.raises(ValueError, match="NaN"):
        zca.partial_fit(x * torch.nan)
    with pytest.raises(ValueError, match=r"\(3, 2, 2\).*\(400, 2, 2, 2\)"):
        zca.partial_fit(x[:, :2])
    with pytest.raises(ValueError, match="at least 2 samples"):
        zca.fit(x[:1])
    with pytest.raises(torch.linalg.LinAlgError, match="raise eps"):
        zca.fit(x[:5])
    assert torch.equal(zca(x), before)


def test_unfitted():
    with pytest.raises(RuntimeError, match="not fitted"):
        ZCAWhitening()(images())


@pytest.mark.parametrize("dtype", [torch.float32, torch.uint8])
@pytest.mark.parametrize("parts", [1, 4])
def test_the_defaults_whiten_few_patches_with_values_to_255(dtype, parts):
    x = (255 * patches(100, 8, seed=0)).to(dtype)
    zca = ZCAWhitening()
    for part in x.chunk(parts):
        zca.partial_fit(part)
    variances = torch.linalg.eigvalsh(zca(x).flatten(1).double().mT.cov())
    assert variances[-90:].tolist() == pytest.approx([1] * 90, abs=0.02) and variances[92] < 0.01


def test_autocast_changes_nothing():
    x = images().flatten(1) @ truth.with_spectrum(truth.spread(12, 100))
    zca = ZCAWhitening().fit(x)
    with torch.autocast("cpu", torch.bfloat16):
        inside = zca(x), zca.inverse_transform(x)
    assert torch.equal(inside[0], zca(x)) and torch.equal(inside[1], zca.inverse_transform(x))


def test_it_compiles_whole():
    x = images()
    zca = ZCAWhitening().fit(x)
    assert torch.equal(torch.compile(zca, fullgraph=True, backend="aot_eager")(x), zca(x))


def test_too_many_features_are_refused_at_once(monkeypatch):
    monkeypatch.setattr(memory, "host_bytes", lambda: 64e9)
    with pytest.raises(torch.OutOfMemoryError, match=r"187500 features.*844 GB.*64 GB"):
        ZCAWhitening().fit(torch.zeros(2, 3, 250, 250))


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("how", ["fit", "partial_fit"])
def test_an_unfitted_module_loads_from_a_distributed_checkpoint(how, dtype, tmp_path):
    x = torch.randn(50, 2, 3, dtype=dtype)
    fitted, fresh = getattr(ZCAWhitening(0.1), how)(x), ZCAWhitening()
    checkpoint.save({"zca": fitted}, checkpoint_id=tmp_path)
    checkpoint.load({"zca": fresh}, checkpoint_id=tmp_path)
    assert fresh.eps == 0.1 and torch.equal(fresh.scatter, fitted.scatter)
    assert torch.allclose(fresh(x), fitted(x), atol=1e-5)
    assert how != "fit" or fresh.whitening.dtype == dtype


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_an_unfitted_state_is_saved_as_plain_tensors(tmp_path):
    torch.save(copy.deepcopy(ZCAWhitening(0.5).state_dict()), tmp_path / "copied.pt")
    torch.save(ZCAWhitening(0.5).state_dict(), tmp_path / "own.pt")
    checkpoint.save({"zca": ZCAWhitening(0.5)}, checkpoint_id=tmp_path / "shards")
    first, second, third = (ZCAWhitening() for _ in range(3))
    first.load_state_dict(torch.load(tmp_path / "copied.pt", weights_only=True))
    second.load_state_dict(torch.load(tmp_path / "own.pt", weights_only=True))
    checkpoint.load({"zca": third}, checkpoint_id=tmp_path / "shards")
    assert all(zca.eps == 0.5 and type(zca.mean) is torch.Tensor for zca in (first, second, third))


@pytest.mark.parametrize("how", ["fit", "partial_fit"])
def test_a_biased_covariance_is_used_and_saved(how):
    x, fresh = images(20), ZCAWhitening()
    fresh.load_state_dict(getattr(ZCAWhitening(0, unbiased=False), how)(x).state_dict())
    assert not fresh.unbiased and "unbiased=False" in repr(fresh)
    assert torch.allclose(fresh(x).flatten(1).mT.cov(correction=0), torch.eye(12), atol=1e-3)


@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.parametrize("how", ["fit", "partial_fit"])
def test_export_with_a_dynamic_batch(how, strict):
    x = images()
    zca = getattr(ZCAWhitening(0.1), how)(x)
    expected, shapes = zca(x), ({0: torch.export.Dim("batch")},)
    exported = torch.export.export(zca, (x[:5],), dynamic_shapes=shapes, strict=strict).module()
    assert all(torch.allclose(exported(x[:n]), expected[:n], atol=1e-5) for n in (2, 7, 400))


def test_gradients_flow_through_a_fit_only_if_asked():
    x = torch.randn(8, 3, dtype=torch.float64, requires_grad=True)
    zca = ZCAWhitening(0.1, unbiased=False, detach_transforms=False)
    assert torch.autograd.gradcheck(lambda rows: zca(rows, include_fit=True), x)
    assert torch.autograd.gradgradcheck(lambda rows: zca.fit(rows).inverse_transform(rows), x)
    detached = ZCAWhitening(0.1, unbiased=False).fit(x)
    assert not detached.whitening.requires_grad
    assert torch.allclose(copy.deepcopy(zca.fit(x))(x), detached(x))


def test_decorrelated_batch_normalisation_compiles_whole():
    zca = ZCAWhitening(1e-3, unbiased=False, detach_transforms=False)
    torch._dynamo.reset()
    compiled = torch.compile(zca, fullgraph=True, backend="aot_eager")
    for count in (50, 60, 70):
        x = images(count).requires_grad_()
        found, expected = (
            torch.autograd.grad(fn(x, include_fit=True).sin().sum(), x)[0] for fn in (compiled, zca)
        )
        assert torch.allclose(found, expected, atol=1e-4)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:`torch.jit")
@pytest.mark.skipif(not hasattr(torch.jit, "trace"), reason="this torch has dropped it")
def test_a_fitted_module_can_be_traced():
    x = images()
    zca = ZCAWhitening().fit(x)
    assert torch.allclose(torch.jit.trace(zca, x[:5])(x), zca(x))


@pytest.mark.parametrize("cast", ["half", "bfloat16", "float", "double"])
def test_a_cast_never_rounds_the_running_sums(cast):
    x = 10 * torch.randn(2000, 2) @ torch.tensor([[1.0, 1.0], [0.0, 1e-2]])
    zca = getattr(ZCAWhitening().partial_fit(x[:1000]), cast)()
    assert torch.allclose(zca(x[:1000]).mT.cov(), torch.eye(2), atol=1e-3)
    zca = getattr(zca.partial_fit(x[1000:]), cast)()
    assert torch.equal(
        zca.scatter, ZCAWhitening().partial_fit(x[:1000]).partial_fit(x[1000:]).scatter
    )
    assert torch.allclose(getattr(zca, cast)()(x).mT.cov(), torch.eye(2), atol=1e-3)
    assert zca(getattr(x, cast)()).dtype == getattr(x, cast)().dtype
