"""torch's transforms and global switches."""

import random
import shutil
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from torch.utils import checkpoint
from torch.utils.flop_counter import FlopCounterMode

import matrl_fn
from matrl_fn._inputs.request import Request
from tests import truth
from tests.truth import ROUTES, error, exact, on_route, planned

both_routes = pytest.mark.parametrize("route", ROUTES)


def value_and_gradient(fn, A):
    A = A.detach().requires_grad_()
    X = fn(A)
    return X.detach(), torch.autograd.grad(X.square().sum() + X[..., 0, 1].sum(), A)[0]


@truth.on_every_route()
def test_autocast(name, route):
    A = truth.sample(name)
    fn = planned(name, route, A)
    with torch.autocast("cpu", torch.bfloat16), on_route(route):
        inside = value_and_gradient(fn, A)
    assert all(map(torch.equal, inside, value_and_gradient(fn, A)))


@pytest.fixture(params=["old", "new", "global"])
def reduced_precision(request):
    if not hasattr(torch.backends.mkldnn, "matmul"):
        if request.param != "old":
            pytest.skip("the new switches are from torch 2.9")
        torch.set_float32_matmul_precision("medium")
        yield
        return torch.set_float32_matmul_precision("highest")
    matmul = torch.backends.mkldnn.matmul
    if request.param == "old":
        torch.set_float32_matmul_precision("medium")
    else:
        (matmul if request.param == "new" else torch.backends).fp32_precision = "bf16"
    yield
    left = matmul.fp32_precision
    torch.set_float32_matmul_precision("highest")
    for switch in (torch.backends, matmul, torch.backends.cuda.matmul):
        switch.fp32_precision = "none"
    assert left == "bf16"


@both_routes
def test_tf32_switch(route):
    A = truth.sample("sqrt", 400, ())
    torch.set_float32_matmul_precision("high")
    try:
        fn = planned("inv_sqrt", route, A)
        with on_route(route):
            assert error(fn(A), exact(A, -0.5)) <= 1e-5
    finally:
        torch.set_float32_matmul_precision("highest")


@both_routes
def test_reduced_matmul_precision(route, reduced_precision):
    A = truth.sample("sqrt", 96)
    fn = planned("inv_sqrt", route, A)
    with on_route(route):
        X, gradient = value_and_gradient(fn, A)
    reference = value_and_gradient(lambda B: truth.by_eigh((B + B.mT) / 2, -0.5), A.double())
    assert error(X, reference[0]) <= 1e-5
    assert error(gradient, reference[1]) <= 1e-4


@pytest.mark.parametrize(
    "fn", ["root", "sqrt_and_inv_sqrt", "inv", "sign", "polar", "orthogonalize"]
)
def test_no_side_effects_while_tuning(fn, schedules_win):
    A = truth.sample("sqrt")
    copy, before = A.clone(), (torch.get_rng_state(), np.random.get_state()[1], random.getstate())
    with truth.counting() as grown, matrl_fn.config(budget=0.5):
        results = getattr(matrl_fn, fn)(A, *[3] * (fn == "root"))
    assert grown["tuned"] == grown["scheduled"] == 1
    assert torch.equal(before[0], torch.get_rng_state())
    assert np.array_equal(before[1], np.random.get_state()[1]) and before[2] == random.getstate()
    for X in results if isinstance(results, tuple) else [results]:
        X.zero_()
    assert torch.equal(A, copy)


@both_routes
def test_output_may_be_changed_in_place(route):
    A = truth.sample("sqrt", batch=()).requires_grad_()
    X = planned("sqrt", route, A)(A)
    assert error(X.mul_(2), 2 * exact(A, 0.5)) <= 1e-5


@truth.on_every_route("polar")
def test_functorch(name, route):
    A = truth.sample("sqrt", 4, dtype=torch.float64)
    plan = planned(name, route, A)
    fn = plan if name != "polar" else lambda B: torch.cat(plan(B))
    eager = torch.stack([torch.autograd.functional.jacobian(fn, B) for B in A])
    tangent = torch.randn_like(A[0])
    with on_route(route):
        mapped = torch.vmap(fn, in_dims=2)(A.permute(1, 2, 0))
        assert torch.allclose(mapped, torch.stack([fn(B) for B in A]))
        assert torch.allclose(torch.vmap(torch.func.jacrev(fn))(A), eager, atol=1e-9)
        assert torch.allclose(torch.func.jacfwd(fn)(A[0]), eager[0], atol=1e-9)
        pushed = torch.func.jvp(fn, (A[0],), (tangent,))[1]
        assert torch.allclose(pushed, (eager[0] * tangent).sum((-2, -1)), atol=1e-9)


