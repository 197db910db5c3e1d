"""exp, sqrt, log, real powers and sign, by products and inverses alone.

The methods are in Higham, Functions of Matrices (2008), chapters 5, 6, 10 and 11. A member that has
no principal value never converges, and comes out as NaN.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from matrl_schedules.general.algebra import Algebra, Matrix, Number, residual, with_directions

# Each Newton step doubles an eigenvalue's angle from the branch cut, and so its rounding too.
_MOST_STEPS = 36
# More squarings leave no digits, and no logarithm within float64's range needs more roots.
_MOST_SQUARINGS, _MOST_ROOTS = 40, 16
# A series is summed in blocks of this many terms (Paterson and Stockmeyer, 1973).
_BLOCK = 4
# Each series has enough terms to serve a matrix of this size. A greater one would cost more
# products than the squaring or the root that it saves.
_REACH_OF_EXP, _REACH_OF_LOG = 1.25, 0.35


class Task(NamedTuple):
    """`name` is a key of FUNCTIONS, and `order` that of the derivative, which is 0 for f itself.

    `rounding` is the arithmetic's epsilon. Series and iterations stop at an error of `truncation`.
    An eigenvalue up to `angle` below the negative axis takes the branch of those on it. A task
    that `is_quick` may use a less stable method, since what fails will be done again.
    """

    name: str
    exponent: float
    order: int
    size: int
    rounding: float
    truncation: float
    most_error: float
    angle: float
    is_quick: bool = False


class Found(NamedTuple):
    """`error` is what a second run would share, and so could not reveal.

    `doubt` is a cautious estimate of how far rounding was magnified.
    """

    X: Matrix
    doubt: Number
    error: Number


def evaluate(algebra: Algebra, task: Task, A: Matrix, *directions: Matrix) -> tuple[Matrix, Number]:
    """f(A) or its derivative, and the relative error that rounding may have caused.

    Both are NaN for a member that has failed, or whose `error` is too great.
    """
    dual, point = with_directions(algebra, A, list(directions))
    X, doubt, error = FUNCTIONS[task.name](dual, point, task)
    for _ in directions:
        X = X.change
    holds = algebra.less(error, task.most_error)
    X = algebra.sum((holds / holds, X))
    return X, doubt * task.rounding + 0.0 * algebra.norm(X)


def _squared(x: Number) -> Number:
    return x * x


def _series(
    algebra: Algebra, coefficients: Sequence[float], powers: Sequence[Matrix], unit: Number
) -> Matrix:
    """The sum of c_k (unit A)^k, from the first four powers of A."""
    units = list(itertools.accumulate([unit] * _BLOCK, lambda x, y: x * y))
    last, total = algebra.sum((units[-1], powers[-1])), None
    for start in reversed(range(0, len(coefficients), _BLOCK)):
        constant, *others = coefficients[start : start + _BLOCK]
        terms = ((c * own, X) for c, own, X in zip(others, units, powers, strict=False))
        block = algebra.sum(*terms, shift=constant)
        total = block if total is None else algebra.product(total, last, block)
    return total


@functools.cache
def _fitting(
    term: Callable[[int, float], float], least_reach: float, error: float
) -> tuple[int, float]:
    """How many terms to sum, and the greatest x at which the first one left out is within error."""
    count = next(k for k in itertools.count(_BLOCK, _BLOCK) if term(k, least_reach) <= error)
    reach = least_reach
    while term(count, 1.02 * reach) <= error:
        reach *= 1.02
    return count, reach


def _extra_terms(order: int) -> int:
    """A derivative's series converges later."""
    return _BLOCK * math.ceil(order / 2)


def _term_of_exp(k: int, x: float) -> float:
    """Against the least that the sum can be."""
    return x**k / math.factorial(k) * math.exp(x)


class _Squaring(NamedTuple):
    X: Matrix
    norm: Number
    left: Number
    doubt: Number


