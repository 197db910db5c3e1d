"""Every test and benchmark starts from an empty cache and the default mode."""

import pytest
import torch


@pytest.fixture(autouse=True)
def cache(request, tmp_path, monkeypatch, doctest_namespace):
    folder = tmp_path / "cache"
    monkeypatch.setenv("MATRL_FN_CACHE_DIR", str(folder))
    monkeypatch.delenv("MATRL_FN_MODE", raising=False)
    if isinstance(request.node, pytest.DoctestItem):
        # A search may pick another route on each run, whose last digits differ.
        monkeypatch.setenv("MATRL_FN_MODE", "lookup")
    doctest_namespace["torch"] = torch
    torch.manual_seed(0)
    return folder