def test_backward_through_vmap():
    A = truth.sample("sqrt")
    mapped = value_and_gradient(torch.vmap(matrl_fn.sqrt), A)
    assert all(map(torch.allclose, mapped, value_and_gradient(matrl_fn.sqrt, A)))


@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
def test_compile(backend, schedules_win):
    if backend == "inductor" and not shutil.which("g++"):
        pytest.skip("inductor needs a C++ compiler")
    plan = planned("sign", "scheduled", truth.sample("sqrt"))

    def model(A):
        X, Z = matrl_fn.sqrt_and_inv_sqrt(2 * A, damping=0.1, UPLO="L")
        return X + Z + matrl_fn.inv_root(A, 4, tol=1e-4) + matrl_fn.polar(A).H + plan(A)

    torch._dynamo.reset()
    compiled = torch.compile(model, fullgraph=True, backend=backend)
    for batch in (3, 4) if backend == "aot_eager" else (3,):
        A = truth.sample("sqrt", batch=(batch,))
        eager = value_and_gradient(model, A)
        with on_route("scheduled"):
            for found, expected in zip(value_and_gradient(compiled, A), eager, strict=True):
                assert error(found, expected.double()) <= 1e-5


@pytest.mark.parametrize("name", truth.CALLS)
def test_every_call_compiles_exports_and_runs_on_meta(name):
    A, module = truth.sample(name), Calling(truth.plain(name))
    torch._dynamo.reset()
    with matrl_fn.config(mode="direct"):
        eager = value_and_gradient(module, A)
        for traced in (
            torch.compile(module, fullgraph=True, backend="aot_eager"),
            torch.export.export(module, (A,)).module(),
        ):
            assert all(map(torch.allclose, value_and_gradient(traced, A), eager))
    assert value_and_gradient(module, A.to("meta"))[1].shape == A.shape


@pytest.mark.parametrize(
    ("fn", "numbers"),
    [
        (matrl_fn.power, [0.3, 0.7, 0.5, 2.0]),
        (matrl_fn.root, [2, 4, 6]),
        (matrl_fn.root, [2.5, 3.5, 4.0, 4.5]),
    ],
)
def test_one_compiled_function_takes_several_exponents(fn, numbers):
    A = truth.sample("sqrt")
    torch._dynamo.reset()
    compiled = torch.compile(
        lambda B, x, tol: fn(B, x, tol=tol), fullgraph=True, backend="aot_eager"
    )
    with matrl_fn.config(mode="direct"):
        for count, number in enumerate(numbers, 1):
            assert torch.equal(compiled(A, number, count * 1e-4), fn(A, number, tol=count * 1e-4))


def test_compile_in_a_process_that_has_made_no_call():
    code = """
A = truth.sample("sqrt", 4, ())
def model(A):
    return torch.func.jacrev(matrl_fn.sqrt)(A).sum((0, 1)) + matrl_fn.orthogonalize(A)
print(float((torch.compile(model, fullgraph=True, backend="aot_eager")(A) - model(A)).abs().max()))
"""
    assert float(truth.output_of(truth.start_python(code, MATRL_FN_MODE="lookup"))) < 1e-5


def test_inference_mode_then_training(schedules_win):
    A = truth.sample("sqrt", 70)
    with torch.inference_mode(), on_route("scheduled"):
        assert error(matrl_fn.sqrt(A.clone()), exact(A, 0.5)) <= 1e-5
    assert value_and_gradient(matrl_fn.sqrt, A)[1].isfinite().all()


def test_meta():
    A = torch.empty(2, 5, 3, device="meta", requires_grad=True)
    U, H = matrl_fn.polar(A)
    (U.sum() + matrl_fn.inv_sqrt(H).sum()).backward()
    assert (U.shape, H.shape, A.grad.shape, H.device.type) == (A.shape, (2, 3, 3), A.shape, "meta")


def test_deterministic_mode_gives_the_same_bits_in_two_cold_processes(tmp_path):
    code = """
import hashlib
torch.use_deterministic_algorithms(True)
X = torch.randn(64, 60, 120)
results = matrl_fn.inv_sqrt(X @ X.mT), matrl_fn.orthogonalize(X)
print(json.dumps([matrl_fn.stats(), [hashlib.md5(R.numpy()).hexdigest() for R in results]]))
"""
    processes = [truth.start_python(code, MATRL_FN_CACHE_DIR=str(tmp_path / d)) for d in "ab"]
    first, second = map(truth.output_of, processes)
    assert first == second
    assert '"tuned": 0, "scheduled": 2' in first


