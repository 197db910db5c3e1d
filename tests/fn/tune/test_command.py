"""python -m matrl_fn.tune"""

import argparse
import errno
import json
import os
import subprocess
import sys

import numpy as np
import pytest
import torch

import matrl_fn
from matrl_fn.tune import _options, _plot, _run
from matrl_fn.tune._cli import main
from matrl_schedules.storage import store
from matrl_tuner import driver
from tests import truth
from tests.truth import counting, on_route

pytestmark = pytest.mark.usefixtures("schedules_win")

TUNE = ["--fn", "inv_sqrt", "--distribution", "covariance", "--batch", "8", "--size"]


def test_no_arguments_prints_help_with_examples():
    out = subprocess.check_output([sys.executable, "-m", "matrl_fn.tune"], text=True)
    assert "run train.py" in out and "--samples cov.npy" in out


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
        [*TUNE, "4", "--exponent", "3"],
        [*TUNE, "9" * 400],
        [*TUNE, "4", "--batch", "9" * 400],
        [*TUNE, "4", "--seed", str(2**64)],
        [*TUNE, "4", "--threads", "100000"],
        ["run"],
    ],
)
def test_wrong_arguments(arguments):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--fn", "ZCAWhitening", "--eps", "0.1"], "no option --eps; use --damping"),
        ([*TUNE, "8", "--dampng=0.1"], "no option --dampng; use --damping"),
        (["--fn", "sqrt", *TUNE[2:], "8", "--pseudo"], "sqrt takes no --pseudo"),
        ([*TUNE, "8", "--plot", "nodir/a.png"], "nodir/a.png cannot be written"),
        ([*TUNE, "8", "--plot", "a.csv"], "end it in .png"),
    ],
)
def test_a_mistake_is_named_before_anything_is_tuned(arguments, words, capsys, cache):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    assert words in capsys.readouterr().err and not cache.exists()


def test_an_export_replaces_only_another_export(command, export, tmp_path):
    command("export", export)
    (tmp_path / "data.csv").write_text("1,2\n")
    assert "is not an export" in command("export", tmp_path / "data.csv", status=1)
    assert (tmp_path / "data.csv").read_text() == "1,2\n"


def test_a_direct_float64_result_has_no_finer_reference_and_so_no_error(command, tmp_path):
    torch.save(truth.sample("sqrt", dtype=torch.float64, condition=3e14), tmp_path / "a.pt")
    (row,) = command("--fn", "sqrt", "--samples", tmp_path / "a.pt", "--json")
    assert (row["route"], row["error"]) == ("direct", None)


def test_interrupt_keeps_what_is_finished(command, monkeypatch):
    run = _run.run

    def impatient(task, effort, earlier, **options):
        if earlier:
            raise KeyboardInterrupt
        return run(task, effort, earlier, **options)

    monkeypatch.setattr(_run, "run", impatient)
    assert "8x8x8" in command(*TUNE, 8, 16, status=130)
    assert len(command("list", "--json")) == 1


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
        assert "tuned on cuda H100" in text and "1 suits this machine" in text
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
    truth.forget()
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
    tune, efforts = driver.tune, []
    monkeypatch.setattr(driver, "tune", lambda *given: efforts.append(given[1]) or tune(*given))
    command(*TUNE, 8, "--seed", 7, "--budget", 0.5)
    assert [(effort.seed, effort.seconds) for effort in efforts] == [(7, 0.5)]


@pytest.mark.parametrize("seed", [-(2**63), 2**64 - 1])
def test_the_furthest_seeds(seed, command):
    assert command(*TUNE, 8, f"--seed={seed}", "--json")[0]["route"] == "schedule"


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
@pytest.mark.parametrize("estimate", [64, 0])
def test_a_size_beyond_the_processs_own_limit(estimate):
    code = f"""
import resource
from matrl_fn.tune import _cli, _memory
_memory._BYTES_PER_ELEMENT = {estimate}
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29, resource.RLIM_INFINITY))
sys.exit(_cli.main("--fn sqrt --distribution covariance --size 14000".split()))
"""
    process = truth.start_python(code)
    (line,) = process.communicate()[1].splitlines()
    assert process.returncode == 1 and "memory" in line and "smaller sample" in line


def test_every_option_has_help_and_there_is_a_version(capsys):
    options = [action for action in _options.build_parser()._actions if action.option_strings]
    assert all(action.help not in (None, argparse.SUPPRESS) for action in options)
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"matrl_fn {matrl_fn.__version__}\n"


@pytest.mark.parametrize(
    ("fn", "option"),
    [
        ("sqrt", ["--batch", 4]),
        ("sqrt", ["--quality", 2]),
        ("sign", ["--pseudo"]),
        ("orthogonalize", ["--tol", 0.01]),
    ],
)
def test_an_option_without_effect_gets_a_warning(fn, option, command, tmp_path):
    np.save(tmp_path / "a.npy", truth.sample("sqrt").numpy())
    given = "--fn", fn, "--samples", tmp_path / "a.npy", "--budget", 0.2
    assert f"warning: {option[0]} is ignored" in command(*given, *option)
    assert "warning" not in command(*given)


