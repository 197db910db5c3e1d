"""Every swap in docs/moving-over.md, warm: python -m benchmarks.swaps [WORD ...]

Each is swept over size, batch, dtype, condition and backward passes. Every cell under 0.9 times
torch is printed. WORD selects swaps by name.
"""

import functools
import itertools
import statistics
import sys
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import torch

import matrl_fn
from benchmarks import common
from benchmarks.rivals import MUON, by_cholesky, quintic_steps

LEVEL = 0.9
SIZES = 2, 4, 8, 16, 32, 64, 128, 256, 512, 1024, 2048
BATCHES = 1, 16, 1024
DTYPES = torch.float32, torch.float64, torch.complex64
EASY, HARD = 10, 1e5
# A batch is left out beyond this many multiplications in one product.
MOST_WORK = 1 << 26
# From this size, only float32 is timed, and a backward pass only on easy input.
LARGE = 1024
# The largest complex matrix. Beyond the native kernels' reach, both sides run the same LAPACK.
LARGEST_COMPLEX = 256
EPS = 1e-6


def by_eigh(f):
    def rival(A):
        w, V = torch.linalg.eigh(A)
        return (V * f(w).unsqueeze(-2)) @ V.mH

    return rival


def by_svd(A):
    U, _, Vh = torch.linalg.svd(A)
    return U @ Vh


def nearest_rotation(A):
    U, _, Vh = torch.linalg.svd(A)
    signs = torch.linalg.det(U @ Vh).detach()[..., None, None]
    return torch.cat([U[..., :-1], U[..., -1:] * signs], -1) @ Vh


def in_one_tensor(module, name):
    """The values, whose gradient is defined whatever the vectors' signs."""
    fn, place = getattr(module, name), {"eigh": 0, "svd": 1}.get(name)
    return fn if place is None else lambda A: fn(A)[place]


class Swap(NamedTuple):
    name: str
    theirs: Callable
    ours: Callable
    has_gradient: bool = True
    is_real: bool = False
    largest: int = SIZES[-1]


SWAPS = [
    Swap("sqrt", by_eigh(torch.sqrt), matrl_fn.sqrt),
    Swap(
        "inv_sqrt",
        by_eigh(lambda w: (w.clamp(min=0) + EPS).rsqrt()),
        lambda A: matrl_fn.inv_sqrt(A, clamp=True, damping=EPS),
    ),
    Swap(
        "inv_root",
        by_eigh(lambda w: (w - w[..., :1].clamp(max=0) + EPS) ** -0.25),
        lambda A: matrl_fn.inv_root(A, 4, lift=True, damping=EPS),
    ),
    Swap("log", by_eigh(torch.log), matrl_fn.log),
    Swap("power 0.3", by_eigh(lambda w: w**0.3), lambda A: matrl_fn.power(A, 0.3)),
    Swap("exp", torch.linalg.matrix_exp, matrl_fn.exp),
    Swap("power 3", lambda A: torch.linalg.matrix_power(A, 3), lambda A: matrl_fn.power(A, 3)),
    Swap("inv", by_cholesky, matrl_fn.inv),
    Swap(
        "pinv",
        lambda A: torch.linalg.pinv(A, rtol=1e-4, hermitian=True),
        lambda A: matrl_fn.inv(A, rtol=1e-4),
    ),
    Swap("apply", by_eigh(torch.tanh), lambda A: matrl_fn.apply(A, torch.tanh)),
    *(
        Swap(
            f"linalg.{name}",
            in_one_tensor(torch.linalg, name),
            in_one_tensor(matrl_fn.linalg, name),
            largest=512,
        )
        for name in ("eigh", "eigvalsh", "svd", "svdvals")
    ),
    Swap(
        "rotation",
        nearest_rotation,
        lambda A: matrl_fn.polar(A, proper=True).U,
        is_real=True,
        largest=512,
    ),
    Swap("polar", by_svd, lambda A: matrl_fn.polar(A).U),
    Swap(
        "Muon",
        lambda G: quintic_steps(G, MUON),
        matrl_fn.orthogonalize,
        has_gradient=False,
        largest=512,
    ),
]