def hermitian():
    return torch.tensor([[2, 1j], [-1j, 2]])


def complex_model(fn):
    def model(A):
        X = fn(A)
        return X.H if isinstance(X, tuple) else X

    return model


def complex_value_and_gradient(fn, A):
    A = A.clone().requires_grad_()
    X = fn(A)
    return X.detach(), torch.autograd.grad(X, A, torch.tensor([[1, 2j], [3 + 1j, -1]]))[0]


def selectively_checkpointed(fn):
    def keep_nothing():
        return checkpoint.create_selective_checkpoint_contexts([])

    return lambda A: checkpoint.checkpoint(fn, A, use_reentrant=False, context_fn=keep_nothing)


@both_routes
@pytest.mark.parametrize("name", ["polar", "inv_sqrt", "inv"])
@pytest.mark.parametrize("watcher", ["compile", "flop counter", "checkpoint"])
def test_complex_input_while_torch_watches(watcher, name, route):
    model = complex_model(planned(name, route, hermitian()))
    torch._dynamo.reset()
    watched = {
        "compile": torch.compile(model, fullgraph=True, backend="aot_eager"),
        "checkpoint": selectively_checkpointed(model),
    }.get(watcher, model)
    expected = complex_value_and_gradient(model, hermitian())
    counter = FlopCounterMode(display=False) if watcher == "flop counter" else nullcontext()
    with counter, on_route(route):
        found = complex_value_and_gradient(watched, hermitian())
        assert torch.allclose(watched(hermitian().conj()), expected[0].conj(), atol=1e-5)
    assert all(torch.allclose(*pair, atol=1e-5) for pair in zip(found, expected, strict=True))
    assert error(found[0], exact(hermitian(), {"polar": 1, "inv": -1}.get(name, -0.5))) <= 1e-5


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("name", ["sqrt", "polar"])
def test_opcheck(name, dtype):
    A = truth.sample("sqrt", 4, dtype=dtype).requires_grad_()
    request = Request(name, tol=1e-5, keep=True)
    with matrl_fn.config(mode="direct"):
        outcome = torch.library.opcheck(torch.ops.matrl_fn.evaluate.default, (A, *request))
        result, *_, basis, values, spectral = torch.ops.matrl_fn.evaluate(A.detach(), *request)
        tensors = A.detach(), result, basis, values, spectral, torch.randn_like(result)
        again = torch.library.opcheck(
            torch.ops.matrl_fn.derivative.default, (*tensors, 0, True, *request)
        )
    assert {*outcome.values(), *again.values()} == {"SUCCESS"}


class Calling(torch.nn.Module):
    def __init__(self, fn):
        super().__init__()
        self.fn = fn

    def forward(self, A):
        return self.fn(A) + A


@both_routes
def test_backward_through_an_exported_module(route):
    A = truth.sample("sqrt")
    module = Calling(planned("sqrt", route, A))
    exported = torch.export.export(module, (A,)).module()
    with on_route(route):
        found = value_and_gradient(exported, A)
    assert all(map(torch.equal, found, value_and_gradient(module, A)))


@pytest.mark.parametrize("n", [13, 71])
def test_exporting_a_pinned_plan_leaves_later_calls_alone(n, torch_kernels):
    A = truth.sample("sqrt", n)
    pinned = matrl_fn.plan("inv_sqrt", A, schedule="newton_schulz").pin()
    exported = torch.export.export(Calling(lambda B: pinned(B).result), (A,)).module()
    X, ok = pinned(A)
    assert type(X) is torch.Tensor and ok.all() and error(X, exact(A, -0.5)) <= 1e-5
    assert torch.allclose(exported(A), X + A)


def test_bfloat16_as_the_default_dtype():
    G, A = torch.randn(40, 16), truth.sample("sqrt")
    torch.set_default_dtype(torch.bfloat16)
    try:
        with matrl_fn.config(budget=0.5), truth.counting() as grown:
            U, X = matrl_fn.orthogonalize(G), planned("inv_sqrt", "scheduled", A)(A)
    finally:
        torch.set_default_dtype(torch.float32)
    assert grown["tuned"] == grown["scheduled"] == 2
    assert error(U, truth.exact_polar(G)[0]) < 0.3 and error(X, exact(A, -0.5)) <= 1e-5
