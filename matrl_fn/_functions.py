"""The public functions."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, Generic, NamedTuple

import numpy as np
from torch import Tensor

from matrl_fn._inputs import arrays
from matrl_fn._inputs.arguments import OnError, Triangle, order
from matrl_fn._inputs.arrays import Matrices
from matrl_fn._inputs.request import request_for
from matrl_fn._spectral import calls
from matrl_fn._torch.dispatch import call
from matrl_schedules import functions

# An option that may have a value for each matrix.
ForEach = float | Tensor | arrays.Array


class Polar(NamedTuple, Generic[Matrices]):
    """The factors of A = U H, from `polar`.

    >>> isinstance(polar(torch.eye(2)), Polar)
    True
    """

    U: Matrices
    H: Matrices


def name_of(fn: str | Callable[..., Any]) -> str:
    """Of one of this module's functions, given as itself or by that name."""
    for name in functions.NAMES:
        if fn is globals()[name] or (isinstance(fn, str) and fn == name):
            return name
    shown = getattr(fn, "__name__", fn)
    raise ValueError(f"there is no function {shown!r}; choose from {', '.join(functions.NAMES)}")


def packed(name: str, found: Sequence[Tensor]) -> Any:
    """The results as the function of that name returns them."""
    if functions.lookup(name).returns_positive_factor:
        return Polar(found[0], found[1])
    return found[0] if len(found) == 1 else (found[0], found[1])


def results(name: str, A: Any, uplo: str | None, **options: Any) -> Any:
    """The results of the function of that name, from its options as the caller gave them."""
    if isinstance(A, np.ndarray):
        options = {option: arrays.as_tensor(value) for option, value in options.items()}
        return [
            arrays.like(A, X) for X in results(name, arrays.as_matrices(name, A), uplo, **options)
        ]
    if calls.is_needed(options):
        return calls.powers(name, A, uplo, options)
    return call(A, request_for(name, A, **options), uplo)


def sqrt(
    A: Matrices,
    *,
    tol: float | None = None,
    damping: ForEach = 0.0,
    clamp: bool = False,
    lift: bool = False,
    UPLO: Triangle | None = None,
    on_error: OnError = "raise",
) -> Matrices:
    """(A + damping I)^(1/2), as `scipy.linalg.sqrtm` gives it.

    Args:
        A: symmetric or Hermitian, positive semidefinite matrices of shape (*, n, n).
        tol: the relative Frobenius error allowed in each matrix. By default 1e-5 in float32, 1e-11
            in float64 and 1e-2 in the half types.
        damping: added to every eigenvalue. A tensor gives each matrix its own, and has a gradient.
        clamp: count every negative eigenvalue as zero, before damping, and never raise for one.
        lift: instead, raise all eigenvalues until the lowest is not negative, before damping.
        UPLO: "L" or "U" reads only the lower or upper triangle, as `torch.linalg.eigh` does.
        on_error: with "nan", a matrix gives NaN where it would raise LinAlgError.

    Raises:
        TypeError, ValueError: for a wrong argument, or a matrix that is not symmetric.
        torch.linalg.LinAlgError: for a clearly negative eigenvalue, without `clamp` or `lift`.

    >>> sqrt(torch.tensor([[5.0, 4.0], [4.0, 5.0]]))
    tensor([[2.0000, 1.0000],
            [1.0000, 2.0000]])
    """
    return results(
        "sqrt", A, UPLO, tol=tol, damping=damping, clamp=clamp, lift=lift, on_error=on_error
    )[0]


