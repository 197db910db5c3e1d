"""The compiled kernels, as native/module.cpp and direct_calls.cpp define them."""

from collections.abc import Sequence
from typing import Any, TypeAlias

_Capsule: TypeAlias = Any
_Limits: TypeAlias = tuple[float, float, float, float]
_Ordinary: TypeAlias = tuple[_Limits, float, float, float]
_Scalar: TypeAlias = tuple[str, float]
_Terms: TypeAlias = Sequence[tuple[float, int]]
_Line: TypeAlias = tuple[str, Sequence[int], float, _Terms, float, Sequence[float]]

BAND_WIDTH: int

class Program:
    def __init__(
        self, inputs: int, rectangular: bool, lines: Sequence[_Line], outputs: _Terms, /
    ) -> None: ...

class Schedule:
    def __init__(
        self,
        program: Program,
        family: str,
        p: int,
        powers: Sequence[float],
        checked: int,
        keeps_sign: bool,
        in_double: bool,
        /,
    ) -> None: ...

class ByEigh:
    def __init__(
        self,
        damping: float,
        limits: _Ordinary,
        rule: tuple[float, float, bool, bool, bool],
        functions: Sequence[_Scalar],
        in_lanes: bool,
        /,
    ) -> None: ...

class Ladder:
    def __init__(
        self, programs: Sequence[Program], gains: Sequence[float], most_norm: float, /
    ) -> None: ...

def instruction_sets() -> list[str]: ...
def use_instruction_set(name: str, /) -> None: ...
def has_bfloat16() -> bool: ...
def read_variable(name: str, /) -> str: ...
def adopt_thread_pool(library: str, /) -> bool: ...
def has_thread_pool() -> bool: ...
def plan_work(count: int, size: int, threads: int, /) -> tuple[int, list[int]]: ...
def take_peak_scratch_bytes() -> int: ...
def prefer_large_pages(X: _Capsule, /) -> None: ...
def extremes(
    A: _Capsule, damping: float, skew: _Limits, threads: int, /
) -> tuple[float, float, float, float]: ...
def norms_and_traces(A: _Capsule, step: int, /) -> tuple[list[float], list[float]]: ...
def symmetrise(A: _Capsule, rounding: float, out: _Capsule, threads: int, /) -> None: ...
def any_definite(A: _Capsule, share: float, share_with_zeros: float, /) -> bool: ...
def are_definite(A: _Capsule, threads: int, /) -> list[bool]: ...
def eigh(
    A: _Capsule,
    values: _Capsule,
    rows: _Capsule | None,
    in_lanes: bool,
    from_lower: bool,
    threads: int,
    /,
) -> float: ...
def by_eigh(
    settings: ByEigh,
    A: _Capsule,
    values: _Capsule,
    rows: _Capsule,
    results: Sequence[_Capsule],
    threads: int,
    /,
) -> tuple[list[int] | None, float]: ...
def by_products(
    A: _Capsule,
    damping: float,
    limits: _Ordinary,
    exponent: int,
    most_condition: float,
    most_norm: float,
    out: _Capsule,
    threads: int,
    /,
) -> list[int] | None: ...
def svd(
    A: _Capsule,
    values: _Capsule,
    left: _Capsule | None,
    right_adjoint: _Capsule | None,
    full: bool,
    threads: int,
    /,
) -> bool: ...
def polar(
    A: _Capsule,
    unitary: _Capsule,
    positive: _Capsule,
    values: _Capsule | None,
    short_rows: _Capsule | None,
    proper: bool,
    threads: int,
    /,
) -> bool: ...
def orthogonalize(ladder: Ladder, G: _Capsule, out: _Capsule, threads: int, /) -> bool: ...
def assemble(
    rows: _Capsule, values: _Capsule, function: _Scalar, out: _Capsule, threads: int, /
) -> None: ...
def differentiate(
    rows: _Capsule,
    values: _Capsule,
    function: _Scalar,
    table: _Capsule | None,
    direction: _Capsule,
    out: _Capsule,
    threads: int,
    /,
) -> None: ...
def differentiate_polar(
    rows: _Capsule,
    values: _Capsule,
    unitary: _Capsule,
    direction: _Capsule,
    out: _Capsule,
    threads: int,
    /,
) -> None: ...
def differentiate_power(
    A: _Capsule, damping: float, exponent: int, direction: _Capsule, out: _Capsule, threads: int, /
) -> None: ...
def inverse_factor(A: _Capsule, out: _Capsule, threads: int, /) -> None: ...
def multiply(
    out: _Capsule,
    left: _Capsule,
    right: _Capsule,
    terms: Sequence[tuple[float, _Capsule]],
    scale: float,
    shift: float,
    symmetric: bool,
    coarse: bool,
    left_is_upper: bool,
    right_is_lower: bool,
    flushes: bool,
    threads: int,
    /,
) -> None: ...
def basis_entries(n: int, /) -> int: ...
def reduce_to_band(
    A: _Capsule,
    features: Sequence[int],
    norm: float,
    factor: float,
    band: _Capsule,
    basis: _Capsule,
    threads: int,
    /,
) -> int: ...
def change_basis(
    out: _Capsule,
    rows: int,
    given: int,
    at_zero: float,
    basis: _Capsule,
    features: Sequence[int],
    to_band: bool,
    threads: int,
    /,
) -> None: ...
def solve_both_sides(
    band: _Capsule,
    shifts: Sequence[float],
    weights: Sequence[complex],
    E: _Capsule,
    threads: int,
    /,
) -> None: ...
def count_eigenvalues(band: _Capsule, points: Sequence[float], threads: int, /) -> list[int]: ...
def sum_inverses(
    band: _Capsule,
    constant: float,
    shifts: Sequence[float],
    weights: Sequence[complex],
    imaginary_shifts: Sequence[float],
    complex_weights: Sequence[complex],
    out: _Capsule,
    threads: int,
    /,
) -> None: ...
def execute(
    program: Program, inputs: Sequence[_Capsule], outputs: Sequence[_Capsule], threads: int, /
) -> None: ...
def run(
    schedule: Schedule,
    A: _Capsule,
    damping: float,
    dampings: _Capsule | None,
    tol: float,
    skew: _Limits,
    probes: _Capsule | None,
    probe_margin: float,
    results: Sequence[_Capsule],
    errors: _Capsule,
    threads: int,
    /,
) -> bool: ...

class LaneProgram:
    def __init__(
        self,
        inputs: int,
        constants: Sequence[float],
        lines: Sequence[tuple[str, Sequence[int]]],
        result: int,
        doubt: int,
        /,
    ) -> None: ...

def run_in_lanes(
    program: LaneProgram, inputs: _Capsule, out: _Capsule, most_doubt: float, threads: int, /
) -> list[int]: ...
def solve(
    kind: str,
    upper: bool,
    unit_diagonal: bool,
    A: _Capsule,
    B: _Capsule | None,
    X: _Capsule | None,
    LU: _Capsule | None,
    pivots: _Capsule | None,
    threads: int,
    /,
) -> bool: ...
