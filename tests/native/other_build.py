"""Runs these tests, and any others named, on the module in a folder.

`make test-sanitized` and `make test-wide` use it.
"""

import importlib.util
import sys
from pathlib import Path

import pytest

NAME = "matrl_schedules._native"

if __name__ == "__main__":
    # An editable install's import hook would find its own module, whatever the search path says.
    (path,) = Path(sys.argv[1]).glob("matrl_schedules/_native*.so")
    spec = importlib.util.spec_from_file_location(NAME, path)
    sys.modules[NAME] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    # A sanitizer ends the process, so its report must not be held back by pytest.
    sys.exit(pytest.main([str(Path(__file__).parent), "--capture=sys", *sys.argv[2:]]))
