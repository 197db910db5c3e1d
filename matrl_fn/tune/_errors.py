"""Faults that the user can mend, and notes on what the command passed over."""

import contextlib
import shutil
import sys
import textwrap
from collections.abc import Iterator

from matrl_fn._inputs.memory import is_exhaustion
from matrl_fn._inputs.symmetry import without_advice


class UserError(Exception):
    """Printed as one line, without a traceback."""


class Unsuitable(UserError):
    """A fault of one input, which need not stop the others."""


@contextlib.contextmanager
def blaming(
    subject: object, *kinds: type[Exception], fault: type[UserError] = UserError
) -> Iterator[None]:
    """Turn these exceptions, and a lack of memory, into a fault that names `subject`."""
    try:
        yield
    except UserError:
        raise
    except Exception as error:
        if is_exhaustion(error):
            raise fault(f"{subject}: it ran out of memory; use a smaller sample") from error
        if not isinstance(error, kinds):
            raise
        cause = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
        if asymmetry := without_advice(cause):  # which is for a caller in Python
            cause = f"{asymmetry}; save the symmetric matrix, or give --data-rows for raw data"
        raise fault(f"{subject}: {' '.join(cause.split()) or type(error).__name__}") from error


def wrapped(text: str, indent: str = "", hanging: str = "  ") -> list[str]:
    """To the terminal's width. No word, path or number is ever split."""
    width = shutil.get_terminal_size().columns
    return textwrap.wrap(
        text,
        width,
        initial_indent=indent,
        subsequent_indent=hanging,
        break_long_words=False,
        break_on_hyphens=False,
    )


def say(message: str) -> None:
    """One line in a log, and whole words in a terminal."""
    lines = wrapped(message) if sys.stderr.isatty() else [message]
    print(*lines, sep="\n", file=sys.stderr, flush=True)


def counted(number: int, one: str, several: str = "") -> str:
    return f"{number} {one if number == 1 else several or one + 's'}"
