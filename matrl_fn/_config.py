"""Settings: this thread's first, then a recomputation's, the process's, and the environment's."""

import contextlib
import functools
import math
import os
import threading
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from numbers import Real
from typing import Any, Literal, get_args

import platformdirs
import torch

from matrl_fn import _recomputation
from matrl_schedules import caller
from matrl_schedules.backends.extension import read_variable
from matrl_tuner.costs.timing import Clock

Mode = Literal["tune", "lookup", "direct"]
MODES = get_args(Mode)

_UNCHANGED: dict[str, Any] = {}
_of_thread: ContextVar[dict[str, Any]] = ContextVar("matrl_fn.settings", default=_UNCHANGED)
# The changes made for the whole process, the latest last.
_of_process: list[dict[str, Any]] = []
# The `config` blocks that are open in the main thread, and of which no other thread has warned.
_unshared: list[object] = []
_REAL_CLOCK = Clock()


@contextlib.contextmanager
def overriding(**changes: Any) -> Iterator[None]:
    """For this thread."""
    token = _of_thread.set(_of_thread.get() | changes)
    try:
        yield
    finally:
        _of_thread.reset(token)


class ForProcess(contextlib.ContextDecorator):
    """Changes that hold from now on. Used in a `with` block, they are undone at its end."""

    def __init__(self, **changes: Any) -> None:
        self._changes = changes
        _of_process.append(changes)

    def __enter__(self) -> None:
        if not any(each is self._changes for each in _of_process):
            _of_process.append(self._changes)

    def __exit__(self, *_: object) -> None:
        _of_process[:] = [each for each in _of_process if each is not self._changes]

    def __call__(self, function: Any) -> Any:
        self.__exit__()  # a decorator acts only while its function runs
        return super().__call__(function)


class _ForThread(contextlib.ContextDecorator):
    def __init__(self, **changes: Any) -> None:
        self._changes, self._is_used, self._undo = changes, False, contextlib.ExitStack()

    def __enter__(self) -> None:
        self._is_used = True
        self._undo.enter_context(overriding(**self._changes))
        self._undo.callback(_recomputation.opened(_of_thread.get()).close)
        if self._changes and threading.current_thread() is threading.main_thread():
            _unshared.append(self._undo)

    def __exit__(self, *_: object) -> None:
        with contextlib.suppress(ValueError):
            _unshared.remove(self._undo)
        self._undo.close()

    def __call__(self, function: Any) -> Any:
        self._is_used = True
        return super().__call__(function)

    def _recreate_cm(self) -> "_ForThread":
        # A decorated function may run in several threads at once.
        return _ForThread(**self._changes)

    def __del__(self, warn: Callable[..., None] = warnings.warn) -> None:
        if not self._is_used:
            warn(
                "matrl_fn.config(...) changed nothing, since it was not used in a `with` block. "
                "To change the settings from now on, pass scope='process'.",
                RuntimeWarning,
                stacklevel=2,
            )


def config(
    *,
    mode: Mode | None = None,
    cache_dir: str | os.PathLike[str] | None = None,
    budget: float | None = None,
    scope: Literal["thread", "process"] = "thread",
) -> contextlib.AbstractContextManager[None]:
    """Change settings inside a `with` block, or for the whole process.

    Args:
        mode: "tune" searches on a cache miss, "lookup" never searches, and "direct" runs no
            schedules. The default is MATRL_FN_MODE, or else "tune".
        cache_dir: where schedules are stored. The default is MATRL_FN_CACHE_DIR, or else the
            user's cache folder.
        budget: buys a full search of up to this many seconds for each miss. By default a search
            is as short as the call can repay.
        scope: "thread" needs a `with` block, and holds for this thread alone. "process" holds at
            once and for every thread, until the end of a `with` block if there is one.

    Raises:
        TypeError, ValueError: for an unknown mode or scope, or a budget that is no time.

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
    if scope not in ("thread", "process"):
        raise ValueError(f"scope is {scope!r}; set it to 'thread' or 'process'")
    return ForProcess(**changes) if scope == "process" else _ForThread(**changes)


def _valid_mode(mode: str, source: str) -> str:
    if mode not in MODES:
        raise ValueError(f"{source} is {mode!r}; set it to 'tune', 'lookup' or 'direct'")
    return mode


def _setting(name: str) -> Any:
    if name in (own := _of_thread.get()):
        return own[name]
    if _recomputation.spans and name in (earlier := _recomputation.settings()):
        return earlier[name]
    for changes in _of_process and _of_process[::-1]:
        if name in changes:
            return changes[name]
    return None


def mode() -> str:
    if _unshared and _of_thread.get() is _UNCHANGED:
        _warn_of_other_thread()
    found = _setting("mode") or read_variable("MATRL_FN_MODE")
    return _valid_mode(found, "MATRL_FN_MODE") if found else "tune"


def _warn_of_other_thread() -> None:
    if (
        threading.current_thread() is not threading.main_thread()
        and not _recomputation.is_backward()
    ):
        _unshared.clear()
        caller.warn(
            "matrl_fn.config(...) is open in the main thread, but does not reach this one. For "
            "every thread, pass scope='process'. For this one, open a config block here."
        )


def budget() -> float | None:
    return _setting("budget")


def is_thorough() -> bool:
    """Whether a miss gets a full search, with real runs and timings."""
    return _setting("thorough") or budget() is not None


def is_reproducible() -> bool:
    """Whether the route must depend on nothing but the input: no timing, cache or history."""
    return _setting("reproducible") or torch.are_deterministic_algorithms_enabled()


def clock() -> Clock:
    return _setting("clock") or _REAL_CLOCK


def recorder() -> Callable[..., None] | None:
    """What is shown the prepared input and the request of each call that tuning could serve."""
    return _setting("recorder")


def cache_dir() -> str | None:
    return _setting("cache_dir") or read_variable("MATRL_FN_CACHE_DIR") or _default_folder()


@functools.cache
def _default_folder() -> str | None:
    try:
        return platformdirs.user_cache_dir("matrl_fn", appauthor=False)
    except (RuntimeError, KeyError, OSError):
        return None
