"""Every test, doctest and benchmark starts from an empty cache and the default mode."""

import pytest
import torch


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch, doctest_namespace):
    folder = tmp_path / "cache"
    monkeypatch.setenv("MATRL_FN_CACHE_DIR", str(folder))
    monkeypatch.delenv("MATRL_FN_MODE", raising=False)
    doctest_namespace["torch"] = torch
    torch.manual_seed(0)
    return folder
