"""A pretend accelerator, whose tensors keep their values in CPU tensors.

It refuses what a GPU would: mixed devices, NumPy, and whatever its kind lacks. It counts the
operations that it would launch, and those for which the host would wait. It really rounds products
while TF32 is switched on. Its uninitialised memory holds NaN.
It keeps a rough time of its own, which only `Clock` reads.
Importing this registers the device for the rest of the process.
"""

import contextlib
import functools
from dataclasses import dataclass, field

import torch
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from matrl_schedules import precision
from matrl_schedules.torch_internals import lazy_conjugation
from matrl_tuner.costs import timing

_setup_privateuseone_for_python_backend("pretend")
DEVICE = torch.device("pretend", 0)
torch.pretend.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
torch.accelerator.synchronize = lambda device=None: None
# Its backward passes run on the calling thread, which has no queue to wait for.
torch.autograd.set_multithreading_enabled(False)

READS_VALUES = {"_local_scalar_dense", "is_nonzero", "equal", "nonzero", "masked_select"}
CHECKS_CONVERGENCE = {"_linalg_eigh", "_linalg_svd", "_linalg_check_errors"}
INDEXES = {"index", "index_put", "index_put_", "_index_put_impl_"}
PRODUCTS = {"mm": 0, "bmm": 0, "addmm": 1, "addmm_": 1, "baddbmm": 1, "baddbmm_": 1}
DOUBLE = (torch.float64, torch.complex128)
SOLVES_BY_LU = {"linalg_lu_solve", "linalg_inv_ex", "_linalg_solve_ex"}
MOST_IN_CUDAS_EIGH = 32_000
# Up to torch 2.11, CUDA's eigh loops over matrices beyond this size.
BATCHED_EIGH_UP_TO = 32
# The seconds for any operation, for an eigh, and for loading a library on its first use.
LAUNCH, EIGH, START_UP = 1e-5, 1.3e-3, 0.5
# A tensor core adds this many products to its sum at a time, and then truncates.
TERMS_AT_ONCE = 8


@dataclass
class State:
    kind: str = "cuda"
    rounds_products: bool = False
    xpu_has_double: bool = False
    loops_eigh: bool = False
    # The libraries that have yet to be loaded, of "products" and "factors".
    unloaded: set = field(default_factory=set)
    seconds: float = 0.0
    # While a graph is captured, the operations that it will replay.
    captured: list | None = None
    waits: list = field(default_factory=list)
    products: list = field(default_factory=list)
    # All operations but products, views and allocations.
    launches: list = field(default_factory=list)


state = State()
precision.xpu_has_double = lambda device: state.xpu_has_double


class Clock(timing.Clock):
    def now(self):
        return state.seconds


def _charge(name, args):
    library = "products" if name in PRODUCTS else "factors" if "linalg_" in name else None
    state.seconds += LAUNCH + START_UP * (library in state.unloaded and "norm" not in name)
    if "norm" not in name:
        state.unloaded.discard(library)
    if name in ("_linalg_eigh", "_linalg_svd"):
        is_looped = state.loops_eigh and args[0].shape[-1] > BATCHED_EIGH_UP_TO
        state.seconds += EIGH * (args[0].shape[:-2].numel() if is_looped else 1)


@contextlib.contextmanager
def capturing():
    """As a CUDA graph: nothing may wait, and what it yields replays the operations in place."""
    state.captured = operations = []

    def replay():
        for operator, args, kwargs, results in operations:
            with lazy_conjugation():
                again = operator(*args, **kwargs)
            for old, new in zip(tree_leaves(results), tree_leaves(again), strict=True):
                if not (operator.is_view or old is new):
                    old.copy_(new)

    try:
        yield replay
    finally:
        state.captured = None


def on_tensor_cores(left, right):
    """The product of TF32 factors, with the sum truncated to float32 as it grows."""
    wide, total = torch.promote_types(left.dtype, torch.float64), 0
    columns = in_tf32(left).to(wide).split(TERMS_AT_ONCE, -1)
    rows = in_tf32(right).to(wide).split(TERMS_AT_ONCE, -2)
    for some_columns, some_rows in zip(columns, rows, strict=True):
        total = (some_columns @ some_rows).add_(total).contiguous()
        total.view(torch.int64).bitwise_and_(-1 << 29)  # float32 lacks float64's last 29 bits
    return total.to(left.dtype)


def in_tf32(X):
    """Hardware drops the last 13 bits."""
    if X.is_complex():
        return torch.complex(in_tf32(X.resolve_conj().real), in_tf32(X.resolve_conj().imag))
    return (X.contiguous().view(torch.int32) >> 13 << 13).view(torch.float32)


def tree_map(change, X):
    """As torch's own, which would take most of the time of an operation."""
    if isinstance(X, (list, tuple)):
        return (list if isinstance(X, list) else tuple)([tree_map(change, each) for each in X])
    if isinstance(X, dict):
        return {name: tree_map(change, each) for name, each in X.items()}
    return change(X) if isinstance(X, torch.Tensor) else X


def tree_leaves(X):
    tensors = []
    tree_map(tensors.append, X)
    return tensors


