"""The estimate of a spectrum, against the one that the matrix was built with."""

import numpy as np
import pytest
import torch

from matrl_schedules import functions
from matrl_schedules.runners.on_torch import Batch
from matrl_tuner.search import spectrum
from tests import truth

N = 500
RANK = torch.arange(1, N + 1).double()
SPECTRA = {
    "decay": 1 + 1e3 * RANK**-2,
    "low rank": torch.where(RANK <= N / 4, 700 - 4 * RANK, 1.0),
    "flat": 1 + RANK / N / 10,
    "identity": torch.ones(N).double(),
    "even": RANK,
    "one near zero": torch.where(RANK == 1, 1e-3, 1 + RANK / 5),
    "power law": 1 / RANK,
}


def estimate(name, A, damping=0.0):
    batch = Batch.of(A[None], torch.tensor([[damping]]) if damping else None)
    return spectrum.estimated(functions.lookup(name), batch)[0] * float(batch.size)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("name", ["sqrt", "polar", "sign"])
@pytest.mark.parametrize("kind", SPECTRA)
def test_the_ends_and_the_middle(kind, name, dtype):
    sizes = SPECTRA[kind] ** (0.5 if name == "polar" else 1)
    A = truth.with_spectrum(sizes * (-1) ** RANK if name == "sign" else sizes, dtype)
    if name == "polar":
        A = truth.unitary(2 * N, N, dtype=dtype).to(dtype) @ A
    found, expected = np.sort(np.abs(estimate(name, A))), sizes.sort().values.numpy()
    assert 0.49 * expected[0] <= found[0] <= 1.1 * expected[0]
    assert 0.99 * expected[-1] <= found[-1] <= 1.05 * expected[-1]
    assert found[N // 2] == pytest.approx(expected[N // 2], rel=0.3)


def test_outliers_are_found_one_by_one():
    values = SPECTRA["decay"]
    found = estimate("sqrt", truth.with_spectrum(values))
    assert found[::-1][:50] == pytest.approx(values[:50].numpy(), rel=1e-3)


@pytest.mark.parametrize("lowest", [0.0, -0.01])
def test_one_zero_or_negative_eigenvalue_under_a_wide_bulk_is_seen(lowest):
    A = truth.with_spectrum(torch.where(RANK == 1, lowest, 1 + RANK))
    assert not spectrum.servable(functions.lookup("sqrt"), estimate("sqrt", A)[None], 1e5)


def test_damping_that_sets_the_low_end_saves_the_factorisation(monkeypatch):
    monkeypatch.setattr("matrl_schedules.backends.kernels.Kernels.factor", None)
    found = estimate("sqrt", truth.with_spectrum(RANK**-3), damping=1e-3)
    assert found[0] == pytest.approx(1e-3, rel=0.01)


def test_members_that_failed_are_among_those_read():
    A = truth.sample("sqrt", 8, (1000,))
    A[501] = truth.sample("sqrt", 8, (), condition=1e4)
    sqrt, batch = functions.lookup("sqrt"), Batch.of(A)
    assert (
        spectrum.estimated(sqrt, batch, [501]).min() < 1e-3 < spectrum.estimated(sqrt, batch).min()
    )


@pytest.mark.parametrize("name", ["sqrt", "polar", "sign"])
def test_a_zero_matrix(name):
    assert not estimate(name, torch.zeros(N, N)).any()
