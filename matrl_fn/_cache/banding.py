"""Whether large matrices go to the band, or stay with torch's eigh on a machine where that wins."""

import torch

from matrl_fn import _config, _engine
from matrl_fn._cache import cache
from matrl_fn._cache.key import key_of, with_native_kernels, without_native_kernels
from matrl_fn._inputs.prepared import Prepared
from matrl_fn._inputs.request import Request
from matrl_fn._methods.chain import chain, takes_band
from matrl_fn._methods.protocol import Kind
from matrl_schedules.storage.entry import Key
from matrl_tuner.costs.price_list import PriceList


def price_list(key: Key) -> PriceList:
    return PriceList(cache.current().store.prices, key, _config.clock())


def kind_here(given: Prepared, *, may_measure: bool = True) -> Kind:
    """The call's kind, with what this machine's timing says of the band.

    That timing is made in tune mode, unless a schedule answers first.
    """
    kind = Kind.of(given)
    if kind.reach is None or kind.shape[-1] <= kind.reach.eigh:
        return kind
    if given.request.plan or _config.mode() == "direct" or _config.is_reproducible():
        return kind
    if not any(map(takes_band, chain(kind))):
        return kind
    may_measure = may_measure and not kind.has_schedule and _config.mode() == "tune"
    # One timing serves every size, so its key must not depend on whether the executor could run.
    key = without_native_kernels(key_of(given, given.request))
    key = key._replace(device=with_native_kernels(key.device))
    wins = price_list(key).band_wins(given.stack, _root if may_measure else None)
    return kind._replace(band_is_slower=not wins)


def _root(A: torch.Tensor, by_band: bool) -> object:  # noqa: FBT001
    given = Prepared(A, Request("inv_sqrt", tol=1e-5))
    return _engine.run(chain(Kind.of(given)._replace(band_is_slower=not by_band)), given)
