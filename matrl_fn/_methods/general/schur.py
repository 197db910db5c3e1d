"""The last resort: SciPy's methods on the Schur form, one member at a time and in float64.

Only here are the eigenvalues known, so every error comes from here. A derivative is a corner of the
same function of a block triangular matrix: f([[A, E], [0, A]]) = [[f(A), L(A, E)], [0, f(A)]].
SciPy is imported where it is used, since that takes a while and most programs never come here.
"""

import contextlib
import functools
import math
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from matrl_fn._answer import Answer
from matrl_fn._eigenvalues.judgement import negative_rounding
from matrl_fn._inputs.dtypes import TRAITS
from matrl_fn._inputs.request import Request
from matrl_fn._inputs.source import Source
from matrl_fn._methods import protocol
from matrl_fn._methods.general.iteration import CUT_EPSILONS
from matrl_fn._methods.protocol import Attempt, Bound, Kind, Method
from matrl_schedules.precision import doubled

Array = NDArray[Any]

_CODE = -6
_EPSILON = TRAITS[torch.float64].epsilon
# The Schur form finds an eigenvalue to within this * sqrt(n) * eps * |A|.
_SCHUR_EPSILONS = 4
# A result must meet its equation to this share, or else differ from a second one by at most that.
_MOST_RESIDUAL, _MOST_DIFFERENCE = 1e-6, 1e-2
_LARGEST = 1e60
_SHIFT = "Add a multiple of the identity"
_NO_DIGIT = f"is so near a matrix with no principal value that no digit is left. {_SHIFT}"
_lock = threading.Lock()


class _NoValueError(Exception):
    """Its message follows the member's name."""


class _Schur(NamedTuple):
    """A = Q T Q^H. `size` is that of A in even units, and `error` an eigenvalue's own.

    A `is_singular` to the arithmetic's precision even where a defective zero has split apart.
    """

    T: Array
    Q: Array
    size: float
    error: float
    is_singular: bool


def _bind(kind: Kind) -> Bound:
    run = protocol.on_tested(functools.partial(_run, kind.request), can_run_on=lambda A: A.is_cpu)
    return Bound(run, "SciPy, in float64")


def _run(request: Request, source: Source) -> Attempt:
    count, _, n = source.matrices.shape
    inputs = doubled(source.matrices).numpy().reshape(count, -1, n, n)
    out = np.full_like(inputs[:, 0], np.nan)
    with _leaving_nothing():
        for member, (A, *directions) in enumerate(inputs):
            try:
                out[member] = _of_member(request, source.dtype, A, directions)
            except (_NoValueError, ValueError) as error:
                # SciPy raises the second where a step overflows.
                words = _NO_DIGIT if isinstance(error, ValueError) else error
                if request.raises:
                    raise torch.linalg.LinAlgError(
                        f"{request.name}: {source.name(member)} {words}, or pass on_error='nan'."
                    ) from None
    return Attempt(Answer([torch.from_numpy(out)]))


@contextlib.contextmanager
def _leaving_nothing() -> Iterator[None]:
    """SciPy warns of what is checked here, and draws from NumPy's global generator."""
    with _lock, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        state = np.random.get_state()
        try:
            yield
        finally:
            np.random.set_state(state)


