"""Prices for any shape, from a few small ones that are measured once for a device and stored."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from matrl_schedules.backends import native
from matrl_schedules.backends.kernels import Kernels
from matrl_schedules.precision import widest
from matrl_schedules.runners.on_torch import chunk_length
from matrl_schedules.storage.entry import Key
from matrl_schedules.storage.prices import Measured, StoredPrices
from matrl_tuner.costs import prices
from matrl_tuner.costs.cost_model import CostModel
from matrl_tuner.costs.timing import Clock

# Kernels are timed at powers of two up to this size, on about this many multiplications.
_ON_CPU = 512, 1 << 23
# An accelerator needs far more work to reach its full rate. Its kernels change with the size, as
# eigh's does at 32 in some releases of torch, so up to this one it is timed at the call's own.
_ON_ACCELERATOR = 2048, 1 << 31
# Up to this size the native executor always beats torch's, so that one is not priced.
_NATIVE_ALONE_UP_TO = 320
# On a large matrix, each kernel's time tends to this many products.
_IN_PRODUCTS = {
    "product": 0.95,
    "symmetric": 0.48,
    "coarse": 0.26,
    "cholesky": 0.2,
    "stacked cholesky": 0.8,
    "divide": 0.6,
    "spd_inverse": 0.55,
    "inverse": 1.8,
    "qr": 1.8,
    "Cholesky": 0.6,
    "eigh": 6.5,
    "SVD": 16,
    "band": 2.3,
    "band for two results": 3.7,
    "band and its derivative": 5.5,
    "band of the Gram matrix": 7,
}
# The rest of its time goes to panels and Python, and was measured to grow with this power of n.
_OVERHEAD_GROWTH = 1.5
# A pass is timed in cache. Out of it, it takes this share of a product with the check's probes.
_PASS_OVER_PROBE = 0.4
# Smaller matrices are padded to this size.
_LEAST_SIZE = 8
# A tall matrix's SVD takes this many more products for each square that its length adds.
_PRODUCTS_A_SQUARE = 8.0
# The band takes a symmetric product in float64, and a full and a symmetric one in float32.
_PRODUCTS_A_SQUARE_BY_BAND = 2.5
# Every call on torch's kernels passes over its input this often, to scale, symmetrise and test it.
_PASSES_A_CALL = 8
# Python's part of such a call, in operations on a tensor of one entry.
_OPERATIONS_A_CALL = 150
# Beside its products, a call on a stable schedule launches this many operations, and waits twice.
_LAUNCHES_A_STABLE_CALL, _WAITS_A_STABLE_CALL = 40, 2
# Double precision costs a CPU about this many times as much.
_DOUBLE_ON_CPU = 2.0
# From this size, a schedule's memory is limited.
_LARGE_FROM = 1024
# eigh peaks at this many matrices of the input's shape, and a schedule may take 1.5 times as much.
_DIRECT_BUFFERS, _MEMORY_ALLOWANCE = 3, 1.5
# An accelerator's eigh may loop over a batch, so it is timed on this many members first. Their
# number grows by this factor, for as long as even a loop would take no more than so many seconds.
_FIRST_MEMBERS, _MEMBERS_GROW, _LONGEST_TIMING = 4, 4, 0.04
# The band is timed at this size.
_BAND_SIZE = 512
# It is given up if torch's eigh takes at most this share of its time.
_CLEAR_GAIN = 0.9
# A loss is timed again for this long, since one stall would otherwise be stored for good.
_SECOND_LOOK_SECONDS = 0.15


class PriceList(NamedTuple):
    """For the device, kernels and settings that `key` names."""

    stored: StoredPrices
    key: Key
    clock: Clock

    def schedules(self, sample: Tensor) -> tuple[CostModel, Kernels]:
        """What schedules cost on this sample, on each executor that might be the faster."""
        n = min(sample.shape[-2:])
        fits = native.serves(sample) and sample[0].numel() <= native.MAX_ENTRIES
        if not (fits and native.multiplies_faster(n)):
            return self.on_torch(sample)
        probe = _probe_for(sample)
        found = self._listed("native", probe, lambda: prices.on_native(probe, self.clock))
        own = replace(_model(found.prices, probe, sample), has_shifted_check=True)
        if n <= _NATIVE_ALONE_UP_TO:
            return own, Kernels.usual(n)
        model, kernels = self.on_torch(sample)
        return replace(model, native=own), kernels

    def on_torch(self, sample: Tensor) -> tuple[CostModel, Kernels]:
        probe, (n, long_side) = _probe_for(sample), sorted(sample.shape[-2:])
        found = self._listed("torch", probe, lambda: prices.on_torch(probe, self.clock))
        buffers = _DIRECT_BUFFERS * (_MEMORY_ALLOWANCE + long_side // n - 1)
        model = _model(found.prices, probe, sample)
        return (
            replace(model, max_buffers=buffers if n >= _LARGE_FROM else math.inf),
            replace(found.kernels, block=Kernels.usual(n).block),
        )

    def stable(self, sample: Tensor) -> CostModel:
        """On an accelerator, where no kernel takes less time than its launch."""
        probe, (n, long_side) = _probe_for(sample), sorted(sample.shape[-2:])
        found = self._listed("stable", probe, lambda: prices.on_accelerator(probe, self.clock))
        grown, launch = _grown(found.prices, probe, sample), found.prices["operation"]
        more = max(grown["stacked cholesky"] - grown["cholesky"], 0) / (prices.STACKED_FACTORS - 1)
        grown |= dict.fromkeys(["gram", "apply"], grown["product"] * long_side / n)
        grown["check"] *= long_side / n
        call = _LAUNCHES_A_STABLE_CALL * launch + _WAITS_A_STABLE_CALL * found.prices["wait"]
        own = {"operation": launch, "another cholesky": more, "call": call}
        return CostModel({kind: max(each, launch) for kind, each in grown.items()} | own, n)

    def double_cost(self, sample: Tensor) -> float:
        """How many times as long its products take in double precision. Infinite with none."""
        if sample.dtype == widest(sample):
            return math.inf
        if sample.is_cpu:
            return _DOUBLE_ON_CPU
        one = sample.new_empty(1, 1, 1)
        found = self._listed("double", one, lambda: prices.double_over_single(one, self.clock))
        return found.prices["double"] / found.prices["product"]

    def direct(
        self, sample: Tensor, model: CostModel, run: Callable[[Tensor], object], *, by_band: bool
    ) -> float:
        """`run` takes a stack through the direct route, with a backward pass if the key has one."""
        kind, each_square = self.key.row.decomposition, _PRODUCTS_A_SQUARE
        probe, n = _probe_for(sample), min(sample.shape[-2:])
        if by_band:
            kind, each_square = _band_kind(self.key), _PRODUCTS_A_SQUARE_BY_BAND
            probe = sample.new_empty(1).expand(1, _BAND_SIZE, _BAND_SIZE)

        def measure() -> Measured:
            S = prices.near_identity(probe, *probe.shape[:2])
            count = len(S) if S.is_cpu else min(len(S), _FIRST_MEMBERS)
            while True:
                work = {kind: functools.partial(run, S[:count])}
                each = self.clock.least(work, S.device)[kind] / count
                more = min(len(S), _MEMBERS_GROW * count)
                if more == count or each * more > _LONGEST_TIMING:
                    return Measured.of({kind: each * len(S)})
                count = more

        found = self._listed(f"direct by {kind}" + " and backward" * self.key.grad, probe, measure)
        product = model.price("product")
        on_probe = product / _growth(probe, sample, 3)
        seconds = _grown({**found.prices, "product": on_probe}, probe, sample)[kind]
        return seconds + (max(sample.shape[-2:]) / n - 1) * each_square * product

    def band_wins(self, like: Tensor, run: Callable[[Tensor, bool], object] | None) -> bool:
        """Whether the band is not known to lose to torch's eigh.

        `run` takes a stack to the band, or else to eigh. Without it, nothing new is timed.
        """

        def measure() -> Measured:
            assert run is not None
            S = prices.near_identity(like, 1, _BAND_SIZE)
            work = {kind: functools.partial(run, S, kind == "band") for kind in ("band", "eigh")}
            seconds = self.clock.least(work, S.device, rounds=1)
            if seconds["eigh"] < seconds["band"]:
                seconds = self.clock.least(work, S.device, _SECOND_LOOK_SECONDS, rounds=3)
            return Measured.of(seconds)

        key = self.key
        name = "band or eigh", key.device, key.threads, key.torch, str(like.dtype)
        found = self.stored.get(name, measure) if run else self.stored.find(name)
        return found is None or found.prices["eigh"] > _CLEAR_GAIN * found.prices["band"]

    def _listed(self, name: str, probe: Tensor, measure: Callable[[], Measured]) -> Measured:
        key = self.key
        place = key.device, key.threads, key.torch, str(probe.dtype), key.reduced_matmul
        return self.stored.get((name, *place, *probe.shape[:2]), measure)


def _band_kind(key: Key) -> str:
    function = key.row
    if function.family == "polar":
        return "band of the Gram matrix"
    if key.grad:
        return "band and its derivative"
    return "band" if len(function.powers) == 1 else "band for two results"


def _probe_for(sample: Tensor) -> Tensor:
    """A stack of the shape to time, which holds no memory."""
    if not sample.is_cpu:
        largest, work = _ON_ACCELERATOR
        size = min(*sample.shape[-2:], largest)
        return sample.new_empty(1).expand(min(len(sample), max(work // size**3, 1)), size, size)
    largest, work = _ON_CPU
    size = min(2 ** round(math.log2(min(sample.shape[-2:]))), largest)
    enough = max(
        work // max(size, 2 * _LEAST_SIZE) ** 3, 1 if size == largest else torch.get_num_threads()
    )
    count = min(4 ** math.floor(math.log2(len(sample)) / 2), enough)
    return sample.new_empty(1).expand(count, size, size)


def _growth(probe: Tensor, sample: Tensor, power: float) -> float:
    """For a time that is proportional to batch * size^power."""
    ratio = max(min(sample.shape[-2:]), _LEAST_SIZE) / max(probe.shape[-1], _LEAST_SIZE)
    return ratio**power * len(sample) / len(probe)


def _grown(measured: Mapping[str, float], probe: Tensor, sample: Tensor) -> dict[str, float]:
    """For the sample's batch, and squares of its shorter side."""
    grown = {}
    for kind, seconds in measured.items():
        cubic = min(seconds, _IN_PRODUCTS.get(kind, 0.0) * measured["product"])
        rest = (seconds - cubic) * _growth(probe, sample, _OVERHEAD_GROWTH if cubic else 2)
        grown[kind] = cubic * _growth(probe, sample, 3) + rest
    return grown


def _model(measured: Mapping[str, float], probe: Tensor, sample: Tensor) -> CostModel:
    n, long_side = sorted(sample.shape[-2:])
    grown, aspect = _grown(measured, probe, sample), long_side / n
    if n > 2 * probe.shape[-1]:
        grown["pass"] = max(grown["pass"], _PASS_OVER_PROBE * grown["probe"])
    grown |= {
        "gram": aspect * grown["symmetric"],
        "apply": aspect * grown["product"],
        "probe": grown["probe"] * (1 + aspect) / 2,
    }
    if "call" in measured:
        grown["call"] *= aspect
    else:
        grown["operation"] = measured["operation"] * math.ceil(len(sample) / chunk_length(sample))
        grown["call"] = (
            _PASSES_A_CALL * grown["pass"] * aspect + _OPERATIONS_A_CALL * grown["operation"]
        )
    return CostModel(grown, n)
