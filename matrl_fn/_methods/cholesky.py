"""Negative whole powers of a definite matrix: if A = L L^H, then A^-1 = L^-H L^-1.

That is half the arithmetic of LU, and exactly Hermitian. An indefinite matrix pays only for the
factor that fails.
"""

import functools

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from matrl_fn._eigenvalues import judgement
from matrl_fn._inputs.request import Request
from matrl_fn._inputs.source import Source
from matrl_fn._inputs.stacks import to_host
from matrl_fn._methods import products, protocol
from matrl_fn._methods.protocol import Attempt, Bound, Kind, Method, Refusal
from matrl_schedules.backends import cholesky, native
from matrl_schedules.backends.constants import Stream, gaussian_rows
from matrl_schedules.backends.hermitian import diagonal, frobenius
from matrl_schedules.backends.kernels import Kernels
from matrl_schedules.precision import doubled

_CODE = -4
# With more steps, the squares of a regular matrix's figures could overflow float32.
_PROBES, _STEPS = 8, 3


def _bind(kind: Kind) -> Bound | Refusal:
    if not kind.request.function.inverts:
        return protocol.OTHER_FUNCTION
    is_tiled = kind.reach is not None and not kind.dtype.is_complex and native.tiles_size(kind.size)
    kernels = "native Cholesky factor ({})" if is_tiled else "torch"
    run = protocol.on_tested(functools.partial(_run, kind.request))
    return products.refusal(kind) or Bound(run, kernels)


def _run(request: Request, source: Source) -> Attempt:
    if source.spread > judgement.GRADED_FROM:
        source = source._replace(matrices=doubled(source.matrices))
    A = products.damped(source)
    if (inverse := cholesky.inverse(A)) is None:
        return Attempt()

    def are_regular() -> NDArray[np.bool_]:
        all_vary = judgement.live_units(diagonal(A).real, request, source.dtype).all(-1)
        level = judgement.doubt_level(request, source.dtype)
        return to_host(all_vary & (_conditions(A, inverse) * level < 1))

    # What `pseudo` or `rtol` leaves out is judged against the largest eigenvalue instead.
    second_look = None if request.leaves_out else are_regular
    return products.from_inverse(A, inverse, request, source.dtype, _CODE, second_look)


def _conditions(A: Tensor, inverse: Tensor) -> Tensor:
    """An estimate of rms(w) / min(w), for the eigenvalues w of A scaled to a unit diagonal.

    |A^-1|_F can overstate 1 / min(w) by n^(1/2), but |A^-k|_F^(1/k) only by n^(1/2k). Random
    rows estimate those norms.
    """
    times, units = Kernels.usual(A.shape[-1]).rows_times, diagonal(A).real.sqrt()[:, None]
    rows = probes = gaussian_rows(_PROBES, A, Stream.CHECK)
    rms = frobenius(times(probes / units, A) / units) / (_PROBES * A.shape[-1]) ** 0.5
    for _ in range(_STEPS):
        rows = times(rows * units, inverse) * units
    return rms * (frobenius(rows) / _PROBES**0.5) ** (1 / _STEPS)


METHOD = Method("Cholesky", _CODE, _bind, products.derivative)
