"""Sends torch's own eigh and SVD to the native kernels, in code that knows nothing of them."""

import contextlib
import functools
import os
import threading
import warnings
from collections.abc import Callable
from operator import attrgetter
from typing import Any

import torch

from matrl_fn._torch.decompositions import REPLACEMENTS
from matrl_schedules import caller
from matrl_schedules.backends import native
from matrl_schedules.torch_internals import destroy

_lock = threading.RLock()
# The calls of `accelerate` that have not been undone.
_active: set[object] = set()
# The replacements last as long as this does.
_library: torch.library.Library | None = None
_probing = threading.local()
# Calling it returns None, and runs no Python code.
_DO_NOTHING = type(None)


class _Acceleration(contextlib.ContextDecorator):
    """It is on as soon as it is made. Ctrl-C can strike as any Python function begins, and `with`
    would then never undo it. So until it has been undone, entering runs no Python code.
    """

    __enter__ = property(attrgetter("_enter"))

    def __init__(self) -> None:
        self._enter: Callable[[], object] = self._start

    def started(self) -> "_Acceleration":
        self._start()
        return self

    def _start(self) -> None:
        global _library
        try:
            with _lock:
                _library = _library or _replaced()
                _active.add(self)
                self._enter = _DO_NOTHING
        except BaseException:
            self.__exit__()
            raise

    def __exit__(self, *_: object) -> None:
        try:
            self._stop()
        finally:
            self._stop()  # in case Ctrl-C cut the first short

    def _stop(self) -> None:
        global _library
        with _lock:
            _active.discard(self)
            self._enter = self._start
            # torch frees a kernel even while another thread runs it. So if there is another thread,
            # the replacements stay, and only pass each call on.
            if not _active and threading.active_count() == 1:
                _library = None

    def __call__(self, function: Any) -> Any:
        self.__exit__()  # a decorator acts only while its function runs
        return super().__call__(function)

    def _recreate_cm(self) -> "_Acceleration":
        return _Acceleration().started()


def accelerate() -> contextlib.AbstractContextManager[None]:
    """From now on, and in every thread, torch's own eigh and SVD run as those of `linalg` do.

    That includes all that torch builds on them, such as `eigvalsh`, `svdvals` and `pinv`. In a
    `with` block it is undone at the end, unless another call still holds. The signs of the vectors
    may differ from torch's. If this release of torch does not allow it, it warns and does nothing.

    >>> with accelerate():
    ...     torch.linalg.eigvalsh(torch.eye(2).expand(100, 2, 2)).sum()
    tensor(200.)
    """
    return _Acceleration().started()


def _kernel(operator: Any, *arguments: Any, **named: Any) -> Any:
    _probing.reached = operator
    _, _, ours, torchs = REPLACEMENTS[operator]
    return (_active and ours(*arguments, **named)) or torchs(*arguments, **named)


def _replaced() -> torch.library.Library | None:
    """Replaces the operators' CPU kernels, and tries that out. No other operator is touched."""
    if not native.is_on():
        return None
    library, filters = torch.library.Library("aten", "IMPL"), warnings.filters
    try:
        with warnings.catch_warnings():
            # torch warns of any kernel that is replaced.
            warnings.simplefilter("ignore")
            for operator in REPLACEMENTS:
                library.impl(operator, functools.partial(_kernel, operator), "CPU")
        reached = [_reaches_kernel(row.name) for row in REPLACEMENTS.values()]
        is_done = reached and all(reached)
        reason = "" if is_done else "its decompositions do not call the replaced kernels"
    except (AttributeError, RuntimeError, TypeError) as error:
        reason = str(error)
    except BaseException:
        # Ctrl-C may have cut the `with` block's own end short, and its traceback holds the library.
        warnings.filters = filters
        destroy(library)
        raise
    if not reason:
        return library
    del library
    caller.warn(
        f"matrl_fn.accelerate() changed nothing in torch {torch.__version__}: {reason}. "
        "Call matrl_fn.linalg's functions instead, or upgrade matrl_fn."
    )
    return None


def _reaches_kernel(name: str) -> bool:
    _probing.reached = None
    getattr(torch.linalg, name)(torch.ones(1, 1, dtype=torch.float32, device="cpu"))
    return _probing.reached is not None


def _unlock_in_child() -> None:
    """A forked child would inherit a lock held by a thread that it does not have."""
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_unlock_in_child)
