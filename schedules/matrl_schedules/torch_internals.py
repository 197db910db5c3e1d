"""The only file that uses names that torch keeps private or has deprecated. Each has a fallback."""

import contextlib
import functools
import platform
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

_PLAIN = (Tensor, torch.nn.Parameter)
_EXTENSION = getattr(torch, "_C", None)

EXTENSION_FILE: str = getattr(_EXTENSION, "__file__", None) or ""
"""The library through which torch's OpenMP runtime is found. Without it, there is one thread."""

# Where torch no longer says, assume that something is watching. Calls then take the operators.
is_transforming: Callable[[], bool] = getattr(
    _EXTENSION, "_are_functorch_transforms_active", lambda: True
)
"""Whether one of torch.func's transforms is active."""

_running_node: Callable[[], Any] = getattr(_EXTENSION, "_current_autograd_node", lambda: None)
_dispatch_modes: Callable[[], int] = getattr(_EXTENSION, "_len_torch_dispatch_stack", lambda: 1)
# TorchScript is being removed from torch, and nothing is traced by it once it has gone.
_is_jit_tracing: Callable[[], bool] = getattr(_EXTENSION, "_is_tracing", None) or getattr(
    getattr(torch, "jit", None), "is_tracing", lambda: False
)


def aten_operator(name: str) -> Any:
    """The default overload of one of torch's own operators, or None if this release lacks it."""
    return getattr(getattr(torch.ops.aten, name, None), "default", None)


@functools.cache
def own_kernel(operator: Any) -> Callable[..., Any] | None:
    """Runs torch's CPU kernel even while another is in its place. First ask before replacing it."""
    keys = torch._C.DispatchKey
    if hasattr(torch.library, "get_kernel"):  # from torch 2.9
        kernel = torch.library.get_kernel(operator, "CPU")
        return functools.partial(kernel.call_boxed, torch._C.DispatchKeySet(keys.CPU))
    has_kernel = torch._C._dispatch_has_kernel_for_dispatch_key
    # These kernels serve any device, by calling other operators.
    for key in (keys.CompositeExplicitAutogradNonFunctional, keys.CompositeExplicitAutograd):
        if has_kernel(operator.name(), key):
            return functools.partial(operator._op_dk, key)
    writing = operator.overloadpacket.out
    if not has_kernel(writing.name(), keys.CPU):
        return None
    return lambda A, *others, **named: writing(A, *others, **named, out=A.new_empty(0))


@functools.cache
def solve_factors_transpose() -> bool:
    """Whether `linalg.solve` keeps the LU factors of a real, contiguous matrix's transpose."""
    A = torch.tensor([[2.0, 0.0], [1.0, 2.0]], dtype=torch.float32, device="cpu")
    result, LU, pivots, info = (
        A.new_empty(0, dtype=each) for each in [A.dtype] * 2 + [torch.int32] * 2
    )
    torch.ops.aten._linalg_solve_ex.result(A, A, result=result, LU=LU, pivots=pivots, info=info)
    return bool(LU[0, 1])


def signature_of(operator: Any) -> str:
    """Its schema, from the opening bracket on."""
    return "(" + str(operator._schema).partition("(")[2]


