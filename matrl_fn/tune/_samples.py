"""Reads .npy, .npz, .pt and .safetensors files, without running any code that they hold."""

import fnmatch
import functools
import pickle
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import torch
from numpy.lib import format as npy
from safetensors import safe_open
from torch import Tensor

from matrl_fn.tune import _memory
from matrl_fn.tune._errors import Unsuitable, UserError, blaming

_SAFELY_READ_PROTOCOLS = (b"\x80\x02", b"\x80\x03")
_PICKLE_PROTOCOLS = (*_SAFELY_READ_PROTOCOLS, b"\x80\x04", b"\x80\x05")
# A .safetensors file begins with this many bytes of length, and then JSON.
_LENGTH_BYTES = 8
_NAMES_LISTED = 8


class Array(NamedTuple):
    """`keys` lead to it within its file, and are empty if it is all that the file holds."""

    path: Path
    keys: tuple[str, ...]
    shape: tuple[int, ...]
    loader: Callable[[], Tensor]

    @property
    def source(self) -> str:
        return str(self.path) + "".join(f"[{key}]" for key in self.keys)

    @property
    def name(self) -> str:
        return ".".join(self.keys)

    def load(self, *, data_rows: bool = False) -> Tensor:
        _memory.require(self.source, self.shape, data_rows=data_rows)
        with blaming(self.source, Exception):
            return self.loader()


def arrays(path: Path, patterns: Sequence[str] = ()) -> list[Array]:
    """Those with two or more dimensions, and with a name like one of the patterns if any."""
    # A damaged archive or pickle can raise nearly anything.
    with blaming(path, Exception):
        found = [array for array in _contents(path) if len(array.shape) >= 2]
    if not found:
        raise UserError(f"{path}: it holds no array with 2 or more dimensions; save a matrix")
    chosen = [array for array in found if not patterns or _is_chosen(array, patterns)]
    if not chosen:
        names = [array.name for array in found[:_NAMES_LISTED]] + ["..."] * bool(
            found[_NAMES_LISTED:]
        )
        raise UserError(f"{path}: no array matches --name; it holds {', '.join(names)}")
    return chosen


def _is_chosen(array: Array, patterns: Sequence[str]) -> bool:
    return not array.keys or any(fnmatch.fnmatchcase(array.name, each) for each in patterns)


def _contents(path: Path) -> Iterator[Array]:
    """The content tells the format, whatever the file is called."""
    with path.open("rb") as file:
        start = file.read(_LENGTH_BYTES + 1)
        shape = _header(file)[0] if start.startswith(npy.MAGIC_PREFIX) else None
    length = int.from_bytes(start[:_LENGTH_BYTES], "little")
    if shape is not None:
        yield Array(path, (), shape, functools.partial(_load_npy, path))
    elif start[_LENGTH_BYTES:] == b"{" and length < path.stat().st_size:
        yield from _in_safetensors(path)
    elif start.startswith(b"PK"):
        yield from _in_archive(path)
    elif start.startswith(_PICKLE_PROTOCOLS):
        yield from _in_torch(path, (), _load_torch(path, is_zip=False))
    else:
        cause = "it is not a .npy, .npz, .pt or .safetensors file" if start else "it is empty"
        raise ValueError(f"{cause}; write it with numpy.save or torch.save")


def _in_safetensors(path: Path) -> Iterator[Array]:
    file = safe_open(path, "pt")
    for name in file.keys():  # noqa: SIM118 (it is no dict)
        shape = tuple(file.get_slice(name).get_shape())
        yield Array(path, (name,), shape, functools.partial(file.get_tensor, name))


def _in_archive(path: Path) -> Iterator[Array]:
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
        if not all(name.endswith(".npy") for name in names):
            _memory.require_bytes(path, max(member.file_size for member in archive.infolist()))
            yield from _in_torch(path, (), _load_torch(path, is_zip=True))
            return
        for name in names:
            with archive.open(name) as stream:
                loader = functools.partial(_load_npz, path, name)
                yield Array(path, (name.removesuffix(".npy"),), _header(stream)[0], loader)


