"""The line from which the library was called, and warnings that point at it."""

import inspect
import warnings
from pathlib import Path
from types import FrameType

# A call may also pass through torch's operators, transforms and modules, and through decorators.
_NOT_THE_CALLER = ("matrl_fn", "matrl_tuner", "matrl_schedules", "torch", "contextlib")


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    # From Python 3.12, `skip_file_prefixes` does this.
    warnings.warn(message, category, stacklevel=_outside()[1])


def site() -> str:
    """As in "train.py:12"."""
    frame = _outside()[0]
    return f"{Path(frame.f_code.co_filename).name}:{frame.f_lineno}" if frame else "unknown"


def _outside() -> tuple[FrameType | None, int]:
    """The caller's frame, and how many frames above this one it lies."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_back:
        if frame.f_globals.get("__name__", "").partition(".")[0] not in _NOT_THE_CALLER:
            break
        frame, level = frame.f_back, level + 1
    return frame, level
