import pytest
import torch

import matrl_fn
from matrl_schedules.backends import native_direct


@pytest.fixture
def ran(monkeypatch):
    """For each run of a native decomposition, whether it computed vectors."""
    runs = []
    for name in ("eigh", "svd"):

        def spy(A, own=vars(native_direct)[name], **options):  # noqa: B008
            runs.append(options["vectors"])
            return own(A, **options)

        monkeypatch.setattr(native_direct, name, spy)
    return runs


@pytest.fixture(params=["linalg", "accelerate"])
def ours(request):
    """Calls a decomposition by its name, in one of the two ways."""

    def call(name, *arguments, **options):
        if request.param == "linalg":
            return getattr(matrl_fn.linalg, name)(*arguments, **options)
        with matrl_fn.accelerate():
            return getattr(torch.linalg, name)(*arguments, **options)

    return call