def _exp(algebra: Algebra, A: Matrix, task: Task) -> Found:
    """exp(A) = exp(A / 2^s)^(2^s), with Taylor's series inside.

    The terms that are left out are multiples of powers of A^4. So s comes from |A^4|^(1/4), which
    for a matrix that is far from normal is much less than |A| (Al-Mohy and Higham, 2009).
    """
    count, reach = _fitting(_term_of_exp, _REACH_OF_EXP, task.truncation)
    coefficients = [1 / math.factorial(k) for k in range(count + _extra_terms(task.order))]
    square, rms = algebra.product(A, A), task.size**-0.5
    powers = A, square, algebra.product(square, A), algebra.product(square, square)
    size = algebra.root(algebra.root(algebra.norm(powers[-1])))
    scale = algebra.larger(algebra.octave(size * (2 / reach)), 1.0)
    X = _series(algebra, coefficients, powers, 1.0 / scale)
    doubt = _squared(_squared(1.0 + algebra.norm(A) * rms / scale))

    def is_open(state: _Squaring) -> Number:
        return algebra.less(1.0, state.left) * algebra.less(state.left, 2.0**_MOST_SQUARINGS)

    def step(state: _Squaring) -> _Squaring:
        norm = algebra.norm(X := algebra.product(state.X, state.X))
        cancellation = algebra.larger(_squared(state.norm) * rms / norm, 1.0)
        return _Squaring(X, norm, state.left * 0.5, state.doubt * 2.0 * cancellation)

    end = algebra.loop(is_open, step, _Squaring(X, algebra.norm(X), scale, doubt))
    # Beside the identity, the scaled matrix loses as many digits in any run.
    return Found(end.X, end.doubt, scale * (task.truncation + task.rounding))


class _Newton(NamedTuple):
    """Y Z tends to I, and is `residual` away from it one step before the result.

    `bulk` is what |Y| would be if nothing had cancelled in that step, and `condition` the greatest
    bulk |Y^-1| so far. `growth` is 2 to the number of steps.
    """

    Y: Matrix
    Z: Matrix
    residual: Number
    bulk: Number
    condition: Number
    growth: Number


def _converged(
    algebra: Algebra, step: Callable[[_Newton], _Newton], state: _Newton, task: Task
) -> tuple[_Newton, Number, Number]:
    """The last state, its doubt, and an error of 1 where it has not converged."""
    # A step takes the residual r to r^2 / 4.
    enough = 2 * task.truncation**0.5

    def is_open(state: _Newton) -> Number:
        return algebra.less(enough, state.residual) * algebra.less(state.growth, 2.0**_MOST_STEPS)

    state = algebra.loop(is_open, step, state)
    holds, doubt = algebra.less(state.residual, enough), _squared(state.condition / task.size)
    # Each derivative converges a step after the one before.
    for _ in range(task.order):
        state = step(state)
    return state, doubt * state.growth, 1.0 - holds


def _coupled_root(algebra: Algebra, A: Matrix, task: Task) -> Found:
    """Denman and Beavers's Y <- (m Y + Z^-1 / m) / 2 and Z <- (m Z + Y^-1 / m) / 2, from A and I.

    The scale m evens out the norms.
    """

    def step(state: _Newton, Zi: Matrix | None = None) -> _Newton:
        Y, Z = state[:2]
        Yi, Zi = algebra.inverse(Y), algebra.inverse(Z) if Zi is None else Zi
        y, z, yi, zi = map(algebra.norm, (Y, Z, Yi, Zi))
        scale = algebra.root(algebra.root(yi * zi / (y * z)))
        own, other = 0.5 * scale, 0.5 / scale
        return _Newton(
            algebra.sum((own, Y), (other, Zi)),
            algebra.sum((own, Z), (other, Yi)),
            residual(algebra, Y, Z),
            own * y + other * zi,
            algebra.larger(state.bulk * yi, state.condition),
            2.0 * state.growth,
        )

    eye, norm = algebra.sum(shift=1.0), algebra.norm(A)
    end, *rest = _converged(algebra, step, step(_Newton(A, eye, 0, norm, 0.0, 1.0), eye), task)
    return Found(end.Y, *rest)


def _root_by_product(algebra: Algebra, A: Matrix, task: Task) -> Found:
    """The same iteration on Y and M = Y Z, which takes Z's place in the state.

    That halves the inverses. But at an angle d from the negative axis it errs by eps / d^2, where
    the coupled form errs by eps / d.
    """

    def step(state: _Newton) -> _Newton:
        M, Mi = state.Z, algebra.inverse(state.Z)
        m, mi = algebra.norm(M), algebra.norm(Mi)
        scale = algebra.root(square := algebra.root(mi / m))
        M = algebra.sum((0.25 * square, M), (0.25 / square, Mi), shift=0.5)
        return _Newton(
            algebra.product(state.Y, algebra.sum((0.5 / scale, Mi), shift=0.5 * scale)),
            M,
            algebra.norm(algebra.sum((1.0, M), shift=-1.0)),
            square * m,
            algebra.larger(state.bulk * mi, state.condition),
            2.0 * state.growth,
        )

    end, doubt, error = _converged(
        algebra, step, _Newton(A, A, 1.0, algebra.norm(A), 0.0, 1.0), task
    )
    # So near the end, Newton and Schulz's step is as good, and needs no inverse.
    return Found(algebra.product(end.Y, algebra.sum((-0.5, end.Z), shift=1.5)), doubt, error)


