"""The four decompositions are held to torch's, both from `linalg` and inside `accelerate()`."""

import contextlib
import inspect
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx

import matrl_fn
from matrl_schedules.backends import native, native_direct
from tests import truth
from tests.native.common import awkward

NAMES = ["eigh", "eigvalsh", "svd", "svdvals"]
every_name = pytest.mark.parametrize("name", NAMES)
every_dtype = pytest.mark.parametrize("dtype", native_direct.DTYPES)
needs_kernels = pytest.mark.skipif(not native.instruction_set(), reason="the kernels are off")


def listed(found):
    return list(found) if isinstance(found, tuple) else [found]


def batch(name, dtype=torch.float32, shape=(200, 4, 4)):
    A = torch.randn(shape, dtype=dtype)
    return A + A.mH if name.startswith("eig") else A


@every_name
def test_the_signatures(name):
    expected = {"eigh": "A UPLO out", "eigvalsh": "A UPLO out", "svdvals": "A driver out"}
    found = inspect.signature(getattr(matrl_fn.linalg, name)).parameters
    assert " ".join(found) == expected.get(name, "A full_matrices driver out")


@needs_kernels
def test_torchs_own_samples_and_gradient_checks():
    command = [sys.executable, "-m", "pytest", "-q", "tests/fn/torch/opinfo.py"]
    done = subprocess.run(command, cwd=truth.ROOT, capture_output=True, text=True)
    assert done.returncode == 0 and "152 passed" in done.stdout, done.stdout


@needs_kernels
@every_dtype
@pytest.mark.parametrize("n", [2, 3, 8, 16])
def test_lapacks_ratios_on_awkward_input(n, dtype, ours, ran):
    A, wide = awkward(n, dtype).repeat(3, 1, 1), truth.wide(dtype)
    (w, V), (U, S, Vh) = ours("eigh", A), ours("svd", A)
    A, V, U, Vh = (X.to(wide) for X in (A, V, U, Vh))
    unit, eye = 10 * n * torch.finfo(dtype).eps, torch.eye(n)
    for product in ((V * w[:, None]) @ V.mH, (U * S[:, None]) @ Vh):
        assert (
            torch.linalg.matrix_norm(product - A, 1) <= unit * torch.linalg.matrix_norm(A, 1)
        ).all()
    assert all(torch.linalg.matrix_norm(Q.mH @ Q - eye, 1).max() <= unit for Q in (V, U, Vh))
    assert ran == [True, True]


def outcome(fn, *arguments, **options):
    try:
        return [X.isnan().tolist() for X in listed(fn(*arguments, **options))]
    except Exception as error:
        return type(error), str(error).partition("\n")[0]


@every_name
def test_bad_input_gets_what_torch_gives_it(name, ours):
    A = batch(name)
    broken = A.clone()
    broken[7, 2, 1] = torch.nan
    option = "UPLO" if name.startswith("eig") else "driver"
    wrong = [broken, A.long(), A.half(), A.flatten(), A[..., :3], A.to_sparse(), A.tolist(), None]
    for X, options in [*((X, {}) for X in wrong), (A, {option: "X"}), (A, {option: 3})]:
        assert outcome(ours, name, X, **options) == outcome(
            getattr(torch.linalg, name), X, **options
        )


@needs_kernels
@pytest.mark.parametrize("UPLO", ["L", "U"])
def test_one_triangle_is_read_in_any_layout(UPLO, ours, ran):
    A = torch.randn(4, 4, 200, dtype=torch.complex64).permute(2, 1, 0).conj()
    torch.testing.assert_close(
        ours("eigvalsh", A, UPLO), torch.linalg.eigvalsh(A, UPLO), atol=1e-5, rtol=0
    )
    assert ran == [False]


@every_name
def test_out_small_and_large_are_torchs_own(name, ours, ran):
    A = batch(name)
    out = type(found := getattr(torch.linalg, name)(A))
    out = torch.empty(0) if out is torch.Tensor else tuple(torch.empty(0) for _ in found)
    ours(name, A, out=out)
    assert all(map(torch.equal, listed(out), listed(found)))
    for X in (A[0], batch(name, shape=(300, 300))):
        assert all(map(torch.equal, listed(ours(name, X)), listed(getattr(torch.linalg, name)(X))))
    assert not ran


@needs_kernels
@every_name
@pytest.mark.parametrize("way", ["linalg", "accelerate"])
def test_under_vmap_the_compiler_and_inference_mode(name, way, ran):
    fn = getattr(matrl_fn.linalg if way == "linalg" else torch.linalg, name)
    A = batch(name, torch.float64).requires_grad_()

    def loss(B):
        return sum(X.abs().pow(3).sum() for X in listed(fn(B)))

    with matrl_fn.accelerate() if way == "accelerate" else contextlib.nullcontext():
        expected, (gradient,) = listed(fn(A)), torch.autograd.grad(loss(A), A)
        torch.compiler.reset()
        for changed in (
            torch.vmap(fn),
            torch.compile(lambda B: fn(B), fullgraph=True, backend="aot_eager"),
            torch.inference_mode()(fn),
        ):
            ran.clear()
            found = changed(A)
            assert all(map(torch.equal, listed(found), expected)) and ran
        compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
        torch.testing.assert_close(torch.autograd.grad(compiled(A), A)[0], gradient)
        torch.testing.assert_close(torch.vmap(torch.func.grad(loss))(A), gradient)


