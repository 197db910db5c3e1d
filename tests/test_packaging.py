"""Each way of installing, run outside the checkout."""

import os
import re
import shutil
import site
import subprocess
import sys
import tomllib
import zipfile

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
    return subprocess.check_output(
        command, cwd=cwd, env=environment, stderr=subprocess.STDOUT, text=True
    )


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
    assert len(list(target.glob("*/py.typed"))) == 3
    assert {"LICENSE", "NOTICE"} < {path.name for path in target.glob("*.dist-info/licenses/**/*")}
    project.mkdir()
    for name in ("schedules.py", "tuner.py"):
        (project / name).write_text("mine = True")
    # -S keeps the checkout's editable install out, so the dependencies are named instead.
    path = os.pathsep.join([str(target), *site.getsitepackages()])
    out = python("-S", "-c", MAIN_JOB, cwd=project, PYTHONPATH=path, MATRL_FN_MODE="lookup")
    assert sum(line.startswith(str(target)) for line in out.splitlines()) == 3
    return out


def environment_with_dependencies(parent):
    """A new folder whose `env` has this environment's packages, but not the checkout."""
    python("-m", "venv", "--without-pip", "user/env", cwd=parent)
    (packages,) = parent.glob("user/env/lib/*/site-packages")
    (packages / "dependencies.pth").write_text("\n".join(site.getsitepackages()))
    return parent / "user"


def shell(command, folder):
    done = subprocess.run(command, shell=True, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def test_an_install_with_no_compiler_runs_on_torch(tmp_path):
    sdist = built("sdist", tmp_path / "dist")
    missing = str(tmp_path / "no-compiler")
    out = installed_and_run(sdist, tmp_path, CXX=missing, MATRL_FN_REQUIRE_NATIVE="0")
    assert "kernels   torch" in out and not list(tmp_path.glob("site/*/_native*.so"))
    assert out.count("kernels are missing") == 1 and sdist.as_uri() in out


@pytest.mark.compiles
@pytest.mark.parametrize("kind", ["sdist", "git"])
def test_an_install_with_a_compiler_runs_natively(kind, tmp_path):
    source = f"git+{truth.ROOT.as_uri()}" if kind == "git" else built(kind, tmp_path / "dist")
    assert "kernels   native executor" in installed_and_run(source, tmp_path)


@pytest.mark.compiles
@pytest.mark.skipif(sys.platform != "linux", reason="auditwheel is for Linux")
def test_a_repaired_wheel_passes_the_tests_that_cibuildwheel_runs(tmp_path):
    # auditwheel looks for patchelf on the path.
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    python("-m", "auditwheel", "repair", built("wheel", tmp_path / "dist"), cwd=tmp_path, PATH=path)
    (wheel,) = tmp_path.glob("wheelhouse/*-manylinux*.whl")
    assert not any(".libs/" in name for name in zipfile.ZipFile(wheel).namelist())
    assert "kernels   native executor" in installed_and_run(wheel, tmp_path, CXX="no-compiler")
    folder = environment_with_dependencies(tmp_path)
    shell(f"CXX=no-compiler env/bin/python -m pip install -I --no-deps {wheel}", folder)
    where = shell("env/bin/python -c 'import matrl_fn; print(matrl_fn.__file__)'", folder)
    assert where.startswith(str(folder))
    settings = tomllib.loads((truth.ROOT / "pyproject.toml").read_text())["tool"]["cibuildwheel"]
    for name in settings["test-sources"]:
        source = truth.ROOT / name
        (shutil.copytree if source.is_dir() else shutil.copy)(source, folder / name)
    for command in settings["test-command"]:
        print(wheel.name, shell(f"PATH={folder}/env/bin:$PATH {command}", folder)[-200:])


@pytest.mark.compiles
def test_the_warning_after_an_install_with_no_compiler_has_a_command_that_mends_it(tmp_path):
    folder = environment_with_dependencies(tmp_path)
    sdist = built("sdist", tmp_path / "dist")
    install = f"env/bin/python -m pip install --ignore-installed --no-deps {sdist}"
    shell(f"CXX=no-compiler MATRL_FN_REQUIRE_NATIVE=0 {install}", folder)
    job = "env/bin/python -c 'import matrl_fn, torch; matrl_fn.exp(torch.eye(2))'"
    print(warning := shell(job, folder))
    shell(re.search(r"rebuild with:\n(.*)", warning)[1], folder)
    assert "kernels are missing" not in shell(f"MATRL_FN_NATIVE=1 {job}", folder)


@pytest.mark.compiles
def test_a_wheel_for_the_stable_abi(tmp_path):
    found = filter(None, (shutil.which(f"python3.{minor}") for minor in range(12, 20)))
    working = (x for x in found if subprocess.run([x, "-V"], capture_output=True).returncode == 0)
    if not (later := next(working, None)):
        pytest.skip("there is no Python 3.12 or later on the path")
    command = [later, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, truth.ROOT]
    subprocess.run(command, env=os.environ | {"MATRL_FN_REQUIRE_NATIVE": "1"}, check=True)
    (wheel,) = tmp_path.glob("*-cp312-abi3-*.whl")
    zipfile.ZipFile(wheel).extractall(tmp_path / "files")
    code = "import _native; assert 'portable' in _native.instruction_sets()"
    subprocess.run([later, "-c", code], cwd=tmp_path / "files/matrl_schedules", check=True)
