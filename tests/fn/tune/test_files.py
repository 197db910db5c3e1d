"""What the command reads."""

import errno
import os
import pickle
from unittest import mock

import numpy as np
import pytest
import torch
from safetensors.torch import save_file

import matrl_fn
from matrl_fn.nn import ZCAWhitening
from matrl_fn.optim import Muon
from matrl_fn.tune import _samples
from tests import truth
from tests.truth import counting, on_route

SAVERS = {
    "a.pt": torch.save,
    "a.safetensors": save_file,
    "a.npz": lambda content, path: np.savez(path, **content),
}


@pytest.mark.parametrize("dtype", ["<f2", ">f4", "<f8", ">f8", "longdouble", ">c8"])
@pytest.mark.parametrize("order", "CF")
def test_arrays_in_any_layout(dtype, order, tmp_path):
    array = np.arange(18).reshape(2, 3, 3).astype(dtype, order=order)
    np.save(tmp_path / "a.npy", array)
    np.savez_compressed(tmp_path / "a.npz", mean=array[0, 0], note="text", cov=array)
    for name in ("a.npy", "a.npz"):
        (found,) = _samples.arrays(tmp_path / name)
        assert found.load().flatten().tolist() == list(range(18))


@pytest.mark.parametrize("zipped", [True, False])
def test_torch_files(zipped, tmp_path, command):
    content = {"step": 3, "layers": [torch.nn.Parameter(torch.eye(2)), torch.eye(3).bfloat16().mT]}
    torch.save(content, tmp_path / "a.pt", _use_new_zipfile_serialization=zipped)
    try:
        torch.load(tmp_path / "a.pt", weights_only=True)
    except pickle.UnpicklingError:  # as the later releases of torch do with the old format
        assert not zipped
        assert "old format" in command("--fn", "sqrt", "--samples", tmp_path / "a.pt", status=1)
        return
    found = _samples.arrays(tmp_path / "a.pt")
    assert [(each.name, each.load().sum()) for each in found] == [("layers.0", 2), ("layers.1", 3)]


def test_data_rows():
    pixels = np.random.default_rng(0).integers(0, 256, (50, 2, 3), dtype=np.uint8)
    found = _samples.covariance("pixels", torch.from_numpy(pixels), None)
    assert np.allclose(found, np.cov(pixels.reshape(50, 6).T))


class Payload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def header_only(file, shape):
    np.lib.format.write_array_header_1_0(
        file, {"descr": "<f4", "fortran_order": False, "shape": shape}
    )


BAD_FILES = {
    "empty": lambda file: None,
    "not a .npy": lambda file: file.write(b"1,2\n2,5\n"),
    "header": lambda file: file.write((3).to_bytes(8, "little") + b"{ cut short"),
    "zip": lambda file: file.write(b"PK\x03\x04 cut short"),
    "read all data|EOF": lambda file: header_only(file, (4, 4)),
    "GiB of memory": lambda file: header_only(file, (10**6, 10**6)),
    "not numbers": lambda file: np.save(file, np.array([[Payload(f"{file.name}.ran")]])),
    "could run code": lambda file: torch.save(Payload(f"{file.name}.ran"), file),
    "no array with 2": lambda file: np.save(file, np.ones(3)),
    "--data-rows": lambda file: np.save(file, np.ones((9, 3))),
    "--dtype": lambda file: np.save(file, np.eye(3, dtype=int)),
    "no values": lambda file: np.save(file, np.ones((0, 0))),
    "NaN": lambda file: np.save(file, np.full((2, 2), np.nan)),
    "not symmetric": lambda file: np.save(file, np.tri(3)),
    "negative": lambda file: np.save(file, -np.eye(3)),
    "singular": lambda file: np.save(file, np.ones((3, 3))),
    "dense": lambda file: torch.save(torch.eye(3).to_sparse(), file),
}


@pytest.mark.parametrize("cause", BAD_FILES)
def test_a_bad_file_gets_one_line(cause, command, tmp_path):
    path = tmp_path / "sample"
    with path.open("wb") as file:
        BAD_FILES[cause](file)
    (line,) = command("--fn", "inv_sqrt", "--samples", path, status=1).splitlines()
    assert line.startswith(f"error: {path}: ")
    assert any(words in line.removeprefix(f"error: {path}") for words in cause.split("|"))
    assert not (tmp_path / "sample.ran").exists()


@pytest.mark.parametrize("name", SAVERS)
def test_unrelated_arrays_are_skipped_and_others_picked_by_name(name, command, tmp_path):
    content = {
        "ids": torch.ones(3, 3, dtype=torch.long),
        "weight": torch.randn(3, 5),
        "square": torch.randn(4, 4),
        "left.cov": truth.sample("sqrt", 6, ()),
        "right.cov": truth.sample("sqrt", 9, ()),
    }
    SAVERS[name](content, tmp_path / name)
    given = "--fn", "sqrt", "--samples", tmp_path / name
    assert [row["entry"]["shape"][1] for row in command(*given, "--json")] == [6, 9]
    assert all(f"skipped {tmp_path / name}[{key}]" in command.err for key in list(content)[:3])
    (row,) = command(*given, "--name", "right.*", "--json")
    assert row["source"].endswith("[right.cov]") and "skipped" not in command.err
    assert "left.cov" in command(*given, "--name", "middle", status=1)
    assert "none of its arrays" in command(*given, "--name", "ids", "weight", status=1)


