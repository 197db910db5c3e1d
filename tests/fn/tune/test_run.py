"""run PROGRAM"""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import matrl_fn
from tests import truth

PROGRAM = Path(__file__).with_name("program.py")


def written(tmp_path, code):
    path = tmp_path / "train.py"
    path.write_text(f"import sys, time, torch, matrl_fn\n{code}\n")
    return path


def test_record_tune_export_import_and_replay_without_a_miss(command, tmp_path, cache):
    rows = command("run", "--json", "--budget", 0.5, PROGRAM, "--seed", 0)
    tuned = {row["entry"]["key"]["function"]: row["route"] for row in rows}
    assert tuned == {
        "sqrt_and_inv_sqrt": "schedule",
        "orthogonalize": "schedule",
        "inv_root": "schedule",
        "inv": "direct",
    }
    assert not list(cache.glob("miss-*"))
    command("export", tmp_path / "export.json")
    command("import", tmp_path / "export.json", "--cache-dir", tmp_path / "image")
    settings = {"MATRL_FN_CACHE_DIR": str(tmp_path / "image"), "MATRL_FN_MODE": "lookup"}
    for seed in "01":
        replay = [sys.executable, PROGRAM, "--seed", seed]
        counts = json.loads(subprocess.check_output(replay, env=os.environ | settings))
        assert not counts["tuned"] and counts["fallbacks"] <= counts["misses"]
        assert seed == "1" or (counts["hits"], counts["scheduled"]) == (41, 31)


def test_a_program_with_its_own_cache_threads_and_workers_that_then_fails(command, tmp_path):
    own = tmp_path / "own"
    path = written(
        tmp_path,
        f"""
import subprocess
assert sys.argv[1:] == ["--seed", "--", "-m"]
subprocess.check_call([sys.executable, "-c", "import torch, matrl_fn; matrl_fn.sign(torch.eye(4))"])
torch.set_num_threads(3)
with matrl_fn.config(cache_dir={str(own)!r}):
    matrl_fn.sqrt(torch.eye(9).requires_grad_())
sys.exit(7)""",
    )
    assert "status 7" in command("run", path, "--seed", "--", "-m", status=7)
    (ours,), (theirs,) = command("list", "--json"), command("list", "--json", "--cache-dir", own)
    assert ours["entry"]["key"]["function"] == "sign"
    assert (theirs["entry"]["key"]["threads"], theirs["entry"]["key"]["grad"]) == (3, True)


def test_more_spectra_than_a_key_has_entries_still_never_miss(command, tmp_path, monkeypatch):
    code = """
for damping in torch.logspace(-7, 3, 8).tolist():
    for top in (1.01, 1.2, 2, 9):
        matrl_fn.inv(torch.diag(torch.linspace(1, top, 6) ** 3), damping=damping)
"""
    written(tmp_path, code)
    monkeypatch.chdir(tmp_path)
    assert len(command("run", "--json", "--budget", 0.05, "-m", "train")) <= 12
    truth.forget()
    with matrl_fn.config(mode="lookup"), truth.counting() as grown:
        exec(code, {"torch": torch, "matrl_fn": matrl_fn})
    assert (grown["hits"], grown["misses"]) == (32, 0)


@pytest.mark.skipif(sys.platform == "win32", reason="it has no process groups")
def test_ctrl_c_ends_the_program_and_what_it_called_is_tuned(tmp_path):
    path = written(tmp_path, "matrl_fn.sqrt(torch.eye(4))\nprint(flush=True)\ntime.sleep(500)")
    process = subprocess.Popen(
        [sys.executable, "-m", "matrl_fn.tune", "run", "--budget", "0.1", path],
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    process.stdout.readline()
    os.killpg(process.pid, signal.SIGINT)
    assert "sqrt on 4x4" in process.communicate()[0] and process.returncode == 0


@pytest.mark.skipif(sys.platform == "win32", reason="it has no SIGTERM to catch")
def test_sigterm_ends_the_program_and_leaves_nothing_behind(tmp_path):
    code = "import os\nmatrl_fn.sqrt(torch.eye(4))\nprint(os.getpid(), flush=True)\ntime.sleep(500)"
    (scratch := tmp_path / "scratch").mkdir()
    command = [sys.executable, "-m", "matrl_fn.tune", "run", written(tmp_path, code)]
    settings = os.environ | {"TMPDIR": str(scratch)}
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=settings) as process:
        program = int(process.stdout.readline())
        assert list(scratch.glob("matrl_fn-*/*/*.json"))
        process.terminate()
    assert process.returncode == 143 and not list(scratch.glob("matrl_fn-*"))
    with pytest.raises(ProcessLookupError):
        os.kill(program, 0)


def test_the_envelope_covers_every_call_that_was_recorded(command, tmp_path):
    code = """
torch.manual_seed(0)
for step in range(24):
    values = 1 + torch.rand(4, 48)
    values[step % 4, 0] = 0.02 if step in (4, 5) else 1
    values[step % 4, 1] = 3 if step == 10 else 1
    Q = torch.linalg.qr(torch.randn(4, 48, 48)).Q
    matrl_fn.inv_sqrt(Q * values[:, None] @ Q.mT)
"""
    command("run", "--budget", 0.5, written(tmp_path, code))
    with matrl_fn.config(mode="lookup"), truth.on_route("scheduled"), truth.counting() as grown:
        exec(code, {"torch": torch, "matrl_fn": matrl_fn})
    assert grown["hits"] == 24


def test_two_dashes_may_come_before_the_program(command, tmp_path):
    path = written(tmp_path, "assert sys.argv[1:] == ['--', 'x']\nmatrl_fn.sqrt(torch.eye(4))")
    assert "sqrt on 4x4" in command("run", "--budget", 0.05, "--", path, "--", "x")


def test_a_missing_program_and_one_that_makes_no_call(command, tmp_path):
    assert "no such file" in command("run", tmp_path / "none.py", status=1)
    assert "would follow `python`" in command("run", "python", "train.py", status=1)
    assert "made no call" in command("run", written(tmp_path, "matrl_fn.log(torch.eye(2))"))


def test_each_row_says_where_it_was_called_from_and_how_often(command, tmp_path):
    code = """for _ in range(5):
    matrl_fn.sqrt(torch.eye(4))
matrl_fn.sqrt(torch.eye(4))
matrl_fn.sign(torch.eye(4))"""
    arguments = "--budget", 0.05, written(tmp_path, code)
    table = command("run", *arguments)
    assert "\ntrain.py:3 (5 calls)" in table and "also train.py:4 (1 call)" in table
    assert [row["called_from"] for row in command("run", "--json", *arguments)] == [
        {"train.py:5": 1},
        {"train.py:3": 5, "train.py:4": 1},
    ]
