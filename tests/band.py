"""Shows whether the band answered a call, since eigh would otherwise hide a broken one."""

import contextlib
from unittest import mock

import pytest

from matrl_fn._direct.band import route
from matrl_schedules.backends import native


def skip_without_band():
    if not native.bands_size(300):
        pytest.skip("the band needs the native kernels, with AVX2 or AVX-512")


@contextlib.contextmanager
def watching():
    """Yields a list that gets, for each member that is tried, whether the band served it."""
    served, attempt = [], route.attempt

    def watched(source, request):
        results, declined = attempt(source, request)
        served.extend(member not in declined for member in range(len(source.matrices)))
        return results, declined

    with mock.patch.object(route, "attempt", watched):
        yield served


@contextlib.contextmanager
def on_band():
    with watching() as served:
        yield
    assert served and all(served), served


@contextlib.contextmanager
def off_band():
    with watching() as served:
        yield
    assert not any(served), served
