import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch

import matrl_fn
from matrl_schedules.backends import native
from matrl_schedules.runners.on_native import run_native
from tests import truth
from tests.native.common import SKEW, both_dtypes, every_instruction_set, threads
from tests.native.test_executor import one_polynomial, stack


def everything(A):
    values, rows, _ = native.eigh(A)
    found = [values, rows, native.assemble(rows, values, ("power", 0.5), torch.empty_like(A))]
    found.append(native.differentiate(rows, values, ("power", -0.5), A))
    for name in ("sqrt", "inv_root3", "sign", "polar"):
        outcome = run_native(one_polynomial(name, 7), A, 0.0, None, SKEW, 1)
        found += [*outcome.results, outcome.errors]
    return found


@every_instruction_set
@both_dtypes
@pytest.mark.parametrize("shape", [(500, 3), (37, 20), (2, 100), (1, 170)])
def test_the_same_bits_at_any_thread_count(shape, dtype):
    A = stack(*shape).to(dtype)
    with threads(1):
        expected = everything(A)
    for count in (2, 5):
        with threads(count):
            assert all(map(torch.equal, everything(A), expected))


def test_calls_from_several_python_threads():
    inputs = [stack(*shape).float() for shape in [(40, 12), (1, 110), (20, 33)] * 2]
    with ThreadPoolExecutor(3) as pool:
        for A, found in zip(inputs, pool.map(everything, inputs), strict=True):
            assert all(map(torch.equal, found, everything(A)))


def test_the_interpreter_is_free_while_a_kernel_runs():
    A, ticks, stop = stack(64, 100), [0], threading.Event()
    tensors = A, torch.empty(64, 100, dtype=torch.float64), torch.empty_like(A)
    capsules = [torch.utils.dlpack.to_dlpack(X) for X in tensors]

    def tick():
        while not stop.wait(1e-4):
            ticks[0] += 1

    interval, ticker = sys.getswitchinterval(), threading.Thread(target=tick)
    sys.setswitchinterval(100)  # so that the other thread runs only if the kernel lets it
    try:
        ticker.start()
        before = ticks[0]
        for _ in range(100):
            native._module.eigh(*capsules, True, 1)
            if (after := ticks[0]) > before:
                break
    finally:
        stop.set()
        sys.setswitchinterval(interval)
    assert after > before


@pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="counts threads as Linux does")
def test_the_kernels_use_torchs_threads_and_start_none():
    A = stack(64, 40)
    with threads(3):
        torch.rand(1 << 20).exp()
        before = set(os.listdir("/proc/self/task"))
        native.take_peak_scratch_bytes()
        with threads(1):
            native.eigh(A)
        one_thread = native.take_peak_scratch_bytes()
        for _ in range(200):
            native.eigh(A)
        assert set(os.listdir("/proc/self/task")) <= before
    assert 1.5 * one_thread < native.take_peak_scratch_bytes() < 4 * one_thread


class Roots(torch.utils.data.Dataset):
    def __init__(self):
        self.A = stack(64, 24).float()

    def __len__(self):
        return 2

    def __getitem__(self, index):
        # The second item asks for threads that a forked child does not have.
        torch.set_num_threads(1 + index)
        return matrl_fn.sqrt(self.A)


@pytest.mark.filterwarnings("ignore:This DataLoader", "ignore:This process")
def test_forked_data_loader_workers(monkeypatch):
    monkeypatch.setenv("MATRL_FN_MODE", "direct")
    roots = Roots()
    with threads(2):
        expected = matrl_fn.sqrt(roots.A)
    loader = torch.utils.data.DataLoader(
        roots,
        None,
        num_workers=2,
        multiprocessing_context="fork",
        timeout=120,
        collate_fn=torch.Tensor.numpy,
    )
    assert [torch.equal(torch.from_numpy(X), expected) for X in loader] == [True, True]
    assert truth.error(expected, truth.exact(roots.A, 0.5)) <= 1e-5