def test_float16_rows_are_widened_before_they_overflow(command, tmp_path):
    np.save(tmp_path / "a.npy", (1000 * torch.randn(50, 4)).half().numpy())
    given = "--fn", "sqrt", "--samples", tmp_path / "a.npy", "--data-rows"
    assert command(*given, "--dtype", "float32", "--json")[0]["error"] <= 1e-5
    assert "covariance overflows float16; give a wider --dtype" in command(*given, status=1)


@pytest.mark.parametrize(
    ("dtype", "eps"), [(torch.half, 0.1), (torch.uint8, 0.1), (torch.float32, None)]
)
def test_the_whitening_recipe_serves_the_module(dtype, eps, command, tmp_path):
    x = (torch.rand(300, 3, 2, 2) * (255 if dtype == torch.uint8 else 1)).to(dtype)
    np.save(tmp_path / "a.npy", x.numpy())
    given = "--samples", tmp_path / "a.npy", *["--damping", eps] * bool(eps)
    command("--fn", "ZCAWhitening", *given)
    with matrl_fn.config(mode="lookup"), on_route("scheduled"), counting() as grown:
        ZCAWhitening(*[eps] * bool(eps)).fit(x)
    assert (grown["hits"], grown["misses"]) == (1, 0)
    assert "give --fn ZCAWhitening" in command("--fn", "inv_sqrt", "--data-rows", *given)


@pytest.mark.parametrize("trained", [6, 1])
def test_a_state_dict_serves_muon_on_all_of_it_or_a_part(trained, command, tmp_path):
    layers = [torch.nn.Conv2d(8, 8, 3) for _ in range(6)]
    save_file(torch.nn.Sequential(*layers).state_dict(), tmp_path / "a.safetensors")
    given = "--fn", "orthogonalize", "--samples", tmp_path / "a.safetensors", "--budget", 0.2
    assert [row["entry"]["shape"] for row in command(*given, "--json")] == [[6, 8, 72]]
    for layer in layers:
        layer.weight.grad = torch.randn_like(layer.weight)
    with matrl_fn.config(mode="lookup"), on_route("scheduled"), counting() as grown:
        Muon([layer.weight for layer in layers[:trained]]).step()
    assert (grown["hits"], grown["misses"]) == (1, 0)


@pytest.mark.parametrize("how", ["samples", "run"])
@pytest.mark.parametrize(
    ("option", "flags", "shapes"),
    [
        ({"split_sizes": (16, 4, 4)}, "--split-sizes 16 4 4", [[2, 16, 8], [4, 4, 8]]),
        ({"num_heads": 4}, "--num-heads 4", [[8, 6, 8]]),
    ],
)
def test_the_command_sees_muons_blocks(option, flags, shapes, how, command, tmp_path):
    code = f"""import torch, matrl_fn
params = [torch.nn.Parameter(torch.randn(24, 8)) for _ in range(2)]
for p in params:
    p.grad = torch.randn(24, 8)
matrl_fn.optim.Muon([{{"params": params, **{option}}}]).step()
"""
    (tmp_path / "train.py").write_text(code)
    torch.save({name: torch.randn(24, 8) for name in "ab"}, tmp_path / "a.pt")
    given = ["--fn", "orthogonalize", "--samples", tmp_path / "a.pt", *flags.split()]
    if how == "run":
        rows = command("run", "--json", "--budget", 0.2, tmp_path / "train.py")
    else:
        rows = command(*given, "--json", "--budget", 0.2)
    assert sorted(row["entry"]["shape"] for row in rows) == shapes
    with matrl_fn.config(mode="lookup"), on_route("scheduled"), counting() as grown:
        exec(code, {})
    assert (grown["hits"], grown["misses"]) == (len(shapes), 0)


def test_blocks_that_do_not_fit_an_array_are_refused(command, tmp_path):
    torch.save({"qkv": torch.randn(24, 8)}, tmp_path / "a.pt")
    given = "--fn", "orthogonalize", "--samples", tmp_path / "a.pt", "--num-heads", 5
    assert "[qkv]: its 24 rows do not divide" in " ".join(command(*given, status=1).split())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("zipped", [True, False])
@pytest.mark.parametrize("protocol", [4, 5])
def test_a_pickle_protocol_that_cannot_be_read_safely(protocol, zipped, tmp_path, command):
    path = tmp_path / "a.pt"
    torch.save(torch.eye(3), path, pickle_protocol=protocol, _use_new_zipfile_serialization=zipped)
    (line,) = command("--fn", "sqrt", "--samples", path, status=1).splitlines()
    assert "no pickle_protocol" in line and "more than tensors" not in line


def test_an_asymmetric_sample_gets_advice_for_the_command(tmp_path, command):
    torch.save(torch.ones(3, 3).tril(), tmp_path / "a.pt")
    (line,) = command("--fn", "sqrt", "--samples", tmp_path / "a.pt", status=1).splitlines()
    assert "not symmetric" in line and "--data-rows" in line and "UPLO" not in line


@pytest.mark.parametrize(
    "error",
    [
        RuntimeError("can't start new thread"),
        ImportError("libopenblas.so: failed to map segment from shared object"),
        OSError(errno.ENOMEM, os.strerror(errno.ENOMEM)),
        MemoryError(),
    ],
)
def test_every_lack_of_memory_is_one_line(error, tmp_path, command):
    torch.save(torch.eye(3), tmp_path / "a.pt")
    with mock.patch("matrl_fn.tune._cli.Console", side_effect=error):
        (line,) = command("--fn", "sqrt", "--samples", tmp_path / "a.pt", status=1).splitlines()
    assert "ran out of memory" in line
