"""Settings: `config` first, then the environment, then the defaults."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any

import platformdirs
import torch

from matrl_schedules.storage.store import Store

MODES = ("tune", "lookup", "direct")


@dataclass(frozen=True)
class Settings:
    mode: str | None = None
    cache_dir: str | None = None
    budget: float | None = None
    reproducible: bool = False
    thorough: bool = False


_DEFAULTS = Settings()
_settings: ContextVar[Settings] = ContextVar("matrl_fn.settings", default=_DEFAULTS)
_stores: dict[str | None, Store] = {}


@contextlib.contextmanager
def overriding(**changes: Any) -> Iterator[None]:
    token = _settings.set(replace(_settings.get(), **changes))
    try:
        yield
    finally:
        _settings.reset(token)


def config(
    *,
    mode: str | None = None,
    cache_dir: str | os.PathLike[str] | None = None,
    budget: float | None = None,
) -> contextlib.AbstractContextManager[None]:
    """Change settings inside a `with` block, for this thread alone.

    Args:
        mode: "tune" searches on a cache miss, "lookup" never searches, and "direct" runs no
            schedules. The default is MATRL_FN_MODE, or else "tune".
        cache_dir: where schedules are stored. The default is MATRL_FN_CACHE_DIR, or else the
            user's cache folder.
        budget: buys a full search of up to this many seconds for each miss. By default a search
            is as short as the call can repay.

    Raises:
        TypeError, ValueError: for an unknown mode, or a budget that is no time.

    >>> import matrl_fn
    >>> with matrl_fn.config(mode="direct"):
    ...     matrl_fn.sqrt(torch.tensor([[9.0]]))
    tensor([[3.]])
    """
    changes: dict[str, Any] = {}
    if mode is not None:
        changes["mode"] = _valid_mode(mode, "mode")
    if cache_dir is not None:
        changes["cache_dir"] = os.fspath(cache_dir)
    if budget is not None:
        if not isinstance(budget, Real):
            raise TypeError(f"budget must be a number of seconds, not {budget!r}")
        if not 0 <= budget < math.inf:
            raise ValueError(f"budget must be finite and at least 0 seconds, not {budget!r}")
        changes["budget"] = float(budget)
    return overriding(**changes)


def _valid_mode(mode: str, source: str) -> str:
    if mode not in MODES:
        raise ValueError(f"{source} is {mode!r}; set it to 'tune', 'lookup' or 'direct'")
    return mode


def mode() -> str:
    return _settings.get().mode or _valid_mode(
        os.environ.get("MATRL_FN_MODE") or "tune", "MATRL_FN_MODE"
    )


def budget() -> float | None:
    return _settings.get().budget


def is_thorough() -> bool:
    """Whether a miss gets a full search, with real runs and timings."""
    settings = _settings.get()
    return settings.thorough or settings.budget is not None


def is_reproducible() -> bool:
    """Whether the route must depend on nothing but the input: no timing, cache or history."""
    return _settings.get().reproducible or torch.are_deterministic_algorithms_enabled()


def store() -> Store:
    name = _settings.get().cache_dir or os.environ.get("MATRL_FN_CACHE_DIR") or _default_folder()
    return _stores.get(name) or _stores.setdefault(name, Store(_resolved(name)))


@functools.cache
def _default_folder() -> str | None:
    try:
        return platformdirs.user_cache_dir("matrl_fn", appauthor=False)
    except (RuntimeError, KeyError, OSError):
        return None


def _resolved(name: str | None) -> Path | None:
    try:
        return None if name is None else Path(name).expanduser().absolute()
    except (RuntimeError, OSError):
        return None


# A forked child would inherit locks held by threads that it does not have.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_stores.clear)
