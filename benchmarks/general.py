"""General matrices, beside torch, SciPy and JAX: python -m benchmarks.general

torch has only the exponential, so for the others it goes through `eig`. JAX is compiled, and has
the exponential and the square root. The truth is SciPy's in float64, on the first members.
"""

import statistics
import time
import warnings

import jax
import numpy as np
import scipy.linalg
import torch

from benchmarks import common
from matrl_fn import linalg

# SciPy loops over a batch, so it is timed on this many members, and that time is scaled up.
SCIPYS_SHARE = 128
# The last library's threads go on spinning for a while.
PAUSE = 0.15
# (function, batch, size, with a backward pass)
ROWS = [
    ("exp", 50_000, 3, False),
    ("exp", 5000, 4, True),
    ("exp", 300, 30, False),
    ("exp", 1, 4, False),
    ("exp", 1, 600, False),
    ("log", 20_000, 4, False),
    ("log", 5000, 4, True),
    ("log", 1, 300, False),
    ("sqrt", 1000, 12, False),
    ("sqrt", 1, 400, False),
    ("power", 3000, 6, False),
    ("sign", 1000, 10, False),
]
OF_EIGENVALUES = {
    "log": torch.log,
    "sqrt": torch.sqrt,
    "power": lambda w: w**0.25,
    "sign": lambda w: w.real.sign(),
}


def draw(name, batch, n):
    A = 0.7 * torch.randn(batch, n, n) / n**0.5
    if name == "sign":
        return 0.3 * A + torch.diag((-1.0) ** torch.arange(n))
    return A if name == "exp" else torch.linalg.matrix_exp(A)


def ours(name, A):
    return linalg.matrix_power(A, 0.25) if name == "power" else getattr(linalg, f"matrix_{name}")(A)


def by_torch(name, A):
    if name == "exp":
        return torch.linalg.matrix_exp(A)
    w, V = torch.linalg.eig(A)
    return torch.linalg.solve(V, V * OF_EIGENVALUES[name](w)[:, None], left=False).real


def by_scipy(name, A):
    if name == "power":
        return np.stack([scipy.linalg.fractional_matrix_power(each, 0.25) for each in A]).real
    return np.stack([getattr(scipy.linalg, f"{name}m")(each) for each in A]).real


def by_jax(name, A, backward):
    """Its work, or None."""
    if name not in ("exp", "sqrt"):
        return None
    fn = jax.vmap(getattr(jax.scipy.linalg, f"{name}m"))
    compiled = jax.jit((lambda X: jax.vjp(fn, X)[1](X)[0]) if backward else fn)
    array = jax.numpy.asarray(A.numpy())
    return lambda: compiled(array).block_until_ready()


def seconds(work):
    time.sleep(PAUSE)
    work()
    return statistics.median(common.race({"": work}, budget=0.3)[""])


def measured(name, batch, n, backward):
    A = draw(name, batch, n).requires_grad_(backward)
    few = A[:SCIPYS_SHARE].detach()

    def in_torch(fn):
        return lambda: torch.autograd.grad(fn(name, A), A, A) if backward else fn(name, A)

    time.sleep(PAUSE)
    times = common.race({"ours": in_torch(ours), "torch": in_torch(by_torch)})
    own, jaxs = statistics.median(times["ours"]), by_jax(name, A.detach(), backward)
    gains = [
        common.ratio(times["torch"], times["ours"]),
        not backward and seconds(lambda: by_scipy(name, few.numpy())) * batch / len(few) / own,
        jaxs and seconds(jaxs) / own,
    ]
    exact = by_torch(name, few.double())
    if name != "sign":  # SciPy's stops early
        exact = torch.from_numpy(by_scipy(name, few.double().numpy()))
    results = ours(name, few), by_torch(name, few), torch.from_numpy(by_scipy(name, few.numpy()))
    return [
        f"{name}{' + backward' * backward}, {batch} of n={n}",
        f"{own * 1e3:.3g}",
        *(f"**{gain:.{1 if gain < 20 else 0}f}x**" if gain else "-" for gain in gains),
        *(f"{common.error(X, exact):.0e}" for X in results),
    ]


def main():
    warnings.simplefilter("ignore")
    torch.manual_seed(1)
    columns = "call", "ms", "over torch", "SciPy", "JAX", "error", "torch's", "SciPy's"
    with common.table("general", *columns) as row:
        for each in ROWS:
            row(*measured(*each))


if __name__ == "__main__":
    main()
