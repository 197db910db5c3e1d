import subprocess
import sys

import pytest
from torch.utils import backend_registration

from matrl_schedules import hardware
from tests import truth


@pytest.mark.parametrize("name", ["on_device", "stable_on_device", "habits_on_device"])
def test_everything_holds_on_an_accelerator(name):
    can_pretend = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")
    if not (can_pretend or hardware.accelerators()):
        pytest.skip("this torch cannot register a device from Python")
    command = [sys.executable, "-m", "pytest", "-q", f"tests/accelerator/{name}.py"]
    run = subprocess.run(command, cwd=truth.ROOT, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout
