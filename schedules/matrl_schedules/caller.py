"""Warnings that point at the line from which the library was called."""

import inspect
import warnings

# A call may also pass through torch's operators, transforms and modules, and through decorators.
_NOT_THE_CALLER = ("matrl_fn", "matrl_tuner", "matrl_schedules", "torch", "contextlib")


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    # From Python 3.12, `skip_file_prefixes` does this.
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back:
        if frame.f_globals.get("__name__", "").partition(".")[0] not in _NOT_THE_CALLER:
            break
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
