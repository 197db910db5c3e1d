"""Derivatives at awkward inputs, and whether each is right. A long run in benchmarks/ shares this.

The truth is Daleckii and Krein's formula, V (F o V^H G V) V^H, where F holds the divided
differences of all that the call does to an eigenvalue. Polar's U has a formula of its own, and its
H is held to H H = A^H A.
"""

import math
from typing import NamedTuple

import numpy as np
import torch

import matrl_fn
from tests import paired, promise, truth
from tests.promise import uniform

ROOTS = [name for name in truth.CALLS if name not in truth.INDEFINITE]
INVERSES = [name for name in truth.CALLS if name.startswith("inv") or name == "power-2"]
# Each kind of input, and the calls that take it.
KINDS = {
    "full rank": [*truth.CALLS, "U", "H"],
    "repeated": [*truth.CALLS, "U", "H"],
    "clustered": [*truth.CALLS, "U", "H"],
    "ill-conditioned": [*truth.CALLS, "U", "H"],
    "low rank": ["sqrt", "root3", "root4", "root2.5", "power3", "exp", "H"],
    "low rank, damped": [*ROOTS, "inv", "power-2"],
    "low rank, pseudo": INVERSES,
    "clamped": [*ROOTS, "power3"],
    "barely clamped": [*ROOTS, "power3"],
    "lifted": ROOTS,
    "cut": [*INVERSES, "power1.7"],
}
PAIRS = [(kind, name) for kind, names in KINDS.items() for name in names]
ON_BAND = ROOTS
KINDS_ON_BAND = ["repeated", "clustered", "ill-conditioned", "low rank, damped", "lifted"]
# A derivative inherits the result's error, and adds its own.
TOLS = 10
# An input counts as within a few roundings of the caller's at this many epsilons of its norm.
ROUNDINGS, DRAWS = 4, 24


class Case(NamedTuple):
    """`zeros` marks the ascending eigenvalues that are zero by construction.

    With `exact`, rounding moves none past 0.
    """

    name: str
    A: torch.Tensor
    options: dict
    zeros: torch.Tensor | None = None
    exact: bool = False
    device: torch.device | str = "cpu"

    def __call__(self, A):
        if self.name not in ("U", "H"):
            return paired.result(self.name, A, self.options)
        U, H = matrl_fn.polar(A)
        return U if self.name == "U" else H


def draw(kind, name, n, batch, dtype, scale=1.0):
    digits, few = -math.log10(torch.finfo(dtype).eps), int(uniform(1, max(2, n - 1)))
    shape = promise.SHAPES[int(uniform(0, 5))]
    values, options = promise.spectrum(shape, n, batch), {}
    values = values / values.amax(-1, keepdim=True)
    damping = 10 ** uniform(-4, 0)
    if kind == "repeated":
        values[:, : few + 1] = values[:, :1]
    elif kind == "clustered":
        centres = values[:, torch.randint(n, (4,))[torch.arange(n) % 4]]
        values = centres * (1 + 10 ** uniform(-digits, -2) * torch.rand_like(values))
    elif kind == "ill-conditioned":
        most = digits if name == "H" else 0.65 * digits
        values = truth.spread(n, 10 ** uniform(2, most), (batch,))
    elif kind.startswith("low rank"):
        values[:, :few] = 0
        options = {"low rank, damped": {"damping": damping}, "low rank, pseudo": {"pseudo": True}}
        options = options.get(kind, {})
    elif kind in ("clamped", "barely clamped", "lifted"):
        depth = uniform(-20, -4) if kind == "barely clamped" else uniform(2.5 - digits, 0)
        values[:, :few] = -(10**depth) * truth.spread(few, 3.0)
        options = {"lift" if kind == "lifted" else "clamp": True, "damping": damping}
    elif kind == "cut":
        least = float(values.min())
        values[:, n - few :] *= least / 100
        options = {"rtol": least / 10}
    if name in truth.INDEFINITE and "damping" not in options:
        values = values * torch.randn_like(values).sign()
    if name == "sign":
        # With all signs alike, the derivative is zero, and has no relative error.
        values[:, -1] = -values[:, 0].sign() * values[:, -1].abs()

    scale = promise.within_range(name, 1.0, scale, dtype)
    if kind == "barely clamped":
        # Only in a feature of its own can an eigenvalue be so small, and still surely negative.
        A = torch.diag_embed(values).to(truth.wide(dtype))
        A[:, few:, few:] = truth.with_spectrum(values[:, few:], A.dtype)
    else:
        A = truth.with_spectrum(values, truth.wide(dtype))
    if name in ("U", "H"):
        A = truth.unitary(batch, int(uniform(n, 2 * n + 1)), n, dtype=dtype) @ A
        A = A.mT if uniform(0, 1) < 0.4 else A
    options = {key: x * scale if key == "damping" else x for key, x in options.items()}
    zeros = values.sort().values == 0 if kind in ("low rank", "low rank, pseudo") else None
    return Case(name, (A * scale).to(dtype), options, zeros, kind == "barely clamped")


def found(case, G, *, forward):
    """The derivative along G, or the gradient with G as the result's weight."""
    A, G = case.A.to(case.device, copy=True), G.to(case.device)
    if forward:
        return torch.func.jvp(case, (A,), (G,))[1].cpu()
    return torch.autograd.grad(case(A.requires_grad_()), A, G)[0].cpu()


