import os
import subprocess
import sys
import zipfile

from hatchling.builders.wheel import WheelBuilder

import matrl_fn
from tests import truth

MAIN_JOB = """
import torch, matrl_fn, matrl_schedules, matrl_tuner, schedules, tuner
X = torch.randn(64, 32, 64, generator=torch.Generator().manual_seed(0))
A = X @ X.mT
for Z in (matrl_fn.inv_sqrt(A), matrl_fn.plan("inv_sqrt", A, schedule="best")(A)):
    assert torch.allclose(Z @ A @ Z, torch.eye(32), atol=1e-4)
assert matrl_fn.stats()["scheduled"] == 2 and schedules.mine and tuner.mine
print(matrl_fn.__file__, matrl_schedules.__file__, matrl_tuner.__file__, sep="\\n")
"""


def test_the_wheel_runs_beside_a_users_own_schedules_and_tuner(tmp_path):
    (wheel,) = WheelBuilder(str(truth.ROOT)).build(directory=str(tmp_path), versions=["standard"])
    site, project = tmp_path / "site", tmp_path / "project"
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site)
    assert f"matrl_fn-{matrl_fn.__version__}-" in wheel
    assert len(list(site.glob("*/py.typed"))) == 3 and list(site.glob("*.dist-info/licenses/*"))
    project.mkdir()
    for name in ("schedules.py", "tuner.py"):
        (project / name).write_text("mine = True")
    environment = {**os.environ, "PYTHONPATH": str(site), "MATRL_FN_MODE": "lookup"}
    out = subprocess.check_output(
        [sys.executable, "-c", MAIN_JOB], cwd=project, env=environment, text=True
    )
    assert [line.startswith(str(site)) for line in out.splitlines()] == [True] * 3