def inv_sqrt(
    A: Matrices,
    *,
    tol: float | None = None,
    damping: ForEach = 0.0,
    clamp: bool = False,
    lift: bool = False,
    pseudo: bool = False,
    rtol: ForEach | None = None,
    UPLO: Triangle | None = None,
    on_error: OnError = "raise",
) -> Matrices:
    """(A + damping I)^(-1/2), as `scipy.linalg.fractional_matrix_power(A, -0.5)` gives it.

    Args:
        A: symmetric or Hermitian, positive semidefinite matrices of shape (*, n, n).
        tol: the relative Frobenius error allowed in each matrix. By default 1e-5 in float32, 1e-11
            in float64 and 1e-2 in the half types.
        damping: added to every eigenvalue. A tensor gives each matrix its own, and has a gradient.
        clamp: count every negative eigenvalue as zero, before damping, and never raise for one.
        lift: instead, raise all eigenvalues until the lowest is not negative, before damping.
        pseudo: leave out the eigenvalues that are zero but for rounding.
        rtol: instead, leave out those up to this share of the largest, as `torch.linalg.pinv` does.
            A tensor gives each matrix its own.
        UPLO: "L" or "U" reads only the lower or upper triangle, as `torch.linalg.eigh` does.
        on_error: with "nan", a matrix gives NaN where it would raise LinAlgError.

    Raises:
        TypeError, ValueError: for a wrong argument, or a matrix that is not symmetric.
        torch.linalg.LinAlgError: for a clearly negative eigenvalue without `clamp` or `lift`, or
            for a singular matrix without `damping`, `pseudo` or `rtol`.

    >>> inv_sqrt(torch.diag(torch.tensor([4.0, 0.0])), pseudo=True).diagonal()
    tensor([0.5000, 0.0000])
    """
    return results(
        "inv_sqrt",
        A,
        UPLO,
        tol=tol,
        damping=damping,
        clamp=clamp,
        lift=lift,
        pseudo=pseudo,
        rtol=rtol,
        on_error=on_error,
    )[0]


def sqrt_and_inv_sqrt(
    A: Matrices,
    *,
    tol: float | None = None,
    damping: ForEach = 0.0,
    clamp: bool = False,
    lift: bool = False,
    pseudo: bool = False,
    rtol: ForEach | None = None,
    UPLO: Triangle | None = None,
    on_error: OnError = "raise",
) -> tuple[Matrices, Matrices]:
    """`sqrt` and `inv_sqrt` from one run, in place of `scipy.linalg.sqrtm` and an inverse.

    Args:
        A: symmetric or Hermitian, positive semidefinite matrices of shape (*, n, n).
        tol: the relative Frobenius error allowed in each matrix. By default 1e-5 in float32, 1e-11
            in float64 and 1e-2 in the half types.
        damping: added to every eigenvalue. A tensor gives each matrix its own, and has a gradient.
        clamp: count every negative eigenvalue as zero, before damping, and never raise for one.
        lift: instead, raise all eigenvalues until the lowest is not negative, before damping.
        pseudo: leave out the eigenvalues that are zero but for rounding.
        rtol: instead, leave out those up to this share of the largest, as `torch.linalg.pinv` does.
            A tensor gives each matrix its own.
        UPLO: "L" or "U" reads only the lower or upper triangle, as `torch.linalg.eigh` does.
        on_error: with "nan", a matrix gives NaN where it would raise LinAlgError.

    Raises:
        TypeError, ValueError: for a wrong argument, or a matrix that is not symmetric.
        torch.linalg.LinAlgError: for a clearly negative eigenvalue without `clamp` or `lift`, or
            for a singular matrix without `damping`, `pseudo` or `rtol`.

    >>> sqrt_and_inv_sqrt(torch.tensor([[4.0]]))
    (tensor([[2.]]), tensor([[0.5000]]))
    """
    X, Z = results(
        "sqrt_and_inv_sqrt",
        A,
        UPLO,
        tol=tol,
        damping=damping,
        clamp=clamp,
        lift=lift,
        pseudo=pseudo,
        rtol=rtol,
        on_error=on_error,
    )
    return X, Z


def root(
    A: Matrices,
    p: float | Fraction,
    *,
    tol: float | None = None,
    damping: ForEach = 0.0,
    clamp: bool = False,
    lift: bool = False,
    UPLO: Triangle | None = None,
    on_error: OnError = "raise",
) -> Matrices:
    """(A + damping I)^(1/p), as `scipy.linalg.fractional_matrix_power(A, 1 / p)` gives it.

    Args:
        A: symmetric or Hermitian, positive semidefinite matrices of shape (*, n, n).
        p: any real number from 1. 2, 3 and 4 are the fastest.
        tol: the relative Frobenius error allowed in each matrix. By default 1e-5 in float32, 1e-11
            in float64 and 1e-2 in the half types.
        damping: added to every eigenvalue. A tensor gives each matrix its own, and has a gradient.
        clamp: count every negative eigenvalue as zero, before damping, and never raise for one.
        lift: instead, raise all eigenvalues until the lowest is not negative, before damping.
        UPLO: "L" or "U" reads only the lower or upper triangle, as `torch.linalg.eigh` does.
        on_error: with "nan", a matrix gives NaN where it would raise LinAlgError.

    Raises:
        TypeError, ValueError: for a wrong argument, or a matrix that is not symmetric.
        torch.linalg.LinAlgError: for a clearly negative eigenvalue, without `clamp` or `lift`.

    >>> root(torch.tensor([[27.0]]), 3)
    tensor([[3.]])
    """
    return results(
        "root",
        A,
        UPLO,
        **order("root", p),
        tol=tol,
        damping=damping,
        clamp=clamp,
        lift=lift,
        on_error=on_error,
    )[0]


