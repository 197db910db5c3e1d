"""Reads .npy, .npz and .pt files, without running any code that they hold."""

import pickle
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from numpy.lib import format as npy
from torch import Tensor

from matrl_fn.tune import _memory
from matrl_fn.tune._errors import UserError, blaming

_PICKLE_PROTOCOLS = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")


def read(path: Path, *, data_rows: bool) -> list[tuple[str, Tensor]]:
    """Each array in the file that has two or more dimensions, with a name for messages."""
    # A damaged archive or pickle can raise nearly anything.
    with blaming(path, Exception):
        found = [(name, X) for name, X in _arrays(path, data_rows=data_rows) if X.ndim >= 2]
    if not found:
        raise UserError(f"{path}: it holds no array with 2 or more dimensions; save a matrix")
    return [(name, _covariance(name, X) if data_rows else X) for name, X in found]


def _arrays(path: Path, *, data_rows: bool) -> Iterator[tuple[str, Tensor]]:
    """The content tells the format, whatever the file is called."""
    with path.open("rb") as file:
        start = file.read(6)
        if start == npy.MAGIC_PREFIX:
            yield str(path), _from_npy(str(path), file, data_rows=data_rows)
            return
    if start.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
            _memory.require_bytes(path, 2 * sum(member.file_size for member in members))
            if all(member.filename.endswith(".npy") for member in members):
                for member in members:
                    name = f"{path}[{member.filename.removesuffix('.npy')}]"
                    with archive.open(member) as stream:
                        if len(_header(stream)[0]) >= 2:
                            yield name, _from_npy(name, stream, data_rows=data_rows)
                return
    elif not start.startswith(_PICKLE_PROTOCOLS):
        cause = "it is not a .npy, .npz or .pt file" if start else "it is empty"
        raise ValueError(f"{cause}; write it with numpy.save or torch.save")
    for name, X in _tensors(str(path), _load_torch(path, mapped=start.startswith(b"PK"))):
        _memory.require(name, X.shape, data_rows=data_rows)
        yield name, X.detach()


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    file.seek(0)
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    return shape, dtype


def _from_npy(name: str, file: IO[bytes], *, data_rows: bool) -> Tensor:
    shape, dtype = _header(file)
    if dtype.kind not in "fciub":
        raise UserError(f"{name}: it holds {dtype} values, not numbers; save a float array")
    _memory.require(name, shape, data_rows=data_rows)
    file.seek(0)
    array = npy.read_array(file, allow_pickle=False)
    widest = {"f": np.dtype(np.float64), "c": np.dtype(np.complex128)}.get(dtype.kind, dtype)
    native = widest if dtype.itemsize > widest.itemsize else dtype.newbyteorder("=")
    return torch.from_numpy(array.astype(native, order="C", copy=False))


def _load_torch(path: Path, *, mapped: bool) -> Any:
    if not mapped:
        _memory.require_bytes(path, 2 * path.stat().st_size)
    try:
        return torch.load(path, map_location="cpu", weights_only=True, mmap=mapped)
    except pickle.UnpicklingError as error:
        message = "it holds more than tensors, and loading it could run code; save the tensor alone"
        raise ValueError(message) from error


def _tensors(name: str, content: Any) -> Iterator[tuple[str, Tensor]]:
    if isinstance(content, Tensor):
        yield name, content
    elif isinstance(content, dict | list | tuple):
        for label, item in content.items() if isinstance(content, dict) else enumerate(content):
            yield from _tensors(f"{name}[{label}]", item)


def _covariance(name: str, X: Tensor) -> Tensor:
    if len(X) < 2 or not X.numel():
        raise UserError(f"{name}: a covariance needs at least 2 rows of data")
    dtype = X.dtype if X.is_floating_point() or X.is_complex() else torch.float32
    covariance = X.flatten(1).to(torch.promote_types(dtype, torch.float64)).mT.cov()
    return torch.atleast_2d(covariance).to(dtype)