class _Handler:
    def __init__(self, handle: Callable[..., Any]) -> None:
        self._handle = handle

    def __torch_dispatch__(self, operator: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self._handle(operator, args, kwargs or {})


def intercepted(handle: Callable[..., Any], work: Callable[[], Any]) -> Any:
    """Does the work with `handle(operator, args, kwargs)` in place of each operator's kernel.

    TorchDispatchMode does the same, but also sets flags that all threads share, and loads the
    compiler. Without the private stack, torch's own kernels run.
    """
    push = getattr(_EXTENSION, "_push_on_torch_dispatch_stack", None)
    pop = getattr(_EXTENSION, "_pop_torch_dispatch_stack", None)
    if push is None or pop is None:
        return work()
    # Torch 2.6 drops its own reference before popping returns the handler, so one is kept here.
    handler, depth = _Handler(handle), _dispatch_modes()

    def restore() -> None:
        if _dispatch_modes() > depth:
            pop(None)

    try:
        try:
            push(handler)
            return work()
        finally:
            restore()
    finally:
        restore()  # in case Ctrl-C cut the first short


def destroy(library: torch.library.Library) -> None:
    """Removes its kernels now. Otherwise that waits until nothing refers to it."""
    getattr(library, "_destroy", lambda: None)()


def is_exporting() -> bool:
    """Whether torch.export is tracing. Torch 2.6 cannot tell.

    In several releases, the public `torch.compiler.is_exporting` is true under torch.compile too.
    """
    return getattr(torch.compiler, "_is_exporting_flag", False)


def next_node_number() -> int:
    """The number that autograd will give this thread's next node. 0 if torch does not say."""
    return getattr(torch.autograd, "_get_sequence_nr", lambda: 0)()


def running_node_number() -> int | None:
    """That of the node that this thread is running, if it is in a backward pass."""
    node = _running_node()
    return None if node is None else node._sequence_nr()


def has_tangent(A: Tensor) -> bool:
    """Whether forward mode is acting on it. Outside a dual level, nothing need be unpacked."""
    level = getattr(forward_ad, "_current_level", 0)
    return level >= 0 and forward_ad.unpack_dual(A).tangent is not None


def is_plain(A: Tensor) -> bool:
    """Whether the tensor holds values of its own, and nothing traces or wraps its operations."""
    if torch.compiler.is_compiling() or type(A) not in _PLAIN:
        return False
    try:
        return A.data_ptr() != 0 and not _dispatch_modes() and not _is_jit_tracing()
    except RuntimeError:  # a wrapper, such as vmap's, has no memory
        return False


def is_traced(A: Tensor) -> bool:
    """Whether a tensor that is made now, like this one, might hold no values."""
    if torch.compiler.is_compiling() or _dispatch_modes() or _is_jit_tracing():
        return True
    return is_transforming() or hasattr(A, "fake_mode")


@contextlib.contextmanager
def lazy_conjugation() -> Iterator[None]:
    """Make `.conj()` and `.mH` take effect inside an operator.

    They only set a flag on the tensor, and torch stops reading such flags in an operator that a
    dispatch mode or a compiled graph calls. Without the private guard there is no slower way, so
    this then raises where it would otherwise let a complex result be wrong.
    """
    with contextlib.ExitStack() as guards:
        try:
            for key in (torch._C.DispatchKey.Conjugate, torch._C.DispatchKey.Negative):
                guards.enter_context(torch._C._SetExcludeDispatchKeyGuard(key, False))  # noqa: FBT003
        except AttributeError:
            if (torch.tensor(1j, device="cpu").conj() + 0).item() != -1j:
                raise RuntimeError(
                    "matrl_fn cannot run under a dispatch mode in this torch"
                ) from None
        yield


def forward_mode() -> contextlib.AbstractContextManager[object]:
    """Let an outer `jvp` follow the operations in a Function's `jvp`, which torch hides from it.

    Without the private switch a nested `jvp` would be wrong, so under a transform this raises.
    """
    if hasattr(forward_ad, "_set_fwd_grad_enabled"):
        return forward_ad._set_fwd_grad_enabled(True)  # noqa: FBT003
    if is_transforming():
        raise NotImplementedError("matrl_fn cannot run under torch.func.jvp in this torch")
    return contextlib.nullcontext()


def foreach_(name: str, targets: Sequence[Tensor], *others: Any, **options: Any) -> None:
    """`Tensor.<name>` on each target, which takes an accelerator one launch for all of them.

    Each of `others` is a list with one item for each target, or a number for all.
    """
    if fused := getattr(torch, f"_foreach_{name}", None):
        fused(targets, *others, **options)
        return
    for index, target in enumerate(targets):
        own = (each[index] if isinstance(each, list) else each for each in others)
        getattr(target, name)(*own, **options)


def onednn_product(left: Tensor, right: Tensor) -> Tensor:
    """The product of two float32 matrices. Ask `onednn_works` first."""
    # Any other layout drops oneDNN to a reference kernel that is a thousand times slower.
    if not (right.is_contiguous() or right.mT.is_contiguous()):
        right = right.contiguous()
    return torch.ops.mkldnn._linear_pointwise(left, right.mT, None, "none", [], "")


@functools.cache
def onednn_works() -> bool:
    """Whether torch's private oneDNN product is there and right. If not, `matmul` serves."""
    if platform.machine().lower() not in ("x86_64", "amd64"):
        return False
    sample = torch.arange(4, dtype=torch.float32, device="cpu").view(2, 2)
    try:
        return onednn_product(sample, sample).tolist() == [[2, 3], [6, 11]]
    except (AttributeError, RuntimeError, TypeError):
        return False
