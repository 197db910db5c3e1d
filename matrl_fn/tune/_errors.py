"""Faults that the user can mend."""

import contextlib
from collections.abc import Iterator


class UserError(Exception):
    """Printed as one line, without a traceback."""


@contextlib.contextmanager
def blaming(subject: object, *kinds: type[Exception]) -> Iterator[None]:
    """Turn these exceptions into a UserError that names `subject`."""
    try:
        yield
    except UserError:
        raise
    except kinds as error:
        cause = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
        raise UserError(f"{subject}: {' '.join(cause.split()) or type(error).__name__}") from error
