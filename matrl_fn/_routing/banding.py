"""Whether large matrices go to the band, or stay with torch's eigh on a machine where that wins."""

import torch

from matrl_fn import _config
from matrl_fn._direct.band import route as band
from matrl_fn._direct.route import direct
from matrl_fn._inputs.damping import Damping
from matrl_fn._inputs.prepared import Prepared
from matrl_fn._inputs.request import Request
from matrl_fn._inputs.source import Source
from matrl_fn._routing import cache
from matrl_fn._routing.key import key_of, with_native_kernels, without_native_kernels
from matrl_schedules.storage.entry import Key
from matrl_tuner.costs.price_list import PriceList


def price_list(key: Key) -> PriceList:
    return PriceList(cache.current().store.prices, key, _config.clock())


def direct_source(prepared: Prepared, request: Request) -> Source:
    """What the direct route runs on. The band is taken unless a timing has spoken against it."""
    source, A = prepared.source(), prepared.stack
    if not band.serves(A, request):
        return source
    if request.plan or _config.mode() == "direct" or _config.is_reproducible():
        return source
    may_measure = _config.mode() == "tune"
    # One timing serves every size, so its key must not depend on whether the executor could run.
    key = without_native_kernels(key_of(prepared, request))
    key = key._replace(device=with_native_kernels(key.device))
    wins = price_list(key).band_wins(A, _root if may_measure else None)
    return source._replace(by_band=wins)


def _root(A: torch.Tensor, by_band: bool) -> object:  # noqa: FBT001
    request = Request("inv_sqrt", tol=1e-5)
    return direct(Source(A, A.dtype, Damping(), by_band=by_band), request)
