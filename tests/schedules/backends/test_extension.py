"""A user who lacks the kernels is told, once."""

import os
import subprocess
import sys
from importlib import metadata
from types import SimpleNamespace

import pytest

from matrl_schedules.backends import extension

PROGRAM = """
import sys, warnings

class Blocker:
    def find_spec(self, name, *_):
        if name == "matrl_schedules._native":
            raise {error}

sys.meta_path.insert(0, Blocker())
import torch, matrl_fn
warnings.simplefilter("always")
matrl_fn.exp(torch.eye(2, device="meta"))
print("so far, no loss", file=sys.stderr)
for _ in range(3):
    assert matrl_fn.sqrt(4 * torch.eye(3)).trace() == 6
"""


def run(switch, error="ModuleNotFoundError()"):
    command = [sys.executable, "-c", PROGRAM.format(error=error)]
    environment = os.environ | {"MATRL_FN_NATIVE": switch}
    return subprocess.run(command, env=environment, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("error", "reason"),
    [("ModuleNotFoundError()", r"no C++ compiler"), ("ImportError('no GLIBCXX')", "no GLIBCXX")],
)
def test_one_warning_gives_the_reason_and_a_command(error, reason):
    done = run("", error)
    assert done.returncode == 0 and done.stderr.startswith("so far, no loss\n<string>:")
    assert done.stderr.count("kernels are missing") == 1
    assert reason in done.stderr and "--no-cache-dir" in done.stderr


def test_the_switch_silences_it_or_makes_it_an_error():
    assert run("0").stderr == "so far, no loss\n"
    assert "RuntimeError: MATRL_FN_NATIVE is 1, but" in run("1").stderr


@pytest.mark.parametrize("origin", [None, '{"url": "file:///a/matrl_fn-0.3.0-py3-none-any.whl"}'])
def test_with_no_source_on_record_the_command_asks_for_a_clone(origin, monkeypatch):
    files = {"INSTALLER": "pip", "direct_url.json": origin}
    monkeypatch.setattr(metadata, "distribution", lambda _: SimpleNamespace(read_text=files.get))
    monkeypatch.setenv("MATRL_FN_NATIVE", "1")
    with pytest.raises(RuntimeError, match=r"--no-cache-dir PATH_TO_A_CLONE\n"):
        extension.report_missing()


def test_on_windows_no_compiler_is_advised(monkeypatch):
    monkeypatch.setenv("MATRL_FN_NATIVE", "1")
    monkeypatch.setattr(extension, "sys", SimpleNamespace(platform="win32", executable="python"))
    with pytest.raises(RuntimeError, match="WSL") as raised:
        extension.report_missing()
    assert "GCC" not in str(raised.value) and "pip" not in str(raised.value)
