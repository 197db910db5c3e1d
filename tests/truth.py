"""Matrices with a chosen spectrum, and references that share no code with the library."""

import contextlib
import functools
import os
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import torch

import matrl_fn
from matrl_fn._cache import cache

ROOT = Path(__file__).parent.parent
TOL = {
    torch.float16: 1e-2,
    torch.bfloat16: 1e-2,
    torch.float32: 1e-5,
    torch.complex64: 1e-5,
    torch.float64: 1e-11,
    torch.complex128: 1e-11,
}
# name: (function, its p or exponent, what it does to an eigenvalue). Power 0 is the sign.
SCHEDULED = {
    "sqrt": ("sqrt", None, 1 / 2),
    "inv_sqrt": ("inv_sqrt", None, -1 / 2),
    "root3": ("root", 3, 1 / 3),
    "inv_root3": ("inv_root", 3, -1 / 3),
    "root4": ("root", 4, 1 / 4),
    "inv_root4": ("inv_root", 4, -1 / 4),
    "inv": ("inv", None, -1),
    "sign": ("sign", None, 0),
}
CALLS = SCHEDULED | {
    "log": ("log", None, "log"),
    "exp": ("exp", None, "exp"),
    "power1.7": ("power", 1.7, 1.7),
    "power-2": ("power", -2, -2),
    "power3": ("power", 3, 3),
    "root2.5": ("root", 2.5, 0.4),
    "inv_root8/3": ("inv_root", Fraction(8, 3), -3 / 8),
}
INDEFINITE = ("sign", "inv", "exp", "power-2", "power3")
ROUTES = ["direct", "scheduled"]


def on_every_route(*others):
    """Parametrises a test by `name` and `route`: each call, on each route that it has."""
    pairs = [(name, "direct") for name in (*CALLS, *others)]
    pairs += [(name, "scheduled") for name in (*SCHEDULED, *others)]
    return pytest.mark.parametrize(("name", "route"), pairs)


needs_torchs_muon = pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="from torch 2.9")


def wide(dtype):
    return torch.promote_types(dtype, torch.float64)


def unitary(*shape, dtype=torch.float64):
    return torch.linalg.qr(torch.randn(*shape, dtype=wide(dtype))).Q


def with_spectrum(values, dtype=torch.float32):
    values = torch.as_tensor(values, dtype=torch.float64)
    Q = unitary(*values.shape, values.shape[-1], dtype=dtype)
    A = (Q * values[..., None, :]) @ Q.mH
    return ((A + A.mH) / 2).to(dtype)


def spread(n, condition=10.0, batch=()):
    return (condition ** -torch.linspace(0, 1, n, dtype=torch.float64)).expand(*batch, n).clone()


def sample(name, n=12, batch=(3,), dtype=torch.float32, condition=10.0):
    """Indefinite where the function allows it."""
    values = spread(n, condition, batch)
    if name in INDEFINITE:
        values[..., 1::2] *= -1
    return with_spectrum(values, dtype)


def keeps_negatives(power):
    return power == "exp" or (power != "log" and power % 1 == 0)


def _eigh(A):
    """torch's, or else NumPy's. MKL can fail on a matrix with many dead features."""
    with contextlib.suppress(torch.linalg.LinAlgError):
        found = torch.linalg.eigh(A)
        if (
            A.requires_grad
            or not A.is_cpu
            or not A.isfinite().all()
            or found.eigenvectors.isfinite().all()
        ):
            return found
    return map(torch.from_numpy, np.linalg.eigh(A.resolve_conj().numpy()))


def as_column(option):
    return option.double().reshape(-1, 1) if torch.is_tensor(option) else option


def by_eigh(A, power, damping=0.0, lift=False, clamp=False, left_out=None):
    """`left_out` marks ascending eigenvalues that are sent to zero."""
    values, vectors = _eigh(A)
    if lift:
        values = values - values[..., :1].clamp(max=0)
    values = values if keeps_negatives(power) and not clamp else values.clamp(min=0)
    values = values + (damping.to(values) if torch.is_tensor(damping) else damping)
    mapped = getattr(values, power or "sign")() if power in (0, "log", "exp") else values**power
    mapped = mapped if left_out is None else mapped.masked_fill(left_out, 0)
    return (vectors * mapped[..., None, :]) @ vectors.mH


def exact(A, *arguments, **options):
    A = A.detach().to(wide(A.dtype))
    return by_eigh((A + A.mH) / 2, *arguments, **options)


def exact_polar(A):
    A = A.detach().to(wide(A.dtype))
    left, values, right = torch.linalg.svd(A, full_matrices=False)
    return left @ right, (right.mH * values[..., None, :]) @ right


def errors(X, reference):
    size = reference.abs().amax((-2, -1), keepdim=True)
    difference = (X.detach().to(reference.dtype) - reference) / size
    return torch.linalg.matrix_norm(difference) / torch.linalg.matrix_norm(reference / size)


def error(X, reference):
    return float(errors(X, reference).max())


@contextlib.contextmanager
def counting():
    """Yields a dict that afterwards holds how much each count grew."""
    before, grown = matrl_fn.stats(), {}
    yield grown
    grown.update({name: value - before[name] for name, value in matrl_fn.stats().items()})


@contextlib.contextmanager
def on_route(route):
    """Fails unless every call inside was answered by that route alone."""
    with counting() as grown:
        yield
    other = "direct" if route == "scheduled" else "scheduled"
    assert grown[route] and not grown[other] and not grown["fallbacks"], grown


def named(name):
    """The function's name, and the arguments that make it this call."""
    fn, number, _ = CALLS.get(name, (name, None, None))
    return fn, {} if number is None else {"exponent" if fn == "power" else "p": number}


def planned(name, route, A, **options):
    fn, own = named(name)
    if route == "scheduled":
        return matrl_fn.plan(fn, A.detach(), schedule="best", **own, **options)
    with matrl_fn.config(mode="direct"):
        return matrl_fn.plan(fn, A.detach(), **own, **options)


def plain(name):
    fn, own = named(name)
    return functools.partial(getattr(matrl_fn, fn), **own)


PRELUDE = """
import json, sys, torch, matrl_fn
from tests import clock, truth
torch.manual_seed(0)
clock.using(clock.Simulated().let_schedules_win())
"""


def start_python(code, **environment):
    """A new process in which schedules win, as with the `schedules_win` fixture."""
    return subprocess.Popen(
        [sys.executable, "-c", PRELUDE + code],
        cwd=ROOT,
        env={**os.environ, **environment},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def forget():
    """The next call reads the cache anew, as in a new process."""
    cache.forget()


def output_of(process):
    out, err = process.communicate(timeout=600)
    assert process.returncode == 0, err
    return out
