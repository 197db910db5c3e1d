"""Random calls, and whether each keeps the promise. The long run in benchmarks/ shares this."""

import math
from typing import NamedTuple

import mpmath
import numpy as np
import torch

from tests import truth

SHAPES = ["flat", "spiked", "power law", "clustered", "gapped", "near singular"]
NAMES = [*truth.CALLS, "polar"]
# The calls that have stable schedules, and the kinds of input that only those serve.
STABLE = [name for name in (*truth.SCHEDULED, "polar") if name != "inv"]
HARD = ["definite", "singular", "dead", "below rounding"]
DRAWS, MOST_DRAWS, TINY = 24, 1000, 8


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


def draw_hard(name, kind, n, batch, dtype, scale=1.0):
    """A matrix for which `tol` is out of the dtype's reach, and the options to call it with."""
    digits, inverts = -math.log10(torch.finfo(dtype).eps), name.startswith("inv")
    is_root, options = name not in ("sign", "polar"), {}
    # The limit is where an eigenvalue would count as zero. Only roots and polar go beyond it.
    most = digits + 3 if kind == "below rounding" and name != "sign" else 0.72 * digits
    values = truth.spread(n, 10 ** uniform(0.3 * digits, most), (batch,))
    values *= 1 + 0.2 * torch.rand_like(values)
    if kind in ("singular", "dead") and is_root:
        # Where most features are dead, MKL's eigh often fails, and can then corrupt the heap.
        rank = n - 1 if uniform(0, 1) < 0.3 else int(uniform(0.7 * n if kind == "dead" else 1, n))
        values = truth.spread(n, 10 ** uniform(0, 4), (batch,)) * (torch.arange(n) < rank)
    if kind == "dead" and is_root:
        A = torch.zeros(batch, n, n, dtype=truth.wide(dtype))
        A[:, :rank, :rank] = truth.with_spectrum(values[:, :rank], A.dtype)
        order = torch.randperm(n)
        A = A[:, order][:, :, order]
    else:
        signs = torch.randn_like(values).sign() if name == "sign" else 1
        A = truth.with_spectrum(values * signs, truth.wide(dtype))
    if name == "polar":
        A = truth.unitary(batch, n * int(uniform(1, 3)), n, dtype=dtype) @ A
    if is_root and ((inverts and kind != "definite") or uniform(0, 1) < 0.3):
        options = [{}, {"clamp": True}, {"lift": True}][int(uniform(0, 3))]
        options["damping"] = scale * 10 ** -uniform(0.4 * digits, digits + 5)
    return (A * scale).to(dtype), options


def uniform(low, high):
    return low + (high - low) * float(torch.rand(()))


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


class Rule(NamedTuple):
    """The arguments of `truth.by_eigh`. The tensors have a row for each member."""

    power: float | str
    damping: float | torch.Tensor = 0.0
    lift: bool = False
    clamp: bool = False
    left_out: torch.Tensor | None = None

    def of(self, member):
        return Rule(*(each[member] if torch.is_tensor(each) else each for each in self))

    @property
    def is_plain(self):
        return not any(torch.is_tensor(each) or each for each in self[1:])


def excess(name, A, X, damping=0.0, lift=False, *, clamp=False, left_out=None, tol=None):
    """The worst member's error over what the promise allows it: at most 1 when it holds.

    Beyond `tol`, the error of X A counts too, since a null space's huge values hide all else.
    """
    is_polar = name == "polar"
    A, X = (M.reshape(-1, *A.shape[-2:]) for M in (A, X.U if is_polar else X))
    power, tol = "polar" if is_polar else truth.CALLS[name][2], tol or truth.TOL[X.dtype]
    rule = Rule(power, truth.as_column(damping), lift, clamp, left_out)
    work = A.to(torch.promote_types(A.dtype, torch.float32))
    reference = truth.exact_polar(A)[0] if is_polar else truth.exact(A, *rule)
    ratios = _ratios(A, X, _by_torch(work, rule)[None], reference, tol)
    for member in (ratios > 1).nonzero()[:, 0]:
        # A doubt is settled in more digits, and against torch's worst over several draws.
        own = rule.of(member)
        finer = _finer(A[member], own, reference[member])
        # A tiny matrix has few orders, and an eigenvalue near zero may need many to change sign.
        for count in (DRAWS, MOST_DRAWS)[: 1 + (A.shape[-1] <= TINY)]:
            if count == DRAWS or ratios[member] > 1:
                draws = torch.stack([_redrawn(work[member], own) for _ in range(count)])
                ratios[member] = _ratios(A[member], X[member], draws, finer, tol)
        if ratios[member] > 1 and A.dtype == reference.dtype and own.is_plain and not is_polar:
            # With no digits to spare, some eigenvectors suit one solver, and some the other.
            theirs = [_errors_with_other_eigenvectors(A[member], own) for _ in range(DRAWS)]
            ours = _errors(A[member], X[member], finer)
            ratios[member] = min(ratios[member], _over(ours, torch.stack(theirs, 1), tol))
    return float(ratios.max())


def _by_torch(A, rule):
    if rule.power == "polar":
        left, _, right = torch.linalg.svd(A, full_matrices=False)
        return left @ right
    return torch.linalg.inv(A) if rule.power == -1 and rule.is_plain else truth.by_eigh(A, *rule)


def _redrawn(A, rule):
    """Torch's answer with other rounding: features are shuffled, and each entry rounded anew."""
    order, steps = torch.randperm(A.shape[-1]), torch.randint(-1, 2, A.shape).to(A.real.dtype)
    steps = steps if rule.power == "polar" else steps.tril() + steps.tril(-1).mT
    rows = torch.arange(len(A)) if rule.power == "polar" else order
    shuffled = (A + A * steps * (torch.finfo(A.dtype).eps / 2))[rows][:, order]
    return _by_torch(shuffled, rule)[rows.argsort()][:, order.argsort()]


def _errors_with_other_eigenvectors(A, rule):
    B = truth.with_spectrum(torch.linalg.eigvalsh(A), A.dtype)
    return _errors(B, _by_torch(B, rule), _finer(B, rule, truth.exact(B, *rule)))


def _finer(A, rule, reference):
    """Float64 is no reference near its own limit, nor for a high root of a zero eigenvalue."""
    power = rule.power
    if power == "polar" or not rule.is_plain:
        return reference
    if A.dtype == reference.dtype:
        if len(A) <= TINY:
            return by_mpmath(A, power)
        # A first-order correction does not hold at an eigenvalue that is only rounding.
        return _refined(A, power) if torch.linalg.cond(A) < 1e14 else reference
    is_root = power not in ("log", "exp") and 0 < power < 1
    return by_mpmath(A.to(reference.dtype), power) if is_root and len(A) <= 70 else reference


def _errors(A, X, reference):
    """Of X and of X A, along a new first dimension."""
    A, X = A.to(reference.dtype), X.detach().to(reference.dtype)
    A = (A / A.abs().amax((-2, -1), keepdim=True)).nan_to_num().mH
    both = truth.errors(X, reference), truth.errors(X @ A, reference @ A)
    return torch.stack(both).nan_to_num(torch.inf)


def _over(ours, theirs, tol):
    """`theirs` has a dimension of draws after the first."""
    plain, product = (ours / (4 * theirs.amax(1)).clamp(min=tol)).nan_to_num(torch.inf)
    return torch.where(ours[0] <= tol, plain, plain.maximum(product))


def _ratios(A, X, draws, reference, tol):
    return _over(_errors(A, X, reference), _errors(A, draws.to(X.dtype), reference), tol)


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
