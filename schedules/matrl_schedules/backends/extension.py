"""Loads the compiled kernels, and tells a user who lacks them how to get them."""

import functools
import importlib
import json
import logging
import os
import shlex
import sys
from collections.abc import Callable
from typing import Any

from matrl_schedules import caller
from matrl_schedules.torch_internals import EXTENSION_FILE

_NAME, _DISTRIBUTION = "matrl_schedules._native", "matrl_fn"

log = logging.getLogger("matrl_fn")


def _load() -> tuple[Any, str]:
    """The module, or else None and the reason."""
    try:
        found = importlib.import_module(_NAME)
    except ModuleNotFoundError:
        return None, "they were not built, because the install found no C++ compiler that worked"
    except ImportError as error:
        return None, f"they were built, but do not load ({error})"
    if not found.adopt_thread_pool(EXTENSION_FILE):
        log.info("this torch has no OpenMP threads to share, so the native kernels use one thread")
    return found, ""


module, _why_missing = _load()
read_variable: Callable[[str], str] = (
    module.read_variable if module else lambda name: os.environ.get(name, "")
)
"""An environment variable, or "". A small call cannot afford `os.environ`."""


def switch() -> str:
    """MATRL_FN_NATIVE: "0" turns the kernels off, "1" requires them, and "" takes what there is."""
    value = read_variable("MATRL_FN_NATIVE")
    if value not in ("", "0", "1"):
        raise ValueError(f"MATRL_FN_NATIVE is {value!r}; set it to 0 for off, or 1 for on")
    return value


def report_missing() -> None:
    """For a call that the kernels would have served. Installers hide a failed build's output."""
    if switch() == "1":
        raise RuntimeError(f"MATRL_FN_NATIVE is 1, but {_explanation()}")
    if switch() == "":
        _warn_once()


@functools.cache
def _warn_once() -> None:
    caller.warn(
        f"{_explanation()}To go without them and this warning, set the environment variable "
        "MATRL_FN_NATIVE=0."
    )


def _explanation() -> str:
    if sys.platform == "win32":
        return (
            "matrl_fn's native kernels are missing: they cannot be built on Windows. Results are "
            "still right, but many calls on a CPU take several times as long. To have them, "
            "install matrl_fn under WSL, or on Linux or macOS.\n"
        )
    return (
        f"matrl_fn's native kernels are missing: {_why_missing}. Results are still right, but "
        "many calls on a CPU take several times as long. Install a wheel built for this platform, "
        "or install GCC or Clang and rebuild with:\n"
        f"    MATRL_FN_REQUIRE_NATIVE=1 {shlex.join(_rebuild_command())}\n"
    )


def _rebuild_command() -> list[str]:
    """It bypasses the installer's cache, which holds the wheel that has no kernels."""
    from importlib import metadata  # slow to import, and seldom needed

    try:
        installed = metadata.distribution(_DISTRIBUTION)
        installer, origin = map(installed.read_text, ("INSTALLER", "direct_url.json"))
    except metadata.PackageNotFoundError:
        installer = origin = None
    if (installer or "").strip() == "uv":
        install = ["uv", "pip", "install", "--python", sys.executable]
    else:
        install = [sys.executable, "-m", "pip", "install"]
    options = ["--force-reinstall", "--no-deps", "--no-cache-dir"]
    return [*install, *options, *_source(json.loads(origin or "{}"))]


def _source(origin: dict[str, Any]) -> list[str]:
    """Where this copy came from, as its installer recorded that (PEP 610)."""
    url = origin.get("url", "")
    if not url or url.endswith(".whl"):
        # Not the package's name, which on a public index could fetch someone else's code.
        return ["PATH_TO_A_CLONE"]
    if vcs := origin.get("vcs_info"):
        return [f"{vcs['vcs']}+{url}@{vcs['commit_id']}"]
    return ["--editable", url] if origin.get("dir_info", {}).get("editable") else [url]