class Cell(NamedTuple):
    n: int
    batch: int
    dtype: torch.dtype
    condition: float
    backward: bool

    def __str__(self):
        words = [f"{self.batch} x {self.n}", str(self.dtype).removeprefix("torch.")]
        return ", ".join(words + ["hard"] * (self.condition == HARD) + ["backward"] * self.backward)


def cells(swap):
    for cell in itertools.starmap(
        Cell, itertools.product(SIZES, BATCHES, DTYPES, (EASY, HARD), (False, True))
    ):
        is_plain = cell.condition == EASY and not cell.backward
        if cell.batch > 1 and cell.batch * cell.n**3 > MOST_WORK:
            continue
        is_doubly_hard = cell.condition == HARD and cell.backward
        if cell.n > swap.largest or (
            cell.n >= LARGE and (cell.dtype != torch.float32 or is_doubly_hard)
        ):
            continue
        # There, rounding makes torch's own complex gradient raise, as depending on a phase.
        if cell.dtype.is_complex and is_doubly_hard:
            continue
        if cell.dtype.is_complex and (swap.is_real or cell.n > LARGEST_COMPLEX):
            continue
        # torch's Muon takes one real matrix at a time.
        if swap.has_gradient or (is_plain and cell[1:3] == (1, torch.float32)):
            yield cell


@functools.cache
def matrices(n, batch, dtype, condition, seed):
    generator, wide = torch.Generator().manual_seed(seed), torch.promote_types(dtype, torch.float64)
    Q = torch.linalg.qr(torch.randn(batch, n, n, dtype=wide, generator=generator)).Q
    A = (Q * condition ** -torch.linspace(0, 1, n, dtype=torch.float64)) @ Q.mH
    return ((A + A.mH) / 2).to(common.DEVICE, dtype).squeeze(0)


def call(fn, A):
    X = fn(A)
    if A.requires_grad:
        torch.autograd.grad(X, A, X.detach())


def speedup(swap, cell):
    first, A = (matrices(*cell[:4], seed).detach().requires_grad_(cell.backward) for seed in (0, 1))
    call(swap.ours, first)
    sides = {side: functools.partial(call, side, A) for side in (swap.theirs, swap.ours)}
    times = common.race(sides, budget=0.03, rounds=1 if cell.n >= LARGE else 3)
    # A loss is timed again for longer, since one stall is enough to cause it.
    if common.ratio(*times.values()) < LEVEL:
        times = common.race(sides, budget=0.2, rounds=3)
    return common.ratio(*times.values()), statistics.median(times[swap.ours])


def summary(losses):
    """The sizes that lose, for single matrices and for batches."""
    groups = defaultdict(list)
    for cell, _ in losses:
        kind = "one" if cell.batch == 1 else "batches"
        groups[kind + " complex" * cell.dtype.is_complex].append(cell.n)
    return "; ".join(f"{kind}, n={spans(set(sizes))}" for kind, sizes in sorted(groups.items()))


def spans(sizes):
    runs = (list(run) for inside, run in itertools.groupby(SIZES, sizes.__contains__) if inside)
    return ", ".join(f"{run[0]}" + f"-{run[-1]}" * (len(run) > 1) for run in runs)


def main(*words):
    rows = []
    for swap in (each for each in SWAPS if not words or each.name in words):
        found = []
        for cell in cells(swap):
            with common.empty_cache():
                ratio, seconds = speedup(swap, cell)
            found.append((cell, ratio))
            if ratio < LEVEL:
                print(f"{swap.name}: {cell}: {ratio:.2f}x, in {seconds * 1e6:.0f} us", flush=True)
        losses = [each for each in found if each[1] < LEVEL]
        ratios = [ratio for _, ratio in found]
        figures = f"{statistics.median(ratios):.1f}x", f"{min(ratios):.1f}x"
        rows.append((swap.name, *figures, f"{len(losses)} of {len(found)}", summary(losses) or "-"))
    columns = "swap", "median", "worst", f"cells under {LEVEL}x", "where"
    with common.table(not words and "swaps", *columns) as row:
        for each in rows:
            row(*each)


if __name__ == "__main__":
    main(*sys.argv[1:])
