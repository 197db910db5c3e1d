"""A pretend accelerator, whose tensors keep their values in CPU tensors.

It refuses what a GPU would: mixed devices, NumPy, and whatever its kind lacks. It counts the
operations that it would launch, and those for which the host would wait. It really rounds products
while TF32 is switched on. Its uninitialised memory holds NaN.
Importing this registers the device for the rest of the process.
"""

import functools
from dataclasses import dataclass, field

import torch
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from matrl_schedules import precision
from matrl_schedules.torch_internals import lazy_conjugation

_setup_privateuseone_for_python_backend("pretend")
DEVICE = torch.device("pretend", 0)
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


@dataclass
class State:
    kind: str = "cuda"
    rounds_products: bool = False
    xpu_has_double: bool = False
    waits: list = field(default_factory=list)
    products: list = field(default_factory=list)
    # All operations but products, views and allocations.
    launches: list = field(default_factory=list)


state = State()
precision.xpu_has_double = lambda device: state.xpu_has_double


def in_tf32(X):
    """Hardware drops the last 13 bits."""
    if X.is_complex():
        return torch.complex(in_tf32(X.resolve_conj().real), in_tf32(X.resolve_conj().imag))
    return (X.contiguous().view(torch.int32) >> 13 << 13).view(torch.float32)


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
        if operator.namespace == "matrl_fn":
            return operator._op_dk(keys.CompositeExplicitAutograd, *args, **kwargs)
        if operator.has_kernel_for_dispatch_key(keys.CompositeImplicitAutograd):
            return operator.decompose(*args, **kwargs)
        name = operator.overloadpacket.__name__
        to_host = "device" in kwargs and kwargs["device"] == torch.device("cpu")
        _refuse_or_count(name, args, kwargs, to_host)

        owners = {id(X.held): X for X in tree_leaves((args, kwargs)) if isinstance(X, Remote)}
        args, kwargs = tree_map_only(Remote, lambda X: X.held, (args, kwargs))
        if name in PRODUCTS:
            args, first = list(args), PRODUCTS[name]
            state.products.append(args[first].dtype)
            if state.rounds_products and args[first].dtype in (torch.float32, torch.complex64):
                args[first : first + 2] = map(in_tf32, args[first : first + 2])
        elif not (operator.is_view or "empty" in name or name == "_unsafe_view"):
            state.launches.append(name)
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
        if "empty" in name and not to_host:
            uninitialised(results)

        def remote(X):
            if to_host or not isinstance(X, torch.Tensor):
                return X
            return owners.get(id(X), X) if operator._schema.is_mutable else Remote(X)

        return tree_map(remote, results)


def uninitialised(X):
    return X.fill_(torch.nan) if X.is_floating_point() or X.is_complex() else X


def _is_lacking(name, A):
    if state.kind == "mps":
        is_complex_factor = "cholesky" in name and A.is_complex()
        return name == "_linalg_eigh" or name in SOLVES_BY_LU or is_complex_factor
    return name == "_linalg_eigh" and A.shape[:-2].numel() > MOST_IN_CUDAS_EIGH


def _refuse_or_count(name, args, kwargs, to_host):
    if _is_lacking(name, args[0]):
        raise NotImplementedError(f"{state.kind} has no {name} for this input")
    indices = [X for X in args[1] if X is not None] if name in INDEXES else []
    tensors = [X for X in tree_leaves((args, kwargs)) if isinstance(X, torch.Tensor)]
    on_host = [X for X in tensors if X.ndim and not isinstance(X, Remote)]
    if name != "copy_" and any(all(X is not index for index in indices) for X in on_host):
        raise RuntimeError(f"{name} was given tensors on two devices")
    crosses = on_host or (to_host and name == "_to_copy")
    if (
        crosses
        or name in READS_VALUES | CHECKS_CONVERGENCE
        or any(X.dtype == torch.bool for X in indices)
    ):
        state.waits.append(name)


def _upload(source, target, non_blocking=False):
    target.held.copy_(source)
    return target


def _made(make, *args, **kwargs):
    X = make(*args, **kwargs | {"device": "cpu"})
    return Remote(uninitialised(X) if "empty" in make.__name__ else X)


_library = torch.library.Library("aten", "IMPL")
_library.impl("_copy_from", _upload, "PrivateUse1")
for _name in ("empty.memory_format", "empty_strided.default", "eye.default", "eye.m"):
    _make = functools.reduce(getattr, _name.split("."), torch.ops.aten)
    _library.impl(_make, functools.partial(_made, _make), "PrivateUse1")
