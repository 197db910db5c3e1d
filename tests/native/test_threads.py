import json
import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch

import matrl_fn
from matrl_schedules.backends import native, native_direct
from matrl_schedules.runners.on_native import run_native
from tests import truth
from tests.native.common import SKEW, both_dtypes, every_instruction_set, threads
from tests.native.test_executor import one_polynomial, stack


def everything(A):
    values, rows, _ = native_direct.eigh(A)
    found = [
        values,
        rows,
        native_direct.assemble(rows, values, ("power", 0.5), torch.empty_like(A)),
    ]
    found.append(native_direct.differentiate(rows, values, ("power", -0.5), A))
    for name in ("sqrt", "inv_root3", "sign", "polar"):
        outcome = run_native(one_polynomial(name, 7), A, 0.0, None, SKEW, 1)
        found += [*outcome.results, outcome.errors]
    return found


@every_instruction_set
@both_dtypes
@pytest.mark.parametrize("shape", [(500, 3), (290, 9), (37, 20), (2, 100), (1, 170)])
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
            native.module.eigh(*capsules, True, False, 1)
            if (after := ticks[0]) > before:
                break
    finally:
        stop.set()
        sys.setswitchinterval(interval)
    assert after > before


@pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="counts threads as Linux does")
def test_the_kernels_use_torchs_threads_and_start_none():
    A = stack(64, 48)
    with threads(3):
        torch.rand(1 << 20).exp()
        before = set(os.listdir("/proc/self/task"))
        native.take_peak_scratch_bytes()
        with threads(1):
            native_direct.eigh(A)
        one_thread = native.take_peak_scratch_bytes()
        # On a busy machine, the threads may take many calls to overlap.
        for _ in range(20_000):
            native_direct.eigh(A)
            if (peak := native.take_peak_scratch_bytes()) > 1.5 * one_thread:
                break
        assert set(os.listdir("/proc/self/task")) <= before
    assert 1.5 * one_thread < peak < 4 * one_thread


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


needs_compiler = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("c++"), reason="compiles a program for Linux"
)
# It counts the calls from the kernels' module, and passes each on to torch's own runtime.
COUNTING_RUNTIME = """
#include <dlfcn.h>
#include <string.h>
int calls;
extern "C" void GOMP_parallel(void (*work)(void*), void* data, unsigned size, unsigned flags) {
  Dl_info caller;
  if (dladdr((void*)work, &caller) && strstr(caller.dli_fname, "_native")) ++calls;
  void* own = dlopen("libgomp.so.1", RTLD_LAZY);
  ((decltype(&GOMP_parallel))dlsym(own, "GOMP_parallel"))(work, data, size, flags);
}
"""


def without_sanitizers():
    return {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}


@needs_compiler
def test_a_thread_that_throws_releases_its_team(tmp_path):
    names = "native/threads.cpp", "native/workspace.cpp", "tests/native/failing_team.cpp"
    flags = "-std=c++17", "-Inative", "-pthread", "-rdynamic", "-ldl", "-o", tmp_path / "program"
    subprocess.run(["c++", *names, *flags], cwd=truth.ROOT, env=without_sanitizers(), check=True)
    assert subprocess.run(tmp_path / "program", timeout=60).returncode == 0


@needs_compiler
def test_a_preloaded_openmp_runtime_is_the_one_that_is_used(tmp_path):
    library = tmp_path / "runtime.so"
    command = ["c++", "-shared", "-fPIC", "-xc++", "-", "-ldl", "-o", library]
    subprocess.run(command, input=COUNTING_RUNTIME, text=True, env=without_sanitizers(), check=True)
    code = f"""
import ctypes
torch.set_num_threads(2)
matrl_fn.exp(truth.sample("exp", 32, (256,)))
print(ctypes.c_int.in_dll(ctypes.CDLL("{library}"), "calls").value)
"""
    assert int(truth.output_of(truth.start_python(code, LD_PRELOAD=str(library)))) > 0


@pytest.mark.skipif(not hasattr(os, "fork"), reason="forks")
def test_a_forked_child_files_its_timings_under_one_thread(cache):
    code = """
import os
torch.set_num_threads(4)
if not os.fork():
    matrl_fn.plan("sqrt", torch.diag(torch.arange(1.0, 9.0)).expand(64, 8, 8))
    os._exit(0)
os.wait()
"""
    truth.output_of(truth.start_python(code))
    assert [json.loads(p.read_text())["entry"]["key"]["threads"] for p in cache.glob("*.json")] == [
        1
    ]