class Remote(torch.Tensor):
    __torch_function__ = torch.nn.Parameter.__torch_function__
    is_cuda = property(lambda self: state.kind == "cuda")
    is_mps = property(lambda self: state.kind == "mps")
    is_xpu = property(lambda self: state.kind == "xpu")

    @staticmethod
    def __new__(cls, values):
        has_double = {"mps": False, "xpu": state.xpu_has_double}.get(state.kind, True)
        if values.dtype in DOUBLE and not has_double:
            raise TypeError(f"this {state.kind} device has no float64")
        layout = values.shape, values.stride(), values.storage_offset()
        remote = cls._make_wrapper_subclass(cls, *layout, dtype=values.dtype, device=DEVICE)
        remote.held = values
        return remote

    def __repr__(self):
        return f"Remote({self.held})"

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self):
        raise TypeError("a device's tensor is no NumPy array")

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        kwargs, keys = kwargs or {}, torch._C.DispatchKey
        tensors = tree_leaves((args, kwargs))
        if any(X.is_meta for X in tensors):
            # Forward mode finds the shape of a product with lazy zeros in this way.
            return operator(
                *tree_map(lambda X: torch.empty_like(getattr(X, "held", X), device="meta"), args)
            )
        if operator.namespace == "matrl_fn":
            return operator._op_dk(keys.CompositeExplicitAutograd, *args, **kwargs)
        if operator.has_kernel_for_dispatch_key(keys.CompositeImplicitAutograd):
            return operator.decompose(*args, **kwargs)
        name = operator.overloadpacket.__name__
        to_host = "device" in kwargs and kwargs["device"] == torch.device("cpu")
        _refuse_or_count(name, args, tensors, to_host)

        owners = {id(X.held): X for X in tensors if isinstance(X, Remote)}
        args, kwargs = tree_map(lambda X: getattr(X, "held", X), (args, kwargs))
        if name in PRODUCTS:
            args, first = list(args), PRODUCTS[name]
            state.products.append(args[first].dtype)
            if state.rounds_products and args[first].dtype in (torch.float32, torch.complex64):
                # The product, times the identity, so that the operator does all the rest.
                with lazy_conjugation():
                    product = on_tensor_cores(*args[first : first + 2])
                eye = torch.eye(product.shape[-1], dtype=product.dtype)
                args[first : first + 2] = product, eye.expand(*product.shape[:-2], -1, -1)
        elif not (operator.is_view or "empty" in name or name == "_unsafe_view"):
            state.launches.append(name)
        if not operator.is_view:
            _charge(name, args)
        if kwargs.get("device") is not None:
            kwargs["device"] = "cpu"
        with lazy_conjugation():
            if name == "view_as_real":  # a pending conjugation is known to the held tensor alone
                args = (args[0].resolve_conj(),)
            # MPS multiplies by a beta of zero, and so keeps a NaN that was there.
            is_ignored = state.kind == "mps" and PRODUCTS.get(name) and kwargs.get("beta") == 0
            kept = 0 * args[0] if is_ignored else None
            results = operator(*args, **kwargs)
            if kept is not None:
                results += kept
        if state.captured is not None:
            state.captured.append((operator, args, kwargs, results))
        if "empty" in name and not to_host:
            uninitialised(results)

        def remote(X):
            if to_host:
                return X
            return owners.get(id(X), X) if operator._schema.is_mutable else Remote(X)

        return tree_map(remote, results)


def uninitialised(X):
    return X.fill_(torch.nan) if X.is_floating_point() or X.is_complex() else X


def _is_lacking(name, A):
    if state.kind == "mps":
        is_complex_factor = "cholesky" in name and A.is_complex()
        lacks_eigh = name == "_linalg_eigh" and torch.__version__ < "2.14"
        return lacks_eigh or name in SOLVES_BY_LU or is_complex_factor
    return name == "_linalg_eigh" and A.shape[:-2].numel() > MOST_IN_CUDAS_EIGH


def _refuse_or_count(name, args, tensors, to_host):
    if _is_lacking(name, args[0]):
        raise NotImplementedError(f"{state.kind} has no {name} for this input")
    indices = [X for X in args[1] if X is not None] if name in INDEXES else []
    on_host = [X for X in tensors if X.ndim and not isinstance(X, Remote)]
    if name != "copy_" and any(all(X is not index for index in indices) for X in on_host):
        raise RuntimeError(f"{name} was given tensors on two devices")
    crosses = on_host or (to_host and name == "_to_copy")
    if (
        crosses
        or name in READS_VALUES | CHECKS_CONVERGENCE
        or any(X.dtype == torch.bool for X in indices)
    ):
        if state.captured is not None:
            raise RuntimeError(f"{name} waits for the device, which a graph cannot capture")
        state.waits.append(name)


def _upload(source, target, non_blocking=False):
    target.held.copy_(source)
    return target


def _made(make, *args, **kwargs):
    X = make(*args, **kwargs | {"device": "cpu"})
    return Remote(uninitialised(X) if "empty" in make.__name__ else X)


_library = torch.library.Library("aten", "IMPL")
_library.impl("_copy_from", _upload, "PrivateUse1")
# torch.func's lazy zeros, which CUDA has too.
_library.impl("_efficientzerotensor", functools.partial(_made, torch.zeros), "PrivateUse1")
for _name in ("empty.memory_format", "empty_strided.default", "eye.default", "eye.m"):
    _make = functools.reduce(getattr, _name.split("."), torch.ops.aten)
    _library.impl(_make, functools.partial(_made, _make), "PrivateUse1")