def _load_npy(path: Path) -> Tensor:
    with path.open("rb") as file:
        return _from_npy(str(path), file)


def _load_npz(path: Path, name: str) -> Tensor:
    with zipfile.ZipFile(path) as archive, archive.open(name) as stream:
        return _from_npy(f"{path}[{name.removesuffix('.npy')}]", stream)


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    file.seek(0)
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    return shape, dtype


def _from_npy(name: str, file: IO[bytes]) -> Tensor:
    dtype = _header(file)[1]
    if dtype.kind not in "fciub":
        raise Unsuitable(f"{name}: it holds {dtype} values, not numbers; save a float array")
    file.seek(0)
    array = npy.read_array(file, allow_pickle=False)
    widest = {"f": np.dtype(np.float64), "c": np.dtype(np.complex128)}.get(dtype.kind, dtype)
    native = widest if dtype.itemsize > widest.itemsize else dtype.newbyteorder("=")
    return torch.from_numpy(array.astype(native, order="C", copy=False))


def _load_torch(path: Path, *, is_zip: bool) -> Any:
    if not is_zip:
        _memory.require_bytes(path, 2 * path.stat().st_size)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Detected pickle protocol")
            return torch.load(path, map_location="cpu", weights_only=True, mmap=is_zip)
    except pickle.UnpicklingError as error:
        if _pickle_start(path, is_zip=is_zip) not in _SAFELY_READ_PROTOCOLS:
            raise ValueError(
                "it was saved with a pickle protocol that torch cannot load safely; save it again "
                "with torch.save and no pickle_protocol"
            ) from error
        cause = "it holds more than tensors"
        if not is_zip:
            cause += " or is in torch's old format"  # which torch 2.16 cannot read safely
        raise ValueError(
            f"{cause}, and loading it could run code; save the tensor alone with torch.save"
        ) from error


def _pickle_start(path: Path, *, is_zip: bool) -> bytes:
    """The two bytes that name its protocol."""
    if not is_zip:
        with path.open("rb") as file:
            return file.read(2)
    with zipfile.ZipFile(path) as archive:
        name = next(name for name in archive.namelist() if name.endswith("data.pkl"))
        with archive.open(name) as stream:
            return stream.read(2)


def _in_torch(path: Path, keys: tuple[str, ...], content: Any) -> Iterator[Array]:
    if isinstance(content, Tensor):
        yield Array(path, keys, tuple(content.shape), content.detach)
    elif isinstance(content, dict | list | tuple):
        for label, item in content.items() if isinstance(content, dict) else enumerate(content):
            yield from _in_torch(path, (*keys, str(label)), item)


def covariance(source: str, X: Tensor, dtype: torch.dtype | None) -> Tensor:
    """Of the rows of X. It is formed in double precision, and rounded once."""
    if len(X) < 2 or not X.numel():
        raise Unsuitable(f"{source}: a covariance needs at least 2 rows of data")
    own = X.dtype if X.is_floating_point() or X.is_complex() else torch.float32
    exact = torch.atleast_2d(X.flatten(1).to(torch.promote_types(own, torch.float64)).mT.cov())
    return converted(source, exact, dtype or own, "its covariance")


def converted(source: str, X: Tensor, dtype: torch.dtype, subject: str = "it") -> Tensor:
    name = str(dtype).removeprefix("torch.")
    if X.is_complex() and not dtype.is_complex:
        raise Unsuitable(f"{source}: it is complex, so --dtype {name} would lose data")
    Y = X.to(dtype)
    if Y.dtype != X.dtype and not Y.isfinite().all() and X.isfinite().all():
        raise Unsuitable(f"{source}: {subject} overflows {name}; give a wider --dtype")
    return Y