def inv_root(
    A: Matrices,
    p: float | Fraction,
    *,
    tol: float | None = None,
    damping: ForEach = 0.0,
    clamp: bool = False,
    lift: bool = False,
    pseudo: bool = False,
    rtol: ForEach | None = None,
    UPLO: Triangle | None = None,
    on_error: OnError = "raise",
) -> Matrices:
    """(A + damping I)^(-1/p), as `scipy.linalg.fractional_matrix_power(A, -1 / p)` gives it.

    Args:
        A: symmetric or Hermitian, positive semidefinite matrices of shape (*, n, n).
        p: any real number from 1. 2, 3 and 4 are the fastest.
        tol: the relative Frobenius error allowed in each matrix. By default 1e-5 in float32, 1e-11
            in float64 and 1e-2 in the half types.
        damping: added to every eigenvalue. A tensor gives each matrix its own, and has a gradient.
        clamp: count every negative eigenvalue as zero, before damping, and never raise for one.
        lift: instead, raise all eigenvalues until the lowest is not negative, before damping.
        pseudo: leave out the eigenvalues that are zero but for rounding.
        rtol: instead, leave out those up to this share of the largest, as `torch.linalg.pinv` does.
            A tensor gives each matrix its own.
        UPLO: "L" or "U" reads only the lower or upper triangle, as `torch.linalg.eigh` does.
        on_error: with "nan", a matrix gives NaN where it would raise LinAlgError.

    Raises:
        TypeError, ValueError: for a wrong argument, or a matrix that is not symmetric.
        torch.linalg.LinAlgError: for a clearly negative eigenvalue without `clamp` or `lift`, or
            for a singular matrix without `damping`, `pseudo` or `rtol`.

    >>> inv_root(torch.tensor([[16.0]]), 4)
    tensor([[0.5000]])
    """
    return results(
        "inv_root",
        A,
        UPLO,
        **order("inv_root", p),
        tol=tol,
        damping=damping,
        clamp=clamp,
        lift=lift,
        pseudo=pseudo,
        rtol=rtol,
        on_error=on_error,
    )[0]


def inv(
    A: Matrices,
    *,
    tol: float | None = None,
    damping: ForEach = 0.0,
    pseudo: bool = False,
    rtol: ForEach | None = None,
    UPLO: Triangle | None = None,
    on_error: OnError = "raise",
) -> Matrices:
    """(A + damping I)^-1, as `torch.linalg.inv` gives it.

    Args:
        A: symmetric or Hermitian matrices of shape (*, n, n), definite or not.
        tol: the relative Frobenius error allowed in each matrix. By default 1e-5 in float32, 1e-11
            in float64 and 1e-2 in the half types.
        damping: added to every eigenvalue. A tensor gives each matrix its own, and has a gradient.
        pseudo: leave out the eigenvalues that are zero but for rounding.
        rtol: instead, leave out those up to this share of the largest, as `torch.linalg.pinv` does.
            A tensor gives each matrix its own.
        UPLO: "L" or "U" reads only the lower or upper triangle, as `torch.linalg.eigh` does.
        on_error: with "nan", a matrix gives NaN where it would raise LinAlgError.

    Raises:
        TypeError, ValueError: for a wrong argument, or a matrix that is not symmetric.
        torch.linalg.LinAlgError: for a singular matrix without `damping`, `pseudo` or `rtol`.

    >>> inv(torch.diag(torch.tensor([-2.0, 4.0]))).diagonal()
    tensor([-0.5000,  0.2500])
    """
    return results(
        "inv", A, UPLO, tol=tol, damping=damping, pseudo=pseudo, rtol=rtol, on_error=on_error
    )[0]


