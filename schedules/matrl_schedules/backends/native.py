"""The compiled CPU kernels: whether they can be used, where they pay, and the calls into them.

Every tensor is a (batch, rows, columns) stack for which `serves` holds, and is contiguous except
in `multiply`. native_direct.py has the direct route's decompositions.
"""

from collections.abc import Container, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from matrl_schedules.backends import extension
from matrl_schedules.steps.program import INPUT, Program
from matrl_schedules.torch_internals import is_plain

DTYPES = (torch.float32, torch.float64)
# The executor keeps its own copies of its values. Beyond this they would take too much memory.
MAX_ENTRIES = 1024 * 1024
# A smaller matrix fits the cache as it is, and packing its tiles would cost more than it saves.
_TILED_FROM = 96
_LARGE_PAGES_FROM = 4 << 20


class Reach(NamedTuple):
    """The largest sizes at which an instruction set's kernels were measured to beat torch's.

    Beyond `factors`, a Cholesky factor is as fast from tiled products, which take less memory.
    Up to `lanes`, the eigh may take one matrix to a vector lane. A group of lanes costs as much
    half full as full, so that needs a member for each `size_per_member` of the size.
    The complex eigh and the SVD always take lanes, so they reach less far for a matrix `alone`.
    Functions of `general` matrices take lanes in any batch, so that no member's bits depend on it.
    `solves` is for the factors and solves that `accelerate` replaces.
    """

    products: int
    factors: int
    eigh: int
    lanes: int
    size_per_member: int
    complex_lanes: int = 96
    complex_alone: int = 24
    svd_lanes: int = 24
    svd_alone: int = 10
    general: int = 48
    solves: int = 32


_REACH = {
    "avx512": Reach(products=512, factors=896, eigh=256, lanes=128, size_per_member=4),
    "avx2": Reach(products=512, factors=896, eigh=256, lanes=128, size_per_member=8),
    "portable": Reach(
        products=32,
        factors=32,
        eigh=96,
        lanes=96,
        size_per_member=8,
        complex_lanes=48,
        complex_alone=16,
        svd_lanes=16,
        svd_alone=8,
        general=32,
        solves=12,
    ),
}


class SkewLimits(NamedTuple):
    """The kernels accept a skew part K of A if |K| <= of_norm * |A|, and also |K| <= rounding * |A|
    + of_units * min|diag A| + absolute.
    """

    of_norm: float
    rounding: float
    of_units: float
    absolute: float = 0.0


class PartialFractions(NamedTuple):
    """constant + sum of weight / (x + shift) + sum of Re(weight / (x + i shift))"""

    constant: float
    shifts: Sequence[float]
    weights: Sequence[float]
    imaginary_shifts: Sequence[float] = ()
    complex_weights: Sequence[complex] = ()


if TYPE_CHECKING:
    from matrl_schedules import _native

    module = _native
else:
    module = extension.module  # None where the kernels are missing
INSTRUCTION_SETS: tuple[str, ...] = tuple(module.instruction_sets()) if module else ()
_chosen = INSTRUCTION_SETS[0] if INSTRUCTION_SETS else None


def use_instruction_set(name: str) -> None:
    """For tests and benchmarks. The widest is the default."""
    global _chosen
    module.use_instruction_set(name)
    _chosen = name


def instruction_set() -> str | None:
    """None where the kernels are not built, or are switched off."""
    return None if extension.switch() == "0" else _chosen


def serves(A: Tensor, dtypes: Container[torch.dtype] = DTYPES) -> bool:
    """Whether the kernels may work on this tensor. They use its memory behind torch's back."""
    return is_plain(A) and A.is_cpu and A.dtype in dtypes and is_on()


def is_on() -> bool:
    """For a caller that would gain by the kernels, and so is told if they are missing."""
    if module is None:
        extension.report_missing()
    return module is not None and extension.switch() != "0"


def reach() -> Reach:
    """Only where the kernels are built."""
    assert _chosen is not None
    return _REACH[_chosen]


def thread_count(dtype: torch.dtype) -> int:
    """How many threads work on a CPU tensor. In a forked child, the kernels have only one."""
    is_native = dtype in DTYPES and instruction_set() is not None
    return 1 if is_native and not module.has_thread_pool() else torch.get_num_threads()


def multiplies_faster(n: int) -> bool:
    return _chosen is not None and n <= _REACH[_chosen].products


def factors_faster(n: int) -> bool:
    return _chosen is not None and n <= _REACH[_chosen].factors


def tiles_faster(A: Tensor) -> bool:
    """Whether `multiply` serves products with this factor, and can be expected to beat torch's."""
    return tiles_size(max(A.shape[-2:])) and serves(A)


