"""Shows whether the band answered a call, since eigh would otherwise hide a broken one."""

import contextlib

import pytest

from matrl_fn._methods.chain import takes_band
from matrl_schedules.backends import native
from tests import methods


def skip_without_band():
    if not native.bands_size(300):
        pytest.skip("the band needs the native kernels, with AVX2 or AVX-512")


@contextlib.contextmanager
def watching():
    """Yields a list that afterwards has whether the band served each member that it tried."""
    served = []
    with methods.watching() as (runs, _):
        try:
            yield served
        finally:
            served += [each for run in runs if takes_band(run) for each in run.answered]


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
