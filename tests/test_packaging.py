"""Each way of installing, run outside the checkout."""

import os
import site
import subprocess
import sys

import pytest

import matrl_fn
from tests import truth

MAIN_JOB = """
import torch, matrl_fn, matrl_schedules, matrl_tuner, schedules, tuner
X = torch.randn(64, 60, 120, generator=torch.Generator().manual_seed(0))
A = X @ X.mT
plan = matrl_fn.plan("inv_sqrt", A, schedule="best")
for Z in (matrl_fn.inv_sqrt(A), plan(A)):
    assert torch.allclose(Z @ A @ Z, torch.eye(60), atol=1e-4)
assert matrl_fn.stats()["scheduled"] == 2 and schedules.mine and tuner.mine
print(matrl_fn.__file__, matrl_schedules.__file__, matrl_tuner.__file__, plan, sep="\\n")
"""


def python(*arguments, cwd, **environment):
    command, environment = [sys.executable, *map(str, arguments)], {**os.environ, **environment}
    return subprocess.check_output(command, cwd=cwd, env=environment, text=True)


def built(kind, folder):
    python("-m", "build", f"--{kind}", "--no-isolation", "--outdir", folder, cwd=truth.ROOT)
    (path,) = folder.iterdir()
    assert path.name.startswith(f"matrl_fn-{matrl_fn.__version__}")
    return path


def installed_and_run(source, folder, **environment):
    """What the job prints, beside a user's own modules named schedules and tuner."""
    target, project = folder / "site", folder / "project"
    options = "--no-deps", "--no-build-isolation", "--no-cache-dir", "--target", target
    python("-m", "pip", "install", *options, source, cwd=folder, **environment)
    assert len(list(target.glob("*/py.typed"))) == 3 and list(target.glob("*.dist-info/licenses/*"))
    project.mkdir()
    for name in ("schedules.py", "tuner.py"):
        (project / name).write_text("mine = True")
    # -S keeps the checkout's editable install out, so the dependencies are named instead.
    path = os.pathsep.join([str(target), *site.getsitepackages()])
    out = python("-S", "-c", MAIN_JOB, cwd=project, PYTHONPATH=path, MATRL_FN_MODE="lookup")
    assert [line.startswith(str(target)) for line in out.splitlines()[:3]] == [True] * 3
    return out


def test_an_install_with_no_compiler_runs_on_torch(tmp_path):
    sdist = built("sdist", tmp_path / "dist")
    missing = str(tmp_path / "no-compiler")
    out = installed_and_run(sdist, tmp_path, CXX=missing, MATRL_FN_REQUIRE_NATIVE="0")
    assert "kernels   torch" in out and not list(tmp_path.glob("site/*/_native*"))


@pytest.mark.compiles
@pytest.mark.parametrize("kind", ["wheel", "sdist", "git"])
def test_an_install_with_a_compiler_runs_natively(kind, tmp_path):
    source = f"git+{truth.ROOT.as_uri()}" if kind == "git" else built(kind, tmp_path / "dist")
    assert "kernels   native executor" in installed_and_run(source, tmp_path)