def power(
    A: Matrices,
    exponent: ForEach | Fraction,
    *,
    tol: float | None = None,
    damping: ForEach = 0.0,
    clamp: bool = False,
    lift: bool = False,
    pseudo: bool = False,
    rtol: ForEach | None = None,
    UPLO: Triangle | None = None,
    on_error: OnError = "raise",
) -> Matrices:
    """(A + damping I)^exponent, as `scipy.linalg.fractional_matrix_power` gives it.

    Args:
        A: symmetric or Hermitian matrices of shape (*, n, n). They must be positive semidefinite,
            unless the exponent is a whole number.
        exponent: any real number. -1, and 1/2, 1/3 and 1/4 with either sign, are the fastest. A
            tensor gives each matrix its own, and has a gradient.
        tol: the relative Frobenius error allowed in each matrix. By default 1e-5 in float32, 1e-11
            in float64 and 1e-2 in the half types.
        damping: added to every eigenvalue. A tensor gives each matrix its own, and has a gradient.
        clamp: count every negative eigenvalue as zero, before damping, and never raise for one.
        lift: instead, raise all eigenvalues until the lowest is not negative, before damping.
        pseudo: leave out the eigenvalues that are zero but for rounding.
        rtol: instead, leave out those up to this share of the largest, as `torch.linalg.pinv` does.
            A tensor gives each matrix its own.
        UPLO: "L" or "U" reads only the lower or upper triangle, as `torch.linalg.eigh` does.
        on_error: with "nan", a matrix gives NaN where it would raise LinAlgError.

    Raises:
        TypeError, ValueError: for a wrong argument, or a matrix that is not symmetric.
        torch.linalg.LinAlgError: for a clearly negative eigenvalue that has no real power, or for a
            negative power of a singular matrix without `damping`, `pseudo` or `rtol`.

    >>> power(torch.diag(torch.tensor([4.0, 9.0])), 1.5).diagonal()
    tensor([ 8., 27.])
    """
    return results(
        "power",
        A,
        UPLO,
        exponent=exponent,
        tol=tol,
        damping=damping,
        clamp=clamp,
        lift=lift,
        pseudo=pseudo,
        rtol=rtol,
        on_error=on_error,
    )[0]


def log(
    A: Matrices,
    *,
    tol: float | None = None,
    damping: ForEach = 0.0,
    clamp: bool = False,
    lift: bool = False,
    UPLO: Triangle | None = None,
    on_error: OnError = "raise",
) -> Matrices:
    """The logarithm of A + damping I, as `scipy.linalg.logm` gives it.

    Args:
        A: symmetric or Hermitian, positive definite matrices of shape (*, n, n).
        tol: the relative Frobenius error allowed in each matrix. By default 1e-5 in float32, 1e-11
            in float64 and 1e-2 in the half types.
        damping: added to every eigenvalue. A tensor gives each matrix its own, and has a gradient.
        clamp: count every negative eigenvalue as zero, before damping, and never raise for one.
        lift: instead, raise all eigenvalues until the lowest is not negative, before damping.
        UPLO: "L" or "U" reads only the lower or upper triangle, as `torch.linalg.eigh` does.
        on_error: with "nan", a matrix gives NaN where it would raise LinAlgError.

    Raises:
        TypeError, ValueError: for a wrong argument, or a matrix that is not symmetric.
        torch.linalg.LinAlgError: for a clearly negative eigenvalue without `clamp` or `lift`, or
            for a singular matrix without `damping`.

    >>> log(torch.diag(torch.tensor([1.0, 2.0]))).diagonal()
    tensor([0.0000, 0.6931])
    """
    return results(
        "log", A, UPLO, tol=tol, damping=damping, clamp=clamp, lift=lift, on_error=on_error
    )[0]


def exp(A: Matrices, *, tol: float | None = None, UPLO: Triangle | None = None) -> Matrices:
    """The exponential, as `torch.linalg.matrix_exp` gives it. Like that, it overflows silently.

    Args:
        A: symmetric or Hermitian matrices of shape (*, n, n).
        tol: the relative Frobenius error allowed in each matrix. By default 1e-5 in float32, 1e-11
            in float64 and 1e-2 in the half types.
        UPLO: "L" or "U" reads only the lower or upper triangle, as `torch.linalg.eigh` does.

    Raises:
        TypeError, ValueError: for a wrong argument, or a matrix that is not symmetric.

    >>> exp(torch.diag(torch.tensor([0.0, 1.0]))).diagonal()
    tensor([1.0000, 2.7183])
    """
    return results("exp", A, UPLO, tol=tol)[0]