def _of_member(request: Request, dtype: torch.dtype, A: Array, directions: list[Array]) -> Array:
    import scipy.linalg

    if request.name == "matrix_exp":
        return _corner(scipy.linalg.expm, A, directions)
    # A power of 4 keeps every norm within range, and is exact.
    largest = np.abs(A).max()
    unit = 1.0 if 1 / _LARGEST < largest < _LARGEST else 4.0 ** (math.frexp(largest)[1] // 2 - 1)
    A, exponent = A / unit, 0.5 if request.name == "matrix_sqrt" else request.exponent

    def of(B: Array, along: list[Array]) -> Array:
        schur = _schur(B)
        if request.name == "matrix_sign":
            T, f = schur.T, _sign(schur)
        else:
            T, f = _principal(schur, exponent, dtype, is_derivative=bool(along))
        Q, Qh = schur.Q, schur.Q.conj().T
        X = Q @ _corner(f, T, [Qh @ (E / unit) @ Q for E in along]) @ Qh
        return X if dtype.is_complex else X.real

    X = of(A, [])
    # SciPy can be wrong in silence. But far from normal, a right result's residual is large too,
    # so there a second result decides, whose Schur form is another.
    if not _residual(request.name, A, X) <= _MOST_RESIDUAL + negative_rounding(dtype, len(A))[1]:
        moved = A * (1 + _EPSILON * (-1) ** np.arange(len(A)))
        if not np.linalg.norm(of(moved.T, []).T - X) <= _MOST_DIFFERENCE * np.linalg.norm(X):
            raise _NoValueError(_NO_DIGIT)
    if directions:
        X = of(A, directions)
    elif request.name == "matrix_log":
        X += math.log(unit) * np.eye(len(A))
    return X * np.float64(unit) ** exponent


def _corner(f: Callable[[Array], Array], A: Array, directions: list[Array]) -> Array:
    """The derivative along all the directions. Each is scaled, so that its size changes nothing."""
    n, factor, size = len(A), 1.0, min(np.abs(A).max() or 1.0, 1.0)
    for E in directions:
        unit = np.abs(E).max() or 1.0
        A = np.block([[A, np.kron(np.eye(len(A) // n), E / unit * size)], [0 * A, A]])
        factor *= unit / size
    return f(A)[:n, -n:] * factor


def _schur(A: Array) -> _Schur:
    import scipy.linalg

    # The real form keeps real eigenvalues exactly real.
    T, Q = scipy.linalg.schur(A)
    T, Q = (T, Q) if np.iscomplexobj(A) else scipy.linalg.rsf2csf(T, Q)
    # Balancing sets apart the eigenvalues that zeros give exactly, as a pose's last row does, and
    # takes the features' units out of the rest.
    balanced, first, last, *_ = scipy.linalg.get_lapack_funcs("gebal", [A])(A, scale=1, permute=1)
    core = scipy.linalg.svdvals(balanced[first : last + 1, first : last + 1])
    size, share = max(core[0], abs(T.diagonal()).max()), _SCHUR_EPSILONS * _EPSILON * len(A) ** 0.5
    is_singular = core[-1] <= share * core[0] or not T.diagonal().all()
    return _Schur(np.triu(T), Q, size, share * size, bool(is_singular))


def _sign(schur: _Schur) -> Callable[[Array], Array]:
    if schur.is_singular or (abs(schur.T.diagonal().real) <= schur.error).any():
        raise _NoValueError(f"has an eigenvalue on the imaginary axis, which has no sign. {_SHIFT}")
    return lambda T: _split(T, lambda w: w.real > 0, lambda B: np.eye(len(B)), -1.0)


def _principal(
    schur: _Schur, exponent: float, dtype: torch.dtype, *, is_derivative: bool
) -> tuple[Array, Callable[[Array], Array]]:
    """T with exact zeros, and the power of such a triangle, or for 0 its logarithm."""
    import scipy.linalg

    T, values = schur.T.copy(), schur.T.diagonal()
    rounding = negative_rounding(dtype, len(T))[1] * schur.size
    epsilon = TRAITS[TRAITS[dtype].work].epsilon
    off_axis = CUT_EPSILONS * (epsilon * abs(values) + _EPSILON * schur.size)
    is_negative = (values.real <= 0) & (np.abs(values.imag) <= off_axis * dtype.is_complex)
    is_zero = is_negative & (np.abs(values) <= rounding)
    if schur.is_singular or is_zero.any():
        # Rounding moves a zero up as far as down. A root takes the positive ones as they stand,
        # as `sqrt` does, but its derivative among them is infinite.
        level = 2 * np.abs(values[is_zero]).max(initial=0.0) * is_derivative
        is_zero |= np.abs(values) <= max(level, schur.error)
        np.fill_diagonal(T, np.where(is_zero, 0, values))
        if exponent <= 0:
            raise _NoValueError(f"is singular. {_SHIFT}")
        if not is_zero.any() or _nilpotent_part(T) > rounding:
            raise _NoValueError(f"is singular, and its zero eigenvalue is defective. {_SHIFT}")
    if (is_negative := is_negative & ~is_zero).any() and not dtype.is_complex:
        raise _NoValueError(
            "has a negative eigenvalue, so its result is not real. Convert it to a complex dtype, "
            "as with A.to(torch.complex128)"
        )
    # Those on the axis take the upper branch, and those just below it are carried round to there.
    angles = abs(np.angle(-values[is_negative & (values.imag <= 0)]))
    turn = np.exp(-2j * angles.max(initial=_EPSILON)) if len(angles) else 1.0

    def of_regular(B: Array) -> Array:
        if not exponent:
            return scipy.linalg.logm(B * turn) - np.log(turn) * np.eye(len(B))
        if exponent == 0.5:
            return scipy.linalg.sqrtm(B * turn) / turn**exponent
        return scipy.linalg.fractional_matrix_power(B * turn, exponent) / turn**exponent

    if not is_zero.any():
        return T, of_regular
    return T, lambda B: _split(B, lambda w: w != 0, of_regular, 0.0)


def _nilpotent_part(T: Array) -> float:
    import scipy.linalg

    T, _, count = scipy.linalg.schur(T, sort=lambda w: w != 0)
    return float(np.linalg.norm(T[count:, count:]))


def _split(
    T: Array, is_first: Callable[[complex], bool], of_first: Callable[[Array], Array], rest: float
) -> Array:
    """The function that is `of_first` on some of a triangle's eigenvalues, and elsewhere `rest`.

    It commutes with T, which gives a Sylvester equation for the block between the two (Parlett).
    """
    import scipy.linalg

    T, Q, k = scipy.linalg.schur(T, sort=is_first)
    F = rest * np.eye(len(T), dtype=T.dtype)
    if k:
        F[:k, :k] = of_first(T[:k, :k])
    if 0 < k < len(T):
        right = F[:k, :k] @ T[:k, k:] - rest * T[:k, k:]
        F[:k, k:] = scipy.linalg.solve_sylvester(T[:k, :k], -T[k:, k:], right)
    return Q @ F @ Q.conj().T


def _residual(name: str, A: Array, X: Array) -> float:
    """Infinite for a real power, which has no equation."""
    import scipy.linalg

    norm = np.linalg.norm
    if name == "matrix_power":
        return math.inf
    if name == "matrix_sign":
        return float(norm(X @ X - np.eye(len(A))) + norm(X @ A - A @ X) / norm(A))
    image = X @ X if name == "matrix_sqrt" else scipy.linalg.expm(X)
    return float(norm(image - A) / (norm(A) or 1.0))


METHOD = Method("Schur", _CODE, _bind, protocol.no_derivative)
