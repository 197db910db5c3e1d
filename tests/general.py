"""Awkward general matrices, their functions by mpmath, and whether a result keeps the promise.

A long run in benchmarks/ shares this.
"""

import math
import warnings

import mpmath
import numpy as np
import scipy.linalg
import torch

from matrl_fn import linalg
from tests import truth
from tests.promise import uniform

EXPONENTS = {"sqrt": 0.5, "twelfth": 1 / 12, "power-1.3": -1.3}
NAMES = ["exp", "log", "sign", *EXPONENTS]
KINDS = ["ordinary", "non-normal", "defective", "stiff", "badly scaled", "half turn", "pose"]
DTYPES = [torch.float32, torch.float64, torch.complex64, torch.complex128]
DIGITS, DRAWS = 30, 24


def call(name, A, **options):
    if name in EXPONENTS and name != "sqrt":
        return linalg.matrix_power(A, EXPONENTS[name], **options)
    return getattr(linalg, f"matrix_{name}")(A, **options)


def turning(n, angles, dtype):
    """A rotation of real space, or a unitary matrix, and its logarithm."""
    if dtype.is_complex:
        logarithm = torch.diag(1j * angles[torch.arange(n) // 2] * (-1) ** torch.arange(n))
    else:
        beside = torch.diag(angles[torch.arange(n - 1) // 2] * (torch.arange(n - 1) % 2 == 0), 1)
        logarithm = beside - beside.mT
    Q = truth.unitary(n, n, dtype=dtype)
    X = torch.from_numpy(scipy.linalg.expm(logarithm.numpy()))
    return Q @ X @ Q.mH, Q @ logarithm @ Q.mH


def draw(kind, name, n, dtype):
    """One matrix that has a principal value."""
    wide, digits = truth.wide(dtype), -math.log10(torch.finfo(dtype).eps)
    Q, eye, noise = truth.unitary(n, n, dtype=dtype), torch.eye(n), torch.randn(n, n, dtype=wide)
    signs = (-1) ** torch.arange(n) if name in ("sign", "exp") else torch.ones(n)
    values = (0.3 + 2 * torch.rand(n).double()) * signs
    angles = 3 * torch.rand(n).double()
    if kind == "non-normal":
        A = torch.diag(values) + noise.triu(1) * 10 ** uniform(0, 0.7 * digits / n)
        A = (A, A.mT, Q @ A @ Q.mH)[int(uniform(0, 3))]
    elif kind == "defective":
        A = torch.diag(values[torch.arange(n) // 3]) + torch.diag(torch.ones(n - 1), 1)
        A = A.to(wide) if uniform(0, 1) < 0.3 else Q @ A.to(wide) @ Q.mH
    elif kind == "stiff" and name == "exp":
        rates = torch.rand(n, n).double() * 10 ** (uniform(0, 6) * torch.rand(n, 1))
        A = (rates - torch.diag(rates.sum(1))).to(wide)
    elif kind == "stiff":
        S = eye + 0.3 * noise / n**0.5
        A = S * (truth.spread(n, 10 ** uniform(1, 0.7 * digits)) * signs) @ torch.linalg.inv(S)
    elif kind == "half turn":
        angles[0] = math.pi - 10 ** uniform(2 - min(digits, 11), -1)
        A = turning(n, angles / 2 if name == "sign" else angles, dtype)[name == "exp"]
    elif kind == "pose":
        A = torch.block_diag(
            turning(n - 1, angles / 2.5 ** (name == "sign"), dtype)[name == "exp"],
            torch.tensor([[name != "exp"]]) * signs[-1],
        )
        A[:-1, -1] = noise[:-1, -1] * 10 ** uniform(-2, 6)
    else:
        A = torch.diag(values) + 0.12 * noise / n**0.5
        if kind == "badly scaled":
            units = 10 ** (uniform(1, 6) * torch.rand(n).double())
            A = A * units[:, None] / units
    if name != "exp" and uniform(0, 1) < 0.2:
        A = A * 10 ** uniform(-12, 12)
    return (A * 10 ** uniform(-3, 1) if name == "exp" and kind == "ordinary" else A).to(dtype)


def exact(name, A, longest_block=3):
    """Through the eigenvectors of a matrix that differs in digit 30, and is never defective.

    Each row of a Jordan block then costs that many digits.
    """
    with mpmath.workdps(10 + DIGITS * longest_block):
        M, n = mpmath.matrix(A.tolist()), len(A)
        moved = mpmath.diag(
            [mpmath.mpf(10) ** -DIGITS * (k + 1) * float(A.abs().max()) for k in range(n)]
        )
        values, V = mpmath.eig(M + moved)
        f = {"exp": mpmath.exp, "log": mpmath.log, "sign": lambda w: mpmath.sign(w.real)}.get(
            name, lambda w: w ** mpmath.mpf(EXPONENTS[name])
        )
        X = V * mpmath.diag([f(w) for w in values]) * mpmath.inverse(V)
        return torch.tensor(np.array(X.tolist(), dtype=complex))


def by_scipy(name, A):
    """In A's own precision. Its `signm` stops early, so the sign is (A^2)^(-1/2) A."""
    A = A.numpy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if name == "sign":
            X = np.linalg.solve(scipy.linalg.sqrtm(A @ A), A)
        elif name in ("exp", "log", "sqrt"):
            X = getattr(scipy.linalg, f"{name}m")(A)
        else:
            X = scipy.linalg.fractional_matrix_power(A, EXPONENTS[name])
    return torch.from_numpy(X)


def excess(name, A, X, expected=None):
    """One matrix's error over what the promise allows it: at most 1 when it holds.

    Beyond `tol`, that is 4 times SciPy's worst, on copies whose entries are rounded anew.
    """
    expected = exact(name, A) if expected is None else expected
    error, tol = truth.error(X, expected), truth.TOL[A.dtype]
    if not error > tol:
        return error / tol if error <= tol else math.inf
    theirs, wide = [], A.to(truth.wide(A.dtype))
    for _ in range(DRAWS):
        rounded = (wide * (1 + torch.finfo(A.dtype).eps * (torch.rand(A.shape) - 0.5).double())).to(
            A
        )
        theirs.append(truth.error(by_scipy(name, rounded), expected))
    return error / max(tol, 4 * float(np.nanmax(theirs)))
