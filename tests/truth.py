"""Matrices with a chosen spectrum, and references that share no code with the library."""

import contextlib
import functools
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import matrl_fn

ROOT = Path(__file__).parent.parent
TOL = {
    torch.float16: 1e-2,
    torch.bfloat16: 1e-2,
    torch.float32: 1e-5,
    torch.complex64: 1e-5,
    torch.float64: 1e-11,
    torch.complex128: 1e-11,
}
# name: (function, p, power)
CALLS = {
    "sqrt": ("sqrt", None, 1 / 2),
    "inv_sqrt": ("inv_sqrt", None, -1 / 2),
    "root3": ("root", 3, 1 / 3),
    "inv_root3": ("inv_root", 3, -1 / 3),
    "root4": ("root", 4, 1 / 4),
    "inv_root4": ("inv_root", 4, -1 / 4),
    "inv": ("inv", None, -1),
    "sign": ("sign", None, 0),
}
ROUTES = ["direct", "scheduled"]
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
    if name in ("sign", "inv"):
        values[..., 1::2] *= -1
    return with_spectrum(values, dtype)


def by_eigh(A, power, damping=0.0):
    values, vectors = torch.linalg.eigh(A)
    values = values.clamp(min=0) if power not in (0, -1) else values
    mapped = values.sign() if power == 0 else (values + damping) ** power
    return (vectors * mapped[..., None, :]) @ vectors.mH


def exact(A, power, damping=0.0):
    A = A.detach().to(wide(A.dtype))
    return by_eigh((A + A.mH) / 2, power, damping)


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


def planned(name, route, A, **options):
    fn, p, _ = CALLS.get(name, (name, None, None))
    if route == "scheduled":
        return matrl_fn.plan(fn, A.detach(), p=p, schedule="best", **options)
    with matrl_fn.config(mode="direct"):
        return matrl_fn.plan(fn, A.detach(), p=p, **options)


def plain(name):
    fn, p, _ = CALLS[name]
    return functools.partial(getattr(matrl_fn, fn), **({"p": p} if p else {}))


PRELUDE = """
import json, sys, torch, matrl_fn
from matrl_tuner import tuning
from tests import repeatable, truth
torch.manual_seed(0)
repeatable.without_timings(setattr)
repeatable.let_schedules_win(setattr)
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


def output_of(process):
    out, err = process.communicate(timeout=600)
    assert process.returncode == 0, err
    return out