def tiles_size(long_side: float) -> bool:
    return long_side >= _TILED_FROM and instruction_set() not in (None, "portable")


def has_bfloat16() -> bool:
    """Whether a `coarse` product is any faster than another."""
    return instruction_set() is not None and module.has_bfloat16()


def bands_size(n: int) -> bool:
    """Whether the band route takes over at this size, beyond the eigh."""
    return tiles_size(n) and n > reach().eigh


def fills_lanes(count: int, n: int) -> bool:
    """Whether the eigh takes one matrix to a vector lane, and not one to a thread.

    It does not depend on the thread count, so that the results do not.
    """
    own = reach()
    return n <= own.lanes and count * own.size_per_member >= n


def new_empty(like: Tensor, shape: Sequence[int]) -> Tensor:
    """As `like.new_empty`, for any tensor, but faster to fill where it is large."""
    X = like.new_empty(shape)
    if serves(X) and X.nbytes >= _LARGE_PAGES_FROM:
        module.prefer_large_pages(to_dlpack(X))
    return X


def extremes(A: Tensor, damping: float, skew: SkewLimits) -> tuple[float, float, float, float]:
    """Over the members: the least and the greatest norm, the greatest skew part over its limit, and
    the greatest ratio within a damped diagonal, zeros aside. A NaN counts as infinite.
    """
    return module.extremes(to_dlpack(A), damping, skew, torch.get_num_threads())


def norms_and_traces(A: Tensor, step: int) -> tuple[list[float], list[float]]:
    """The norms and the traces of every `step`-th member."""
    return module.norms_and_traces(to_dlpack(A), step)


def norm(A: Tensor) -> float:
    """Of one matrix, with the same bits at any thread count."""
    return norms_and_traces(A, 1)[0][0]


def symmetric_part(A: Tensor, rounding: float) -> Tensor:
    """A member whose skew part is within `rounding` of its norm is read from its lower triangle."""
    out = torch.empty_like(A)
    module.symmetrise(to_dlpack(A), rounding, to_dlpack(out), torch.get_num_threads())
    return out


def any_definite(A: Tensor, share: float, share_with_zeros: float) -> bool:
    """Whether any member stays positive definite when its diagonal is lowered by a share.

    The second share is for a member with zeros on its diagonal, whose rows are left out.
    """
    return module.any_definite(to_dlpack(A), share, share_with_zeros)


def are_definite(A: Tensor) -> list[bool]:
    return module.are_definite(to_dlpack(A), torch.get_num_threads())


def inverse_factor(A: Tensor) -> Tensor:
    """The inverses of the lower Cholesky factors, or NaN where there is none."""
    out = A.new_empty(A.shape)
    module.inverse_factor(to_dlpack(A.contiguous()), to_dlpack(out), torch.get_num_threads())
    return out


def multiply(
    out: Tensor,
    left: Tensor,
    right: Tensor,
    scale: float = 1.0,
    terms: Sequence[tuple[float, Tensor]] = (),
    shift: float = 0.0,
    *,
    symmetric: bool = False,
    coarse: bool = False,
    left_is_upper: bool = False,
    right_is_lower: bool = False,
    flushes: bool = False,
) -> Tensor:
    """out = scale left right + the weighted terms + shift I. See Product in native/kernels.h.

    If it `flushes`, denormal numbers count as zero, as they do in the band's kernels.
    """
    left, right = (X if 1 in X.stride()[1:] else X.contiguous() for X in (left, right))
    added = [(w, to_dlpack(X if X.stride(2) == 1 else X.contiguous())) for w, X in terms]
    kinds = symmetric, coarse, left_is_upper, right_is_lower, flushes
    tensors = to_dlpack(out), to_dlpack(left), to_dlpack(right)
    module.multiply(*tensors, added, scale, shift, *kinds, torch.get_num_threads())
    return out


def reduce_to_band(
    A: Tensor, features: list[int], norm: float, factor: float
) -> tuple[Tensor, Tensor]:
    """The band of one matrix, and its basis. See Reduction in native/kernels.h.

    The band is in float64, and ends where the rest of the matrix is only rounding.
    """
    band = A.new_zeros(1, len(features), module.BAND_WIDTH + 1, dtype=torch.float64)
    basis = new_empty(A, (1, 1, module.basis_entries(len(features))))
    outputs = to_dlpack(band), to_dlpack(basis), torch.get_num_threads()
    rows = module.reduce_to_band(to_dlpack(A), features, norm, factor, *outputs)
    return band[:, :rows], basis


