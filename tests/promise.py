"""Random calls, and whether each keeps the promise. The long run in benchmarks/ shares this."""

import math

import mpmath
import numpy as np
import torch

from tests import truth

SHAPES = ["flat", "spiked", "power law", "clustered", "gapped", "near singular"]
NAMES = [*truth.CALLS, "polar"]


def spectrum(shape, n, batch):
    noise = torch.rand(batch, n, dtype=torch.float64)
    index = torch.arange(1, n + 1, dtype=torch.float64)
    return {
        "flat": 1 + noise,
        "spiked": 1 + 0.1 * noise + 40 * noise * (index <= 2),
        "power law": index ** -(0.5 + noise[:, :1]),
        "clustered": 4.0 ** -(index % 3) * (1 + 1e-4 * noise),
        "gapped": torch.where(index <= n / 2, 1.0, 0.03) * (1 + noise),
        "near singular": torch.where(index < n, 1 + noise, 10 ** -(2 + 2.5 * noise)),
    }[shape]


def draw(name, shape, n, batch, dtype, scale=1.0):
    values = spectrum(shape, n, batch)
    if torch.finfo(dtype).bits == 16:
        # Beyond this a half type cannot tell the matrix from a singular one, which is an error.
        values = values.maximum(0.03 * values.amax(-1, keepdim=True))
    if name in truth.INDEFINITE:
        values = values * torch.randn_like(values).sign()
    scale = within_range(name, float(values.abs().max()), scale, dtype)
    A = truth.with_spectrum(values * scale, truth.wide(dtype))
    return (truth.unitary(batch, 2 * n, n, dtype=dtype) @ A if name == "polar" else A).to(dtype)


def within_range(name, largest, scale, dtype):
    """The nearest scale at which the result neither overflows nor underflows."""
    power = truth.CALLS.get(name, (None, None, 0))[2]
    if power == "exp":
        return min(scale, math.log(min(torch.finfo(dtype).max, 1e30)) / 2 / largest)
    if power == "log" or abs(power) <= 1:
        return scale
    return 1 / largest if dtype == torch.half else scale ** (1 / abs(power))


def in_mpmath(power):
    return getattr(mpmath, power or "sign") if power in (0, "log", "exp") else lambda x: x**power


def excess(name, A, X, damping=0.0):
    """The worst member's error over what the promise allows it: at most 1 when it holds."""
    work = A.to(torch.promote_types(A.dtype, torch.float32))
    if name == "polar":
        left, _, right = torch.linalg.svd(work, full_matrices=False)
        X, reference, direct = X.U, truth.exact_polar(A)[0], left @ right
    else:
        power = truth.CALLS[name][2]
        reference = truth.exact(A, power, damping)
        direct = torch.linalg.inv(work) if name == "inv" else truth.by_eigh(work, power, damping)
    ratios = _ratios(X, direct.to(A.dtype), reference)
    if A.dtype == reference.dtype and name != "polar" and ratios.max() > 1:
        # Near float64's limit its eigh is no reference, so a doubt is settled in more digits.
        # Two sound solvers differ by luck there, so the batch's worst errors are compared.
        finer = by_mpmath if A.shape[-1] <= 8 else _refined
        reference = torch.stack([finer(member, power) for member in A])
        allowed = max(4 * truth.error(direct, reference), truth.TOL[A.dtype])
        return truth.error(X, reference) / allowed
    if name != "polar" and power not in ("log", "exp") and 0 < power < 1 and not damping:
        # A high root of float64's own rounding at a zero eigenvalue is beyond tol.
        for member in (ratios > 1).nonzero()[:, 0]:
            reference = by_mpmath(A[member].to(truth.wide(A.dtype)), power)
            ratios[member] = _ratios(X[member], direct[member].to(A.dtype), reference)
    return float(ratios.max())


def _ratios(X, direct, reference):
    allowed = 4 * truth.errors(direct, reference).nan_to_num(torch.inf)
    return (truth.errors(X, reference) / allowed.clamp(min=truth.TOL[X.dtype])).nan_to_num(
        torch.inf
    )


def by_mpmath(A, power):
    with mpmath.workdps(40):
        values, vectors = mpmath.eigh(mpmath.matrix(A.tolist()))
        if not truth.keeps_negatives(power):
            values = [max(value, mpmath.mpf(0)) for value in values]
        mapped = list(map(in_mpmath(power), values))
        rows = (vectors * mpmath.diag(mapped) * vectors.H).tolist()
    X = torch.tensor([[complex(x) for x in row] for row in rows], dtype=torch.complex128)
    return X if A.is_complex() else X.real


def _refined(A, power):
    """A first-order correction of eigh's answer, in long double."""
    V = torch.linalg.eigh(A)[1].numpy().astype(np.clongdouble if A.is_complex() else np.longdouble)
    V = V @ (1.5 * np.eye(len(V)) - 0.5 * V.conj().T @ V)
    inside = V.conj().T @ A.numpy().astype(V.dtype) @ V
    values = inside.diagonal().real
    mapped = getattr(np, power or "sign")(values) if power in (0, "log", "exp") else values**power
    rates = mapped if power == "exp" else (1 if power == "log" else power * mapped) / values
    gaps = values[:, None] - values
    close = np.abs(gaps) <= 1e-9 * np.abs(values)
    slopes = np.where(close, rates, (mapped[:, None] - mapped) / np.where(close, 1, gaps))
    core = slopes * (inside - np.diag(values)) + np.diag(mapped)
    return torch.from_numpy((V @ core @ V.conj().T).astype(A.numpy().dtype))
