"""python -m matrl_fn.tune"""

import errno
import json
import os
import subprocess
import sys

import numpy as np
import pytest
import torch

import matrl_fn
from matrl_fn import _config
from matrl_fn.tune import _run, _samples
from matrl_fn.tune._cli import main
from matrl_schedules.storage import store
from matrl_tuner import tuning
from tests import truth
from tests.truth import counting, on_route

pytestmark = pytest.mark.usefixtures("schedules_win")

TUNE = ["--fn", "inv_sqrt", "--distribution", "covariance", "--batch", "8", "--size"]


@pytest.fixture
def command(capsys):
    def run(*arguments, status=0):
        assert main([str(argument) for argument in arguments]) == status
        out, err = capsys.readouterr()
        return json.loads(out) if "--json" in arguments else out + err

    return run


def test_no_arguments_prints_help_with_examples():
    out = subprocess.check_output([sys.executable, "-m", "matrl_fn.tune"], text=True)
    assert "examples:" in out and "--samples cov.npy" in out


def test_distribution_at_several_sizes(command, tmp_path):
    rows = command(*TUNE, 8, 16, "--json", "--seed", 3, "--budget", 1, "--plot", tmp_path / "p.png")
    assert [row["entry"]["shape"] for row in rows] == [[8, 8, 8], [8, 16, 16]]
    assert all(row["route"] == "schedule" and 0 < row["error"] <= 1e-5 for row in rows)
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_a_tuned_sample_is_a_hit(command, tmp_path):
    A = truth.sample("sqrt")
    np.save(tmp_path / "cov.npy", A.double().numpy())
    options = "--fn", "inv_root", "--p", 4, "--dtype", "float32", "--damping", 0.1, "--tol", 1e-4
    table = command("--samples", tmp_path / "cov.npy", *options, "--grad")
    assert all(word in table for word in ("schedule", "speed-up", "error", "inv_root p=4"))
    with on_route("scheduled"), counting() as grown:
        matrl_fn.inv_root(A.requires_grad_(), 4, damping=0.1, tol=1e-4)
    assert grown["hits"] == 1


@pytest.mark.parametrize("dtype", ["<f2", ">f4", "<f8", ">f8", "longdouble", ">c8"])
@pytest.mark.parametrize("order", "CF")
def test_arrays_in_any_layout(dtype, order, tmp_path):
    array = np.arange(18).reshape(2, 3, 3).astype(dtype, order=order)
    np.save(tmp_path / "a.npy", array)
    np.savez_compressed(tmp_path / "a.npz", mean=array[0, 0], note="text", cov=array)
    for name in ("a.npy", "a.npz"):
        ((_, found),) = _samples.read(tmp_path / name, data_rows=False)
        assert found.flatten().tolist() == list(range(18))


@pytest.mark.parametrize("zipped", [True, False])
def test_torch_files(zipped, tmp_path):
    content = {"step": 3, "layers": [torch.nn.Parameter(torch.eye(2)), torch.eye(3).bfloat16().mT]}
    torch.save(content, tmp_path / "a.pt", _use_new_zipfile_serialization=zipped)
    found = _samples.read(tmp_path / "a.pt", data_rows=False)
    assert [(name[-11:], X.sum()) for name, X in found] == [
        ("[layers][0]", 2),
        ("[layers][1]", 3),
    ]


def test_data_rows(tmp_path):
    pixels = np.random.default_rng(0).integers(0, 256, (50, 2, 3), dtype=np.uint8)
    np.save(tmp_path / "a.npy", pixels)
    ((_, found),) = _samples.read(tmp_path / "a.npy", data_rows=True)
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


def test_a_missing_file_and_an_impossible_size(command):
    assert "no.npy: No such file" in command("--fn", "sqrt", "--samples", "no.npy", status=1)
    assert "GiB of memory" in command(*TUNE, 10**6, status=1)


@pytest.mark.parametrize(
    "arguments",
    [
        ["--fn", "sqrt"],
        ["export"],
        ["list", "a", "clear"],
        ["list", "--fn", "sqrt"],
        TUNE[:4],
        [*TUNE, "0"],
        [*TUNE, "4", "--p", "3"],
    ],
)
def test_wrong_arguments(arguments):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)


def test_interrupt_keeps_what_is_finished(command, monkeypatch):
    run = _run.run

    def impatient(task, seed, earlier, progress):
        if earlier:
            raise KeyboardInterrupt
        return run(task, seed, earlier, progress)

    monkeypatch.setattr(_run, "run", impatient)
    assert "8x8x8" in command(*TUNE, 8, 16, status=130)
    assert len(command("list", "--json")) == 1