def restore_from_band(
    out: Tensor, rows: int, at_zero: float, basis: Tensor, features: list[int]
) -> None:
    """`out` becomes Q F Q^T. See BasisChange in native/kernels.h."""
    inputs = rows, rows, at_zero, to_dlpack(basis), features, False
    module.change_basis(to_dlpack(out), *inputs, torch.get_num_threads())


def change_basis(F: Tensor, rows: int, basis: Tensor, *, to_band: bool) -> None:
    """A whole symmetric F becomes Q^T F Q, or else Q F Q^T. The band has so many `rows`."""
    n = F.shape[-1]
    inputs = rows, n, 0.0, to_dlpack(basis), list(range(n)), to_band
    module.change_basis(to_dlpack(F), *inputs, torch.get_num_threads())


def count_eigenvalues(band: Tensor, points: Sequence[float]) -> list[int]:
    """For each point, how many of the band's eigenvalues are not above it."""
    return module.count_eigenvalues(to_dlpack(band), points, torch.get_num_threads())


def sum_inverses(band: Tensor, fractions: PartialFractions, out: Tensor) -> None:
    """Writes the lower triangle of that function of the band."""
    module.sum_inverses(to_dlpack(band), *fractions, to_dlpack(out), torch.get_num_threads())


def solve_both_sides(
    band: Tensor, shifts: Sequence[float], weights: Sequence[float], E: Tensor
) -> None:
    """A symmetric E becomes the sum of weight (B + shift I)^-1 E (B + shift I)^-1."""
    module.solve_both_sides(to_dlpack(band), shifts, weights, to_dlpack(E), torch.get_num_threads())


def compile_program(
    program: Program, *, rectangular: bool = False, given_only: bool = False
) -> Any:
    """Raises ValueError unless the program is safe to run.

    With `given_only`, the program never reads `INPUT`, and is run without it.
    """
    inputs = [] if given_only else [INPUT]
    inputs += [i.target for i in program.instructions if i.kind == "given"]
    steps = [i for i in program.instructions if i.kind != "given"]
    written = [*inputs, *(step.target for step in steps)]
    places = {register: place for place, register in enumerate(written)}

    def place(register: int) -> int:
        # An unknown register gets a place that the validation refuses.
        return places.get(register, len(written))

    lines = [
        (
            "symmetric" if step.kind == "coarse" else step.kind,  # in full precision
            [place(register) for register in step.operands],
            1.0 if step.kind == "sum" else step.scale,
            [(weight, place(register)) for weight, register in step.terms],
            step.shift,
            step.settings,
        )
        for step in steps
    ]
    outputs = [(scale, place(register)) for scale, register in program.outputs]
    return module.Program(len(inputs), rectangular, lines, outputs)


def compile_schedule(*fields: Any) -> Any:
    """From the fields of Schedule in native/kernels.h."""
    return module.Schedule(*fields)


def compile_ladder(programs: Sequence[Any], gains: Sequence[float], most_norm: float) -> Any:
    """From the fields of Ladder in native/kernels.h."""
    return module.Ladder(programs, gains, most_norm)


def orthogonalize(ladder: Any, G: Tensor) -> Tensor | None:
    """None if a member's norm is out of the safe range, or its result fails the check."""
    out = torch.empty_like(G)
    passed = module.orthogonalize(ladder, to_dlpack(G), to_dlpack(out), torch.get_num_threads())
    return out if passed else None


def execute(compiled: Any, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> None:
    """Run a compiled program alone, with no scaling and no check."""
    read, written = list(map(to_dlpack, inputs)), list(map(to_dlpack, outputs))
    module.execute(compiled, read, written, torch.get_num_threads())


def run(
    compiled: Any,
    A: Tensor,
    results: Sequence[Tensor],
    *,
    damping: float | Tensor,
    tol: float,
    skew: SkewLimits,
    probes: Tensor | None,
    probe_margin: float,
) -> tuple[Tensor, bool]:
    """Fill `results` by a compiled schedule. Returns the error bounds, and whether all pass.

    `damping` is one number, or a float64 for each member.
    """
    errors = A.new_empty(A.shape[0], dtype=torch.float64)
    passed = module.run(
        compiled,
        to_dlpack(A),
        0.0 if isinstance(damping, Tensor) else damping,
        to_dlpack(damping) if isinstance(damping, Tensor) else None,
        tol,
        skew,
        None if probes is None else to_dlpack(probes),
        probe_margin,
        list(map(to_dlpack, results)),
        to_dlpack(errors),
        torch.get_num_threads(),
    )
    return errors, passed


def take_peak_scratch_bytes() -> int:
    """The most memory outside tensors that the kernels held at once, since the last call."""
    return module.take_peak_scratch_bytes() if module else 0