def test_the_error_is_the_worst_of_the_results_and_is_flagged(command, tmp_path, torch_kernels):
    torch.save(truth.with_spectrum(truth.spread(300, 1e8)), tmp_path / "a.pt")
    given = "--fn", "sqrt_and_inv_sqrt", "--samples", tmp_path / "a.pt", "--damping", 1e-7
    (row,) = command(*given, "--json")
    A = torch.load(tmp_path / "a.pt")
    second = truth.error(matrl_fn.inv_sqrt(A, damping=1e-7), truth.exact(A, -0.5, 1e-7))
    assert row["above_tol"] and row["error"] == pytest.approx(second, rel=0.1)
    assert "> tol" in command(*given) and "ill-conditioned" in command.err


def test_the_matmul_precision_is_part_of_the_call(command):
    (row,) = command(*TUNE, 8, "--matmul-precision", "medium", "--json")
    assert row["entry"]["key"]["reduced_matmul"]
    assert torch.get_float32_matmul_precision() == "highest"


@pytest.mark.parametrize("call", [["log"], ["root", "--p", "8/3"], ["power", "--exponent", 1.5]])
def test_a_logarithm_or_real_power_is_stored_as_direct(call, command):
    (row,) = command(*TUNE[2:], 8, "--fn", *call, "--lift", "--json")
    assert row["route"] == "direct"


@pytest.mark.parametrize("call", [["exp"], ["power", "--exponent", 3]])
def test_a_function_without_schedules_says_so(call, command):
    assert "needs no tuning" in command(*TUNE[2:], 8, "--fn", *call, status=1)


def test_entries_can_be_told_apart_at_80_columns(command, tmp_path):
    both = "--fn", "sqrt_and_inv_sqrt", *TUNE[2:], 8, "--dtype", "complex128", "--grad"
    printed = []
    for more in ([], ["--tol", 1e-6], ["--damping", 0.5]):
        command(*both, *more)
        printed.append(command.out)
    command("--fn", "orthogonalize", "--distribution", "gaussian", "--size", 8, "--budget", 0.2)
    ids = [row["id"] for row in command("list", "--json") if "sqrt" in row["id"]]
    listed = command("list")
    assert all(id in listed for id in ids) and listed.count("orthogonalize-") == 1
    assert listed.count("tol 1e-06") == listed.count("relative damping") == 1
    assert "4 entries" in listed and "1 entry " in command("list", "orth")
    for arguments in (["list"], ["show", "sqrt"], ["show", "orth"]):
        command(*arguments)
        printed.append(command.out)
    assert "size 8, batch 5 to 16" in printed[-2]
    assert max(len(line) for text in printed for line in text.splitlines()) <= 80


@pytest.mark.parametrize("fn", ["inv_sqrt", "inv", "polar", "orthogonalize"])
def test_the_plot_has_error_against_time_for_both_routes(fn, command, tmp_path, monkeypatch):
    save, drawn = _plot.save, []
    monkeypatch.setattr(_plot, "save", lambda *given: drawn.extend(given[0]) or save(*given))
    command("--fn", fn, *TUNE[2:], 16, "--budget", 0.5, "--plot", tmp_path / "p.png")
    *_, ours, theirs = drawn[0].curves.values()
    for last in (ours[-1], theirs[-1]):
        assert last.seconds > 0 and 0 < last.error <= (0.3 if fn == "orthogonalize" else 1e-5)


def test_a_plan_and_an_export_are_read_alike_and_told_apart(command, export, tmp_path):
    A, path = truth.sample("sqrt"), tmp_path / "plan.json"
    plan = truth.planned("sqrt", "scheduled", A)
    plan.save(path)
    assert "it is a saved plan" in command("import", path, status=1)
    with pytest.raises(ValueError, match="it is an export"):
        matrl_fn.Plan.load(export)
    texts = [json.dumps(json.loads(each.read_text(), parse_int=float)) for each in (path, export)]
    assert '"p": 2.0' in texts[0]
    for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32"):
        path.write_text(texts[0], encoding)
        export.write_text(texts[1], encoding)
        assert torch.equal(matrl_fn.Plan.load(path)(A), plan(A))
        assert len(command("import", export, "--json")) == 2


def test_a_reader_that_stops_early_causes_no_traceback(export):
    read, write = os.pipe()
    os.close(read)
    listing = [sys.executable, "-u", "-m", "matrl_fn.tune", "list"]
    done = subprocess.run(listing, stdout=write, stderr=subprocess.PIPE, text=True)
    os.close(write)
    assert (done.returncode, done.stderr) == (141, "")
