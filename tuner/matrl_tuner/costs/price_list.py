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
from matrl_schedules.functions import Function
from matrl_schedules.storage.entry import Key
from matrl_schedules.storage.prices import Measured, Name, StoredPrices
from matrl_tuner.costs import native_prices, prices, timing
from matrl_tuner.costs.cost_model import CostModel

# Kernels are timed at powers of two up to this size, on about this many multiplications. An
# accelerator needs far more to reach its full rate.
_ON_CPU, _ON_ACCELERATOR = (512, 1 << 23), (2048, 1 << 31)
# Up to the first size the native executor always beats torch's, and from the second it never does.
_NATIVE_ALONE_UP_TO, _NATIVE_UP_TO = 320, 512
# On a large matrix a kernel's time tends to this many products. What it takes beyond that is spent
# on panels and on Python, and was measured to grow with this power of the size.
_IN_PRODUCTS = {
    "product": 0.95,
    "symmetric": 0.48,
    "coarse": 0.26,
    "cholesky": 0.2,
    "spd_inverse": 0.55,
    "inverse": 1.8,
    "qr": 1.8,
    "LU": 1.8,
    "eigh": 6.5,
    "SVD": 16,
    "band": 2.3,
    "band for two results": 3.7,
    "band of the Gram matrix": 7,
}
_OVERHEAD_GROWTH = 1.5
# A pass is timed in cache. Out of it, it takes this share of a product with the check's probes.
_PASS_OVER_PROBE = 0.4
# Smaller matrices are padded to this size.
_LEAST_SIZE = 8
# The SVD of a tall matrix adds a QR and a product, in proportion to its length.
_PRODUCTS_A_SQUARE = 8.0
# On the band that is a symmetric product in float64, and a full and a symmetric one in float32.
_PRODUCTS_A_SQUARE_BY_BAND = 2.5
# The band is timed at this size, and is given up if torch takes at most this share of its time.
_BAND_SIZE, _CLEAR_GAIN = 512, 0.9
# A loss is timed again for this long, since one stall would otherwise be stored for good.
_SECOND_LOOK_SECONDS = 0.15


class Quote(NamedTuple):
    """What schedules and the direct route can be expected to cost on one call."""

    model: CostModel
    kernels: Kernels
    direct_seconds: float


def quote(
    stored: StoredPrices,
    key: Key,
    sample: Tensor,
    direct_on: Callable[[Tensor], object],
    *,
    by_band: bool = False,
) -> Quote:
    """`direct_on` runs the direct route on a stack, with a backward pass if the key has one."""
    n, probe = min(sample.shape[-2:]), _probe_for(sample)
    place = key.device, key.threads, key.torch, str(sample.dtype), key.reduced_matmul

    def listed(name: str, measure: Callable[[], Measured], on: Tensor = probe) -> Measured:
        return stored.get((name, *place, len(on), on.shape[-1]), measure)

    def on_torch() -> Measured:
        model, kernels = prices.measure(probe, probe.dtype, brief=True)
        return Measured.of(model.prices, kernels)

    def on_native() -> Measured:
        model = native_prices.measure(probe, probe.dtype, brief=True)
        return Measured.of(model.prices if model else {})

    models, kernels = [], Kernels.usual(n)
    fits = native.serves(sample) and sample[0].numel() <= native.MAX_ENTRIES
    is_native = fits and n <= _NATIVE_UP_TO and native.multiplies_faster(n)
    if not (is_native and n <= _NATIVE_ALONE_UP_TO):
        found = listed("torch", on_torch)
        kernels = replace(kernels, tiled=found.kernels.tiled)
        models.append(_model(found.prices, probe, sample))
    if is_native:
        found = listed("native", on_native)
        own = _model(found.prices, probe, sample)
        models.append(replace(own, max_buffers=math.inf, has_shifted_check=True))
    model = replace(models[0], native=models[1]) if len(models) > 1 else models[0]

    kind, each_square = key.row.decomposition, _PRODUCTS_A_SQUARE
    if by_band:
        kind, each_square = _band_kind(key.row), _PRODUCTS_A_SQUARE_BY_BAND
    direct_probe = sample.new_empty(1).expand(1, _BAND_SIZE, _BAND_SIZE) if by_band else probe

    def directly() -> Measured:
        S = prices.near_identity(sample, *direct_probe.shape[:2])
        return Measured.of(timing.least({kind: lambda: direct_on(S)}, S.device, 0.0))

    direct = listed(f"{kind}{' and backward' * key.grad}", directly, direct_probe).prices
    product = _grown({"product": found.prices["product"]}, probe, direct_probe)
    seconds = _grown({**direct, **product}, direct_probe, sample)
    squares = max(sample.shape[-2:]) / n - 1
    return Quote(model, kernels, seconds[kind] + squares * each_square * seconds["product"])


def _band_kind(function: Function) -> str:
    if function.family == "polar":
        return "band of the Gram matrix"
    return "band" if len(function.powers) == 1 else "band for two results"


def band_wins(
    stored: StoredPrices, place: Name, like: Tensor, run: Callable[[Tensor, bool], object] | None
) -> bool:
    """Whether the band is not known to lose to torch's eigh.

    `run` takes a stack to the band, or else to eigh. Without it, nothing new is timed.
    """

    def measure() -> Measured:
        assert run is not None
        S = prices.near_identity(like, 1, _BAND_SIZE)
        work = {kind: functools.partial(run, S, kind == "band") for kind in ("band", "eigh")}
        seconds = timing.least(work, S.device, 0.0, min_rounds=1)
        if seconds["eigh"] < seconds["band"]:
            seconds = timing.least(work, S.device, _SECOND_LOOK_SECONDS, min_rounds=3)
        return Measured.of(seconds)

    name = ("band or eigh", *place)
    found = stored.get(name, measure) if run else stored.find(name)
    return found is None or found.prices["eigh"] > _CLEAR_GAIN * found.prices["band"]


def _probe_for(sample: Tensor) -> Tensor:
    """A stack of the shape to time, which holds no memory."""
    largest, work = _ON_CPU if sample.is_cpu else _ON_ACCELERATOR
    size = min(2 ** round(math.log2(min(sample.shape[-2:]))), largest)
    enough = max(
        work // max(size, 2 * _LEAST_SIZE) ** 3, 1 if size == largest else torch.get_num_threads()
    )
    count = min(4 ** math.floor(math.log2(len(sample)) / 2), enough)
    return sample.new_empty(1).expand(count, size, size)


def _grown(measured: Mapping[str, float], probe: Tensor, sample: Tensor) -> dict[str, float]:
    """For the sample's batch, and squares of its shorter side."""
    ratio = max(min(sample.shape[-2:]), _LEAST_SIZE) / max(probe.shape[-1], _LEAST_SIZE)
    grown = {}
    for kind, seconds in measured.items():
        cubic = min(seconds, _IN_PRODUCTS.get(kind, 0.0) * measured["product"])
        rest = (seconds - cubic) * ratio ** (_OVERHEAD_GROWTH if cubic else 2)
        grown[kind] = (cubic * ratio**3 + rest) * len(sample) / len(probe)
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
        "call": aspect * grown["call"],
    }
    if "operation" in measured:
        grown["operation"] = measured["operation"]
        grown["call"] = prices.call_price(grown, aspect)
    return CostModel(grown, n, prices.max_buffers(n, long_side))