def sign(A: Matrices, *, tol: float | None = None, UPLO: Triangle | None = None) -> Matrices:
    """A with each eigenvalue replaced by -1, 0 or 1, as `scipy.linalg.signm` gives it.

    Args:
        A: symmetric or Hermitian matrices of shape (*, n, n).
        tol: the relative Frobenius error allowed in each matrix. By default 1e-5 in float32, 1e-11
            in float64 and 1e-2 in the half types.
        UPLO: "L" or "U" reads only the lower or upper triangle, as `torch.linalg.eigh` does.

    Raises:
        TypeError, ValueError: for a wrong argument, or a matrix that is not symmetric.

    >>> sign(torch.diag(torch.tensor([-3.0, 0.0, 0.5]))).diagonal()
    tensor([-1.,  0.,  1.])
    """
    return results("sign", A, UPLO, tol=tol)[0]


def apply(
    A: Matrices,
    f: Callable[[Tensor], Tensor],
    *,
    damping: ForEach = 0.0,
    UPLO: Triangle | None = None,
) -> Matrices:
    """A + damping I with each eigenvalue w replaced by f(w), as `scipy.linalg.funm` gives it.

    Its gradient is right at repeated eigenvalues, and reaches the tensors that f closes over.

    Args:
        A: symmetric or Hermitian matrices of shape (*, n, n).
        f: takes a tensor of eigenvalues, of shape (*, n), and maps each to a real number, in torch.
            It may be called more than once. For a half type they are in float32.
        damping: added to every eigenvalue. A tensor gives each matrix its own, and has a gradient.
        UPLO: "L" or "U" reads only the lower or upper triangle, as `torch.linalg.eigh` does.

    Raises:
        TypeError, ValueError: for a wrong argument, a matrix that is not symmetric, or an f whose
            value at one eigenvalue has a gradient with respect to another.

    >>> apply(torch.diag(torch.tensor([-1.0, 2.0])), lambda w: w.clamp(min=0.5)).diagonal()
    tensor([0.5000, 2.0000])
    """
    X = calls.apply(arrays.as_matrices("apply", A), f, arrays.as_tensor(damping), UPLO)
    return arrays.like(A, X)


def polar(A: Matrices, *, tol: float | None = None, proper: bool = False) -> Polar[Matrices]:
    """The factors of A = U H, as `scipy.linalg.polar` gives them.

    U is (*, m, n) with orthonormal columns, or rows if it is wide. H is (*, n, n) and positive
    semidefinite.

    Args:
        A: any matrices, of shape (*, m, n).
        tol: the relative Frobenius error allowed in each matrix. By default 1e-5 in float32, 1e-11
            in float64 and 1e-2 in the half types.
        proper: for real squares, U is the nearest rotation, with determinant 1. H is then U^T A,
            which has one negative eigenvalue if the determinant of A is negative.

    Raises:
        TypeError, ValueError: for a wrong argument.

    >>> polar(torch.tensor([[3.0], [4.0]])).H
    tensor([[5.]])
    """
    return Polar(*results("polar", A, None, tol=tol, proper=proper))


def orthogonalize(G: Matrices, *, quality: float = 1.0) -> Matrices:
    """An approximate polar factor, in place of the five steps inside `torch.optim.Muon`.

    Its spectral norm is at most 1.25. It has no derivative.

    Args:
        G: any matrices, of shape (*, m, n).
        quality: from 1/16 to 16. At 1 it matches or beats torch's steps. A higher one lifts smaller
            singular values, brings them nearer to 1 and takes longer. A lower one saves little.

    Raises:
        TypeError, ValueError: for a wrong argument.

    >>> values = torch.linalg.svdvals(orthogonalize(torch.diag(torch.tensor([100.0, 1.0]))))
    >>> values.round()
    tensor([1., 1.])
    """
    return results("orthogonalize", G, None, quality=quality)[0]