def test_misses_hold_no_matrix_and_tune_to_hits(command, cache):
    A, B, G = truth.sample("sign", 200, ()), 1234.5 * truth.sample("sqrt"), torch.randn(9, 40)

    def program():
        matrl_fn.sign(A, tol=1e-4)
        matrl_fn.inv_sqrt(B, damping=50.0)
        matrl_fn.polar(G)
        matrl_fn.orthogonalize(G)

    with matrl_fn.config(mode="lookup"):
        program()
        assert max(path.stat().st_size for path in cache.iterdir()) < 4000
        assert len(command("--misses", "--budget", 1, "--json")) == 4
        with on_route("scheduled"), counting() as grown:
            program()
    assert grown["hits"] == 4 and not list(cache.glob("miss-*"))


def test_list_show_and_clear(command, cache):
    command(*TUNE, 8, 16)
    (cache / "notes.json").write_text("mine")
    first, second = (row["id"] for row in command("list", "--json"))
    assert first in command("list") and "step 1" in command("show", first)
    assert "no stored entry" in command("show", "polar", status=1)
    command("clear", first)
    assert [row["id"] for row in command("list", "--json")] == [second]
    command("clear")
    assert [path.name for path in cache.glob("*.json")] == ["notes.json"]


@pytest.fixture
def export(command, tmp_path):
    command(*TUNE, 8, 16)
    command("export", tmp_path / "export.json")
    return tmp_path / "export.json"


def test_import_says_what_suits_and_can_be_repeated(command, export, tmp_path):
    data = json.loads(export.read_text())
    data["entries"][0]["key"]["device"] = "cuda H100"
    export.write_text(json.dumps(data), encoding="utf-16")
    for _ in range(2):
        text = command("import", export, "--cache-dir", tmp_path / "new")
        assert "no: tuned on cuda H100" in text and "1 suit this machine" in text
    assert len(list((tmp_path / "new").glob("*.json"))) == 2


def test_import_is_all_or_nothing(command, export, tmp_path, monkeypatch):
    write, target = store.write_atomically, tmp_path / "new"

    def fill_up(path, content):
        if list(target.glob("*.json")):
            raise OSError(errno.ENOSPC, "No space left on device")
        write(path, content)

    monkeypatch.setattr(store, "write_atomically", fill_up)
    assert "No space" in command("import", export, "--cache-dir", target, status=1)
    data = json.loads(export.read_text())
    data["entries"][1]["schedule"]["steps"][0]["step"] = "magic"
    export.write_text(json.dumps(data))
    assert "entries[1].schedule.steps[0]" in command(
        "import", export, "--cache-dir", target, status=1
    )
    assert not list(target.glob("*.json"))


DEPLOYED = """
import os, warnings
X = torch.randn(8, 16, 32)
A = X @ X.mT / 32 + 1e-3 * torch.eye(16)

def read_only(event, arguments):  # permission bits do not bind root
    writes = event == "os.mkdir" or (event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR))
    if writes and str(arguments[0]).startswith(os.environ["MATRL_FN_CACHE_DIR"]):
        raise PermissionError(30, "Read-only file system")

sys.addaudithook(read_only)
warnings.simplefilter("error")
assert truth.error(matrl_fn.inv_sqrt(A), truth.exact(A, -0.5)) <= 1e-5
print(json.dumps(matrl_fn.stats()))
"""


def test_tune_export_import_and_run_read_only(command, export, tmp_path):
    image = tmp_path / "image"
    command("import", export, "--cache-dir", image)
    _config.store().forget()
    image.chmod(0o555)
    try:
        process = truth.start_python(
            DEPLOYED, MATRL_FN_CACHE_DIR=str(image), MATRL_FN_MODE="lookup"
        )
        counts = json.loads(truth.output_of(process))
    finally:
        image.chmod(0o755)
    assert counts == {
        "hits": 1,
        "misses": 0,
        "tuned": 0,
        "scheduled": 1,
        "direct": 0,
        "fallbacks": 0,
    }


def test_options_may_stand_before_or_after_a_command(command, tmp_path):
    command(*TUNE, 8, "--cache-dir", tmp_path)
    options = "--cache-dir", tmp_path, "--json", "--seed", 1, "--device", "cpu"
    assert len(command(*options, "list")) == len(command("list", *options)) == 1
    assert command("list", "--json") == []


def test_the_seed_and_the_budget_reach_the_tuner(command, monkeypatch):
    tune, efforts = tuning.tune, []
    monkeypatch.setattr(tuning, "tune", lambda job: efforts.append(job.effort) or tune(job))
    command(*TUNE, 8, "--seed", 7, "--budget", 0.5)
    assert [(effort.seed, effort.budget) for effort in efforts] == [(7, 0.5)]
