"""From the caller's tensor to a finite, exactly Hermitian stack."""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from matrl_fn._inputs import features, symmetry
from matrl_fn._inputs.damping import Damping
from matrl_fn._inputs.request import Request
from matrl_fn._inputs.source import Hints, Source
from matrl_fn._inputs.stacks import Members, as_stack, in_safe_range, safe_unit
from matrl_schedules import caller
from matrl_schedules.backends import native, native_direct
from matrl_schedules.backends.constants import Stream, gaussian_rows
from matrl_schedules.backends.executor import short_side
from matrl_schedules.backends.hermitian import (
    diagonal,
    frobenius,
    from_lower,
    hermitian_part,
    is_hermitian,
    plus_adjoint,
)
from matrl_schedules.backends.kernels import Kernels
from matrl_schedules.precision import doubled
from matrl_schedules.runners.on_torch import Batch
from matrl_schedules.storage.entry import AnySchedule

_MEMBERS_NAMED = 5
# Stored fingerprints depend on this number.
_PROBES = 16


class Tested(NamedTuple):
    """`matrices` are finite and exactly Hermitian, and may alias the caller's tensor.

    `unit` is a power of two for each member that brings it into a safe range, where any needs
    one. `norms` are taken after that scaling, if the tests needed them. `broken` members had a NaN
    or an infinity, and have been replaced by the identity. `spread` is that of `features.spread`,
    if the tests found it on the way. `seen` is what the fingerprint needs, if they found that: the
    norms, and the traces or for an odd function the `probed_sizes`.
    """

    matrices: Tensor
    norms: Tensor | None = None
    unit: Tensor | None = None
    broken: Tensor | None = None
    spread: float | None = None
    seen: tuple[list[float], list[float]] | None = None

    def scaled(self) -> Tensor:
        return self.matrices if self.unit is None else self.matrices * self.unit[:, None, None]