def _sqrt(algebra: Algebra, A: Matrix, task: Task) -> Found:
    A = algebra.turned(A, -task.angle) if task.angle else A
    X, doubt, error = (_root_by_product if task.is_quick else _coupled_root)(algebra, A, task)
    # X + D has the residual X D + D X, so the error is at least this.
    error = error + residual(algebra, X, X, A) / (2.0 * _squared(algebra.norm(X)))
    return Found(algebra.turned(X, task.angle / 2) if task.angle else X, doubt, error)


def _sign(algebra: Algebra, A: Matrix, task: Task) -> Found:
    """Newton's Y <- (m Y + Y^-1 / m) / 2, which is the iteration above with Z = Y."""

    def step(state: _Newton) -> _Newton:
        Y, Yi = state.Y, algebra.inverse(state.Y)
        y, yi = algebra.norm(Y), algebra.norm(Yi)
        scale = algebra.root(yi / y)
        return state._replace(
            Y=algebra.sum((0.5 * scale, Y), (0.5 / scale, Yi)),
            residual=residual(algebra, Y, Y),
            bulk=scale * y,
            condition=algebra.larger(state.bulk * yi, state.condition),
            growth=2.0 * state.growth,
        )

    end, *rest = _converged(algebra, step, _Newton(A, 0.0, 1.0, algebra.norm(A), 0.0, 1.0), task)
    return Found(end.Y, *rest)


def _term_of_log(k: int, x: float) -> float:
    return x**k / (2 * k + 1) / (1 - x)


class _Rooted(NamedTuple):
    """R is the root of order `scale`, Z = (R - I) (R + I)^-1 and W = Z^2.

    `condition` is that of R + I.
    """

    R: Matrix
    Z: Matrix
    W: Matrix
    W2: Matrix
    condition: Number
    scale: Number
    doubt: Number
    error: Number


def _log(algebra: Algebra, A: Matrix, task: Task) -> Found:
    """Takes square roots until Z is small. Then log R = 2 (Z + Z^3 / 3 + Z^5 / 5 + ...)."""
    count, reach = _fitting(_term_of_log, _REACH_OF_LOG, task.truncation)
    coefficients = [1 / (2 * k + 1) for k in range(count + _extra_terms(task.order))]

    def rooted(R: Matrix, *rest: Number) -> _Rooted:
        inverse = algebra.inverse(above := algebra.sum((1.0, R), shift=1.0))
        Z = algebra.product(algebra.sum((1.0, R), shift=-1.0), inverse)
        W, condition = algebra.product(Z, Z), algebra.norm(above) * algebra.norm(inverse)
        return _Rooted(R, Z, W, algebra.product(W, W), condition, *rest)

    def is_near(state: _Rooted) -> Number:
        return algebra.less(algebra.norm(state.W2), reach**2)

    def is_open(state: _Rooted) -> Number:
        is_sound = algebra.less(state.error, task.most_error)
        return (1.0 - is_near(state)) * is_sound * algebra.less(state.scale, 2.0**_MOST_ROOTS)

    def step(state: _Rooted) -> _Rooted:
        R, doubt, error = _sqrt(algebra, state.R, task)
        return rooted(R, 2.0 * state.scale, state.doubt + doubt, state.error + error)

    end = algebra.loop(is_open, step, rooted(A, 1.0, 0.0, 0.0))
    powers = end.W, end.W2, algebra.product(end.W2, end.W), algebra.product(end.W2, end.W2)
    inner = _series(algebra, coefficients, powers, 1.0)
    X = algebra.product(algebra.sum((2.0 * end.scale, end.Z)), inner)
    doubt = _squared(end.condition / task.size * (1.0 + algebra.norm(end.W) * task.size**-0.5))
    return Found(X, end.doubt + doubt, end.error + (1.0 - is_near(end)))


def _power(algebra: Algebra, A: Matrix, task: Task) -> Found:
    """exp(p log A), in which the logarithm's absolute error becomes a relative one."""
    logarithm = _log(algebra, A, task)
    inner = algebra.sum((task.exponent, logarithm.X))
    (X, doubt, error), size = _exp(algebra, inner, task), algebra.norm(inner)
    doubt = doubt * (1.0 + logarithm.doubt * size * task.size**-0.5)
    return Found(X, doubt, error + logarithm.error + size * task.truncation)


FUNCTIONS: dict[str, Callable[[Algebra, Matrix, Task], Found]] = {
    "matrix_exp": _exp,
    "matrix_log": _log,
    "matrix_sqrt": _sqrt,
    "matrix_sign": _sign,
    "matrix_power": _power,
}
