"""Settings for a thread, and for the process."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import matrl_fn
from tests import truth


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


@pytest.mark.parametrize("is_reentrant", [False, True])
def test_a_recomputation_has_the_settings_of_its_forward_pass(is_reentrant, schedules_win):
    A = truth.sample("sqrt").requires_grad_()
    with truth.on_route("direct"):
        with matrl_fn.config(mode="direct"):
            X = checkpoint(matrl_fn.inv_sqrt, A, use_reentrant=is_reentrant)
        X.sum().backward()
    with truth.on_route("scheduled"):
        checkpoint(matrl_fn.inv_sqrt, A, use_reentrant=is_reentrant).sum().backward()


def test_a_block_inside_a_checkpoint_does_not_reach_the_calls_beside_it(schedules_win):
    def both(A):
        X = matrl_fn.inv_sqrt(A)
        with matrl_fn.config(mode="direct"):
            return matrl_fn.sqrt(X)

    with truth.counting() as grown:
        checkpoint(
            both, truth.sample("sqrt").requires_grad_(), use_reentrant=False
        ).sum().backward()
    assert (grown["scheduled"], grown["direct"]) == (2, 2)
