"""Settings for a thread, and for the process."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import matrl_fn


def is_direct_mode(_=None):
    return "mode is 'direct'" in matrl_fn.explain("sqrt", torch.eye(2)).reason


def in_a_pool(work=is_direct_mode):
    with ThreadPoolExecutor(2) as pool:
        return set(pool.map(work, range(4)))


def test_blocks_nest_and_end():
    with matrl_fn.config(mode="direct"):
        with matrl_fn.config(budget=1):
            assert is_direct_mode()
        with matrl_fn.config(mode="lookup"):
            assert not is_direct_mode()
        assert is_direct_mode()
    assert not is_direct_mode()


def test_with_no_block_it_warns():
    with pytest.warns(RuntimeWarning, match="scope='process'") as warned:
        matrl_fn.config(mode="direct")
    assert warned[0].filename == __file__ and not is_direct_mode()


def test_around_a_pool_it_warns_once():
    advice = pytest.warns(RuntimeWarning, match="scope='process'")
    with advice as warned, matrl_fn.config(mode="direct"), ThreadPoolExecutor(1) as pool:
        assert not any(pool.map(is_direct_mode, range(4)))
    assert len(warned) == 1


@pytest.mark.parametrize("scope", ["thread", "process"])
def test_as_a_decorator_it_holds_only_during_the_call(scope):
    with warnings.catch_warnings(action="error"):
        decorated = matrl_fn.config(mode="direct", scope=scope)(is_direct_mode)
        assert not is_direct_mode() and decorated() and decorated() and not is_direct_mode()
        assert scope == "process" or in_a_pool(decorated) == {True}


def test_for_the_process_it_holds_at_once_in_every_thread_until_its_block_ends():
    with warnings.catch_warnings(action="error"):
        settings = matrl_fn.config(mode="direct", scope="process")
        assert in_a_pool() == {True}
        with settings, matrl_fn.config(mode="tune"):
            assert not is_direct_mode()
        assert in_a_pool() == {False}


def test_a_wrong_scope():
    with pytest.raises(ValueError, match="'thread' or 'process'"):
        matrl_fn.config(scope="global")
