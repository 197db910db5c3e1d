"""Sends torch's own linear algebra to the native kernels, in code that knows nothing of them."""

import contextlib
import os
import threading
import warnings
from collections.abc import Callable, Iterable
from operator import attrgetter
from typing import Any, get_args

import torch

from matrl_fn._torch.replacements import REPLACEMENTS, Group, Replacement
from matrl_schedules import caller
from matrl_schedules.backends import native
from matrl_schedules.torch_internals import destroy, own_kernel

_lock = threading.RLock()
# The calls of `accelerate` that have not been undone.
_active: set["_Acceleration"] = set()
# The groups that any of those asks for.
_wanted: frozenset[str] = frozenset()
# A group's replacements last as long as its library does.
_libraries: dict[str, torch.library.Library] = {}
# The rows, by their ids, whose replacements torch has ever called. Those need no further trial.
_reached: set[int] = set()
# Calling it returns None, and runs no Python code.
_DO_NOTHING = type(None)


class _Acceleration(contextlib.ContextDecorator):
    """It is on as soon as it is made. Ctrl-C can strike as any Python function begins, and `with`
    would then never undo it. So until it has been undone, entering runs no Python code.
    """

    __enter__ = property(attrgetter("_enter"))

    def __init__(self, groups: frozenset[str]) -> None:
        self.groups = groups
        self._enter: Callable[[], object] = self.start

    def start(self) -> None:
        global _wanted
        try:
            with _lock:
                _replace(self.groups - _libraries.keys())
                _active.add(self)
                _wanted |= self.groups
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
        global _wanted
        with _lock:
            _active.discard(self)
            _wanted = frozenset().union(*(each.groups for each in _active))
            self._enter = self.start
            # torch frees a kernel even while another thread runs it. So if there is another thread,
            # the replacements stay, and only pass each call on.
            if threading.active_count() == 1:
                _remove(_libraries.keys() - _wanted)

    def __call__(self, function: Any) -> Any:
        self.__exit__()  # a decorator acts only while its function runs
        return super().__call__(function)

    def _recreate_cm(self) -> "_Acceleration":
        return _Acceleration(self.groups)


def accelerate(
    only: Group | Iterable[Group] | None = None,
) -> contextlib.AbstractContextManager[None]:
    """From now on, and in every thread, torch's own linear algebra runs on the native kernels.

    That is on a CPU, for batches of small matrices, and includes all that torch builds on those
    operators, such as `pinv` and `MultivariateNormal`. In a `with` block it is undone at the end,
    unless another call still holds. The signs of eigenvectors and singular vectors may differ from
    torch's. If this release of torch does not allow it, it warns and does nothing.

    Args:
        only: one or more of "eigh", "svd", "matrix_exp", "cholesky" (with `cholesky_solve` and
            `cholesky_inverse`) and "solve" (with `inv` and `solve_triangular`). By default, all.

    >>> with accelerate(only=["eigh"]):
    ...     torch.linalg.eigvalsh(torch.eye(2).expand(100, 2, 2)).sum()
    tensor(200.)
    """
    acceleration = _Acceleration(_groups(only))
    acceleration.start()
    return acceleration


def _groups(only: Any) -> frozenset[str]:
    names = get_args(Group)
    if only is None:
        return frozenset(names)
    chosen = [only] if isinstance(only, str) or not isinstance(only, Iterable) else list(only)
    if unknown := [each for each in chosen if each not in names]:
        raise ValueError(
            f"accelerate has no operator {unknown[0]!r}; only takes some of {', '.join(names)}. "
            "As a decorator, write @accelerate()."
        )
    return frozenset(chosen)


def _kernel_for(row: Replacement) -> Callable[..., Any]:
    group, ours, mark = row.group, row.ours, id(row)
    torchs = own_kernel(row.operator) or row.otherwise
    if torchs is None:
        raise RuntimeError(f"{row.operator} has no other way to its kernel")

    def kernel(*arguments: Any, **named: Any) -> Any:
        _reached.add(mark)
        found = ours(*arguments, **named) if group in _wanted else None
        return torchs(*arguments, **named) if found is None else found

    return kernel


def _remove(groups: Iterable[str]) -> None:
    for group in groups:
        destroy(_libraries[group])
        del _libraries[group]


def _replace(groups: frozenset[str]) -> None:
    """Replaces those groups' CPU kernels, and tries that out. No other operator is touched."""
    if not groups or not native.is_on():
        return
    rows, filters = [row for row in REPLACEMENTS if row.group in groups], warnings.filters
    try:
        with warnings.catch_warnings():
            # torch warns of any kernel that is replaced.
            warnings.simplefilter("ignore")
            for row in rows:
                if row.group not in _libraries:
                    _libraries[row.group] = torch.library.Library("aten", "IMPL")
                _libraries[row.group].impl(row.operator, _kernel_for(row), "CPU")
        for row in rows:
            if id(row) not in _reached:
                row.call(torch.ones(1, 1, dtype=torch.float32, device="cpu"))
        if all(id(row) in _reached for row in rows):
            return
        reason = "its functions do not call the replaced kernels"
    except (AttributeError, RuntimeError, TypeError) as error:
        reason = str(error)
    except BaseException:
        # Ctrl-C may have cut the `with` block's own end short.
        warnings.filters = filters
        _remove(groups & _libraries.keys())
        raise
    _remove(groups & _libraries.keys())
    caller.warn(
        f"matrl_fn.accelerate() changed nothing in torch {torch.__version__}: {reason}. "
        "Call matrl_fn.linalg's functions instead, or upgrade matrl_fn."
    )


def _unlock_in_child() -> None:
    """A forked child would inherit a lock held by a thread that it does not have."""
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_unlock_in_child)