def excess(case, *, forward=False):
    """The worst member's error over what is allowed: at most 1 when the derivative is right."""
    allowed = TOLS * case.options.get("tol", truth.TOL[case.A.dtype])
    if case.name == "H":
        return _error_in_gram(case, forward=forward) / allowed
    G, A = torch.randn_like(case.A), case.A.to(truth.wide(case.A.dtype))
    expected = exact(case, A, G, forward=forward)
    errors = truth.errors(found(case, G, forward=forward), expected).nan_to_num(torch.inf)
    if errors.max() <= allowed or case.exact:
        return float(errors.max()) / allowed
    # Along some directions a tiny matrix's derivative all but vanishes, and its rounding does not.
    other = exact(case, A, torch.randn_like(G), forward=forward)
    allowed *= (torch.linalg.matrix_norm(other) / torch.linalg.matrix_norm(expected)).clamp(min=1)
    # Where the condition puts that out of reach, it may be the derivative at a nearby matrix.
    nearby = (exact(case, _nudged(case, A), G, forward=forward) for _ in range(DRAWS))
    moved = torch.stack([truth.errors(X, expected) for X in nearby]).amax(0)
    return float((errors / moved.clamp(min=allowed)).max())


def _nudged(case, A):
    noise = torch.randn_like(A)
    noise = noise if case.name == "U" else (noise + noise.mH) / 2**0.5
    size = ROUNDINGS * torch.finfo(case.A.dtype).eps * torch.linalg.matrix_norm(A, 2)
    return A + noise * size[:, None, None]


def _error_in_gram(case, *, forward):
    wide = truth.wide(case.A.dtype)
    A, H = case.A.to(wide), truth.exact_polar(case.A)[1]
    if forward:
        E = torch.randn_like(case.A)
        change, half = found(case, E, forward=True).to(wide), A.mH @ E.to(wide)
        return truth.error(H @ change + change @ H, half + half.mH)
    W = torch.randn_like(H)
    W = (W + W.mH) / torch.linalg.matrix_norm(A)[:, None, None]
    return truth.error(found(case, (H @ W + W @ H).to(case.A.dtype), forward=False), 2 * A @ W)


def exact(case, A, G, *, forward):
    G = G.to(A.dtype)
    if case.name == "U":
        return _of_polar_factor(A, G)
    values, V = torch.linalg.eigh(A)
    inside = V.mH @ (G + G.mH) / 2 @ V
    values = values if case.zeros is None else values.masked_fill(case.zeros, 0.0)
    # The lowest eigenvalue is subtracted from all, so a direction acts less its part along that.
    is_lifted = (values[:, :1] < 0) & case.options.get("lift", False)
    slopes = _slopes(case, values - values[:, :1] * is_lifted)
    if forward:
        along = inside[:, :1, :1] * is_lifted[..., None] * torch.eye(A.shape[-1])
        return V @ (slopes * (inside - along)) @ V.mH
    inside = slopes * inside
    others = inside.diagonal(0, 1, 2)[:, 1:].sum(-1)
    inside[:, 0, 0] = torch.where(is_lifted[:, 0], -others, inside[:, 0, 0])
    return V @ inside @ V.mH


def _of_polar_factor(A, G):
    """Kenney and Laub's formula, on a full SVD. A row beyond the last singular value has a zero."""
    if A.shape[-2] < A.shape[-1]:
        return _of_polar_factor(A.mH, G.mH).mH
    (L, values, Vh), n = torch.linalg.svd(A), A.shape[-1]
    inside = L.mH @ G @ Vh.mH
    turn = (inside[:, :n] - inside[:, :n].mH) / (values[:, :, None] + values[:, None])
    return L @ torch.cat([turn, inside[:, n:] / values[:, None]], 1) @ Vh


def _slopes(case, values):
    """In long double, where a gap of 1e-7 still leaves twelve digits."""
    x = values.numpy().astype(np.longdouble)
    power, options = truth.CALLS[case.name][2], case.options
    held = (x < 0) & options.get("clamp", False)
    damping, rtol = (
        np.asarray(truth.as_column(options.get(key, 0))) for key in ("damping", "rtol")
    )
    used = np.where(held, 0, x) + damping
    out = np.abs(used) <= rtol * np.abs(used).max(-1, keepdims=True)
    with np.errstate(all="ignore"):
        if power == "exp":
            mapped = rates = np.exp(used)
        else:
            mapped = getattr(np, power or "sign")(used) if power in (0, "log") else used**power
            rates = (1 if power == "log" else power * mapped) / used
            mapped, rates = np.where(out, 0, mapped), np.where(out, 0, rates)
        rates, gaps = np.where(held, 0, rates), x[..., None] - x[:, None]
        reach = 1 if power == "exp" else np.abs(used[..., None])
        near = (np.abs(gaps) <= 1e-7 * reach) & (held[..., None] == held[:, None])
        quotients = (mapped[..., None] - mapped[:, None]) / gaps
    slopes = np.where(near, (rates[..., None] + rates[:, None]) / 2, quotients)
    return torch.from_numpy(slopes.astype(np.float64))