class Prepared:
    """A call's input. Making one costs next to nothing, since all its work waits until asked for.

    It is tested when something first asks for the tested form, which may then warn or raise. The
    native kernels do not ask: they test each member while they have that member in cache.
    """

    # What the cache has for this call.
    schedules: Sequence[AnySchedule] = ()
    # As in `Source`.
    rtols: Tensor | None = None
    # Cleared in a part of a call, and where a link has left hints.
    is_as_called = True
    is_tested = False
    # Set where the tensor is already known to be plain, as `torch_internals` defines that.
    is_plain = False
    _hints = Hints()
    _tested: Tested | None = None
    # For a part: the names of its members in the whole call.
    _names: Callable[[int], str] | None = None

    def __init__(
        self, A: Tensor, request: Request, *, warn: bool = True, is_routed: bool = True
    ) -> None:
        """Unless the call `is_routed`, nothing will ask for its fingerprint."""
        self.tensor, self.request, self.warns, self._is_routed = A, request, warn, is_routed

    @property
    def dtype(self) -> torch.dtype:
        """The caller's."""
        return self.tensor.dtype

    @property
    def count(self) -> int:
        return self.tensor.shape[:-2].numel()

    @functools.cached_property
    def stack(self) -> Tensor:
        """In the working dtype. A damping that is not finite spoils its member."""
        stack, dampings = as_stack(self.tensor), self._dampings
        if dampings is None or (finite := dampings.isfinite()).all():
            return stack
        return stack.masked_fill(~finite.to(stack.device)[:, None, None], np.nan)

    @functools.cached_property
    def damping(self) -> Damping:
        if self._dampings is None:
            return Damping(self.request.damping, self.request.damping)
        return Damping.from_values(self._dampings.nan_to_num(1.0, 1.0, 1.0))

    @functools.cached_property
    def _dampings(self) -> Tensor | None:
        """A host synchronisation."""
        dampings = self.request.dampings
        return None if dampings is None else dampings.detach().cpu().double().flatten()

    @functools.cached_property
    def is_native(self) -> bool:
        return native.serves(self.stack)

    def of(self, members: Members) -> "Prepared":
        """Some of the members. They are tested by themselves, unless the whole has been."""
        A = self.tensor
        places = torch.as_tensor(members, device=A.device)
        own = A.reshape(-1, *A.shape[-2:])[places]
        part = Prepared(own, self.request, warn=self.warns, is_routed=False)
        part.is_as_called, part._hints = False, self._hints
        part._names = lambda member: self.name(int(members[member]))
        if self.request.dampings is not None or self.rtols is not None:
            on_host = torch.as_tensor(members, device="cpu")
            part._dampings = None if self._dampings is None else self._dampings[on_host]
            part.rtols = None if self.rtols is None else self.rtols[on_host]
        if self.is_tested:
            matrices, broken = self.matrices, self.broken
            part.stack = own if matrices is A else matrices[places]
            part._tested = Tested(part.stack, broken=None if broken is None else broken[places])
            part.is_tested = True
        return part

    def asked_again(self, request: Request) -> "Prepared":
        """The same input and its tests, for a run that has no schedule and gives no warning."""
        again = copy.copy(self)
        again.request, again.schedules, again.warns = request, (), False
        again._hints, again.is_as_called = Hints(), True
        return again

    def with_hints(self, hints: Hints | None) -> "Prepared":
        """From the link that declined it. An eigensystem is for the next link alone."""
        eigen, in_double, quiet = hints or Hints()
        _, was_double, was_quiet = self._hints
        self._hints = Hints(eigen, in_double or was_double, quiet or was_quiet)
        self.is_as_called &= hints is None
        return self

    @property
    def in_double(self) -> bool:
        return self._hints.in_double

    @property
    def tested(self) -> Tested:
        if self._tested is None:
            self._tested, self.is_tested = self._test_natively() or self._test(), True
        return self._tested

    @property
    def matrices(self) -> Tensor:
        return self.tested.matrices

    @property
    def broken(self) -> Tensor | None:
        return self.tested.broken

    @property
    def norms(self) -> Tensor:
        tested = self.tested
        return frobenius(tested.scaled()) if tested.norms is None else tested.norms

    @property
    def skew_limits(self) -> native.SkewLimits:
        return symmetry.limits(self.dtype, self.request.function)

    def name(self, member: int) -> str:
        if self._names is not None:
            return self._names(member)
        if self.tensor.ndim == 2:
            return "the matrix"
        index = tuple(int(i) for i in np.unravel_index(member, self.tensor.shape[:-2]))
        return f"batch member {index[0] if len(index) == 1 else index}"

    def source(self) -> Source:
        """What a method that needs tested input runs on."""
        tested, (eigen, in_double, quiet) = self.tested, self._hints
        matrices = doubled(tested.matrices) if in_double else tested.matrices
        known = quiet or not self.warns, tested.spread, self.rtols, eigen
        return Source(matrices, self.dtype, self.damping, self.name, *known)

    def batch(self) -> Batch:
        """What a schedule runs on with torch's kernels: in the safe range, and tall."""
        tested = self.tested
        return as_batch(tested.scaled(), self.damping, tested.unit, tested.norms)

    def moments(self, step: int) -> tuple[list[float], list[float], list[float]]:
        """The norms, traces and dampings of every `step`-th member, each in its own unit."""
        dampings = self.damping.listed(len(self.stack), step)
        if self.is_native:
            norms, traces = native.norms_and_traces(self.stack, step)
            if in_safe_range(norms, self.damping.most):
                return norms, traces, dampings
        if self.tested.seen is not None:
            norms, traces = (values[::step] for values in self.tested.seen)
            return norms, traces, dampings
        sums, unit = diagonal(self.tested.scaled()[::step]).real.sum(-1), self.tested.unit
        scales = torch.ones_like(sums) if unit is None else unit[::step]
        norms, traces, units = torch.stack([self.norms[::step], sums, scales]).tolist()
        return norms, traces, [own * each for own, each in zip(dampings, units, strict=True)]

    def _test_natively(self) -> Tested | None:
        """In one pass. None if the input is awkward, which is left to `_test`."""
        if not (self.request.function.takes_hermitian and native_direct.serves(self.stack)):
            return None
        damping, limits = self.damping, self.skew_limits
        least, greatest, skew, spread = native.extremes(self.stack, damping.least, limits)
        if skew > 1 or not in_safe_range([least, greatest], damping.most):
            return None
        matrices = native.symmetric_part(self.stack, limits.rounding) if skew else self.stack
        return Tested(matrices, spread=spread)

    def _test(self) -> Tested:
        norms = frobenius(self.stack)
        tested = Tested(self.stack, norms)
        if not self.stack.is_cpu and (ordinary := self._test_at_once(tested)):
            return ordinary
        if not in_safe_range(norms.tolist(), self.damping.most):  # a host synchronisation
            tested = self._finite_and_in_range()
        if not self.request.function.takes_hermitian or is_hermitian(tested.matrices):
            return tested
        return self._symmetrise(tested)

    def _test_at_once(self, tested: Tested) -> Tested | None:
        """With one host synchronisation, which serves the fingerprint too. None if awkward."""
        A, norms, function = self.stack, tested.norms, self.request.function
        assert norms is not None
        is_probed = function.odd and self._is_routed
        parts = [norms, probed_sizes(A, norms) if is_probed else norms]
        if not function.takes_hermitian:
            sizes, seconds = torch.stack(parts).tolist()
            seen = (sizes, seconds) if is_probed else None
            return tested._replace(seen=seen) if in_safe_range(sizes, self.damping.most) else None
        columns = [X[:, None] for X in (*parts, frobenius(A - A.mH))]
        found = torch.cat([*columns, diagonal(A).real], 1).cpu()
        sizes, diagonals = found[:, 0].tolist(), found[:, 3:]
        share = float((found[:, 2] / found[:, 0]).max()) / 2
        if not in_safe_range(sizes, self.damping.most) or share > self.skew_limits.rounding:
            return None
        seconds = (found[:, 1] if function.odd else diagonals.sum(-1)).tolist()
        return Tested(
            from_lower(A) if share else A,
            norms,
            spread=features.spread(diagonals, self.damping.least),
            seen=(sizes, seconds) if self._is_routed else None,
        )

    def _finite_and_in_range(self) -> Tested:
        """Replaces the members that are not finite, and scales all into a safe range."""
        tested = Tested(self.stack)
        broken = ~self.stack.isfinite().flatten(1).all(1)
        members = broken.nonzero()[:, 0].tolist()
        if members:
            eye = torch.eye(*self.stack.shape[-2:], dtype=self.stack.dtype, device=broken.device)
            tested = Tested(torch.where(broken[:, None, None], eye, self.stack), broken=broken)
        if members and self.warns:
            names = ", ".join(map(self.name, members[:_MEMBERS_NAMED]))
            more = f" and {len(members) - _MEMBERS_NAMED} more" if members[_MEMBERS_NAMED:] else ""
            message = f"NaN or inf in {names}{more}; that result is all NaN"
            caller.warn(f"{self.request.function.name}: {message}")
        tested = tested._replace(unit=safe_unit(tested.matrices, self.damping.beside(self.stack)))
        return tested._replace(norms=frobenius(tested.scaled()))

    def _symmetrise(self, tested: Tested) -> Tested:
        A, unit, function = tested.scaled(), tested.unit, self.request.function
        hermitian, damping = hermitian_part(A), self.damping.beside(A)
        damping = damping if unit is None else damping * unit[:, None]
        parts = symmetry.Parts(hermitian, A - hermitian, unit, damping)
        if parts.shares.max() <= self.skew_limits.rounding:  # a host synchronisation
            return tested._replace(matrices=from_lower(tested.matrices))
        if found := symmetry.objection(parts, self.dtype, self.request):
            member, evidence = found
            raise ValueError(
                f"{function.name}: {self.name(member)} is not symmetric (or Hermitian): "
                f"{evidence}. {symmetry.advice(A[member], function)}"
            )
        # Halved first where the sum could overflow.
        whole = hermitian if unit is None else plus_adjoint(tested.matrices / 2)
        return tested._replace(matrices=whole)


def probed_sizes(A: Tensor, norms: Tensor) -> Tensor:
    """An estimate of |A^H A| / |A| for each member, in Frobenius norms."""
    wide = short_side(A)
    rows = gaussian_rows(_PROBES, wide.mH, Stream.FINGERPRINT)
    times = Kernels.usual(wide.shape[-2]).product
    return frobenius(times(times(rows, wide) / norms[:, None, None], wide.mH)) / _PROBES**0.5


def as_batch(scaled: Tensor, damping: Damping, unit: Tensor | None, norms: Tensor | None) -> Batch:
    if scaled.shape[-2] < scaled.shape[-1]:
        scaled = scaled.mH.resolve_conj()
    if not damping.most:
        return Batch.of(scaled, None, norms)
    ones = scaled.real.new_ones(len(scaled)) if unit is None else unit
    return Batch.of(scaled, ones[:, None] * damping.beside(ones), norms)