def is_accelerated(ran):
    ran.clear()
    torch.linalg.eigh(batch("eigh"))
    return bool(ran)


@needs_kernels
@pytest.mark.filterwarnings("error")
def test_accelerate_nests_and_undoes(ran):
    A = batch("eigh")
    before = torch.linalg.eigh(A)
    assert not is_accelerated(ran)
    with matrl_fn.accelerate():
        with pytest.raises(KeyError), matrl_fn.accelerate():
            raise KeyError
        assert is_accelerated(ran)
        ran.clear()
        torch.linalg.pinv(A, hermitian=True), torch.linalg.pinv(A), torch.linalg.matrix_norm(A, 2)
        assert ran == [True, True, False]
    assert not is_accelerated(ran) and all(map(torch.equal, torch.linalg.eigh(A), before))
    decorated = matrl_fn.accelerate()(is_accelerated)
    assert not is_accelerated(ran) and decorated(ran) and not is_accelerated(ran)


@needs_kernels
def test_a_bare_call_lasts_and_an_import_changes_nothing():
    code = """
import gc
from matrl_schedules.backends import native_direct
runs, own = [], native_direct.eigh
native_direct.eigh = lambda *a, **k: runs.append(1) or own(*a, **k)
def state():
    runs.clear()
    torch.linalg.eigh(torch.eye(4).expand(200, 4, 4))
    return len(runs), *map(torch._C._dispatch_dump, ["aten::_linalg_eigh", "aten::mm"])
first = state()
with matrl_fn.accelerate():
    pass
undone = state()
matrl_fn.accelerate()
gc.collect()
with matrl_fn.accelerate():
    pass
last = state()
print(first[0], undone == first, last[0], last[1] == first[1], last[2] == first[2])
"""
    assert truth.output_of(truth.start_python(code)).split() == ["0", "True", "1", "False", "True"]


@needs_kernels
def test_threads_may_enter_and_leave_while_others_decompose(ran):
    A, stop = batch("eigh"), threading.Event()
    expected = torch.linalg.eigvalsh(A)

    def decompose():
        while not stop.is_set():
            torch.testing.assert_close(torch.linalg.eigvalsh(A), expected, atol=1e-4, rtol=0)

    def enter_and_leave():
        for _ in range(200):
            with matrl_fn.accelerate():
                torch.linalg.svdvals(A)

    with ThreadPoolExecutor(4) as pool:
        readers = [pool.submit(decompose) for _ in range(2)]
        try:
            for each in [pool.submit(enter_and_leave) for _ in range(2)]:
                each.result()
        finally:
            stop.set()
        for each in readers:
            each.result()
    assert len(ran) >= 400 and not is_accelerated(ran)


@needs_kernels
def test_only_the_first_block_tries_the_operators_out(monkeypatch):
    with matrl_fn.accelerate():
        pass
    monkeypatch.setattr(torch.linalg, "svd", lambda A: pytest.fail("it tried again"))
    with matrl_fn.accelerate():
        pass


@needs_kernels
@pytest.mark.parametrize(
    "defeat",
    [
        "torch.library.Library.impl = lambda *a, **k: None",
        "torch.library.Library.impl = lambda *a, **k: (_ for _ in ()).throw(RuntimeError('no'))",
        "torch.linalg.svd = lambda A: None",
    ],
)
def test_a_torch_that_defeats_it_is_left_unchanged(defeat):
    code = f"""
import warnings
before = torch._C._dispatch_dump("aten::_linalg_eigh")
{defeat}
with warnings.catch_warnings(record=True) as warned, matrl_fn.accelerate():
    print(before == torch._C._dispatch_dump("aten::_linalg_eigh"), len(warned), warned[0].message)
"""
    assert truth.output_of(truth.start_python(code)).startswith(
        "True 1 matrl_fn.accelerate() changed nothing"
    )


def test_our_own_functions_are_as_accurate_inside_it():
    units = torch.logspace(-5, 5, 12).double()[torch.randperm(12)]
    A = truth.sample("sqrt", 12, (20,), torch.float64) * torch.outer(units, units)
    with matrl_fn.accelerate():
        for W in (matrl_fn.inv_sqrt(A), matrl_fn.inv_sqrt(A, damping=1e-30)):
            assert torch.allclose(W @ A @ W, torch.eye(12).double(), atol=1e-4)


@every_name
def test_a_trace_holds_torchs_own_operators(name):
    graph = make_fx(lambda A: getattr(matrl_fn.linalg, name)(A))(batch(name))
    assert "matrl_fn" not in graph.code and "aten._linalg" in graph.code


@pytest.mark.parametrize("name", ["eigh", "svd"])
@pytest.mark.parametrize("with_gradient", [False, True])
def test_results_are_no_views(name, with_gradient):
    A = truth.sample("sqrt", 4, (200,)).requires_grad_(with_gradient)
    with matrl_fn.accelerate():
        accelerated = getattr(torch.linalg, name)(A)
    for X in (*getattr(matrl_fn.linalg, name)(A), *accelerated):
        assert X._base is None and not X.detach_().requires_grad
