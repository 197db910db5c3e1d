"""A call leaves no state behind, in any thread, even if Ctrl-C cuts it short."""

import contextlib
import itertools
import random
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import matrl_fn
from matrl_fn import _accelerate, _config
from tests import truth

# So many places in each call are interrupted, spread evenly. The first and the last few all are.
PLACES, AT_EACH_END = 40, 60


def state():
    # Enough entries for every one of torch's threads to take a share.
    denormals = torch.full((400_000,), 1e-40) * 1.5
    return {
        "flushed": int((denormals.view(torch.int32) == 0).sum()),
        "dispatch modes": torch._C._len_torch_dispatch_stack(),
        "excluded keys": str(torch._C._dispatch_tls_local_exclude_set()),
        "gradients": (torch.is_grad_enabled(), torch._C._is_fwd_grad_enabled()),
        "autocast": (torch.is_autocast_enabled("cpu"), torch.get_autocast_dtype("cpu")),
        "matmul": (torch.get_float32_matmul_precision(), torch.backends.mkldnn.enabled),
        "threads": torch.get_num_threads(),
        "accelerated": len(_accelerate._active),
        "settings": (_config.mode(), _config.budget()),
        "warnings": list(warnings.filters),
        "NumPy's errors": np.geterr(),
        "torch's random": torch.get_rng_state().tolist(),
        "other random": (np.random.get_state()[1].tolist(), random.getstate()),
    }


def accelerated(A):
    with matrl_fn.accelerate():
        torch.linalg.eigh(A)


def muon_step(A):
    p = torch.nn.Parameter(A.clone())
    p.grad = A
    matrl_fn.optim.Muon([p]).step()


def with_gradient(fn):
    return lambda A: fn(A.clone().requires_grad_()).sum().backward()


# name: (the call, size, batch)
CALLS = {
    "band": (matrl_fn.log, 300, ()),
    "squared on the band": (lambda A: matrl_fn.power(A, 1.7), 300, ()),
    "schedule": (with_gradient(matrl_fn.inv_sqrt), 24, (16,)),
    "apply": (with_gradient(lambda A: matrl_fn.apply(A, torch.tanh)), 6, (4,)),
    "eigvalsh": (with_gradient(matrl_fn.linalg.eigvalsh), 4, (200,)),
    "accelerate": (accelerated, 4, (200,)),
    "general": (with_gradient(matrl_fn.linalg.matrix_log), 4, (20,)),
    "Muon": (muon_step, 16, ()),
}


@pytest.mark.parametrize("name", CALLS)
def test_as_a_new_threads_first_parallel_work(name, schedules_win, two_threads):
    call, n, batch = CALLS[name]
    A = truth.sample("sqrt", n, batch)
    matrl_fn.optim.Muon([A])  # torch changes the warnings' filters as it loads its compiler
    expected = state()

    def work():
        with _config.overriding(mode="direct" if n > 256 else "tune"):
            call(A)
        return state()

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(work).result() == expected == state()


def interrupted(work, place):
    """Raises at that place among those in our code where Python looks for a signal: as a function
    begins, and after a call into C. Returns how many there were, and the exception.

    A context manager's `__exit__` is spared, since no Python code can guard its own beginning.
    """
    count = itertools.count()

    def watch(frame, event, _):
        is_ours = frame.f_globals.get("__name__", "").startswith("matrl_")
        is_exit = event == "call" and frame.f_code.co_name == "__exit__"
        if is_ours and event in ("call", "c_return") and not is_exit and next(count) == place:
            raise KeyboardInterrupt

    caught = None
    try:
        sys.setprofile(watch)
        work()
    except KeyboardInterrupt as error:
        caught = error
    finally:
        sys.setprofile(None)
    return next(count), caught


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("autocast", [False, True])
@pytest.mark.parametrize("name", CALLS)
def test_after_an_interrupt_at_any_place(name, autocast, schedules_win):
    call, n, batch = CALLS[name]
    A, struck = truth.sample("sqrt", n, batch), 0
    with contextlib.ExitStack() as blocks:
        blocks.enter_context(matrl_fn.config(mode="direct" if n > 256 else "tune"))
        blocks.enter_context(torch.autocast("cpu", enabled=autocast))
        call(A)
        expected, (total, _) = state(), interrupted(lambda: call(A), -1)
        ends = [*range(AT_EACH_END), *range(max(total - AT_EACH_END, 0), total)]
        for place in sorted({*ends, *range(0, total, 1 + total // PLACES)}):
            # The traceback is held, as an interactive session holds it.
            _, caught = interrupted(lambda: call(A), place)
            struck += caught is not None
            assert state() == expected, place
        call(A)
    assert struck >= 10
