"""Checks every claim about GPUs in under 8 minutes, and writes one report: make test-gpu

It imports nothing but Python's own library. Each stage is a process of its own with a limit on its
time, so the report is written whatever fails.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).parent.parent
REPORT, PACKAGES = ROOT / "build" / "gpu-report.md", ROOT / "build" / "gpu-pack" / "packages"
PYTEST = ["pytest", "-q", "--tb=short", "-p", "no:cacheprovider", "--disable-warnings"]
# (title, arguments of `python -m`, seconds at most)
STAGES = [
    ("Machine", ["benchmarks.gpu_stages", "machine"], 25),
    ("Waits, TF32, threads and graphs", [*PYTEST, "tests/accelerator/habits_on_device.py"], 50),
    ("Stable schedules", [*PYTEST, "tests/accelerator/stable_on_device.py"], 90),
    ("Every function, and Muon", [*PYTEST, "tests/accelerator/on_device.py"], 100),
    ("Random values and gradients", ["benchmarks.gpu_stages", "random_calls"], 90),
    ("Speed beside torch", ["benchmarks.gpu_stages", "timings"], 110),
]
LAST_LINES = 150


def run(arguments, seconds):
    """The verdict, and all that was printed."""
    paths = os.pathsep.join(map(str, [ROOT, ROOT / "tuner", ROOT / "schedules", PACKAGES]))
    settings = {"PYTHONPATH": paths, "PYTHONUNBUFFERED": "1", "MATRL_FN_NATIVE": "0"}
    with tempfile.TemporaryFile("w+", encoding="utf-8", errors="replace") as log:
        try:
            status = subprocess.run(
                [sys.executable, "-m", *arguments],
                cwd=ROOT,
                env=os.environ | settings,
                stdout=log,
                stderr=subprocess.STDOUT,
                timeout=seconds,
            ).returncode
            verdict = "FAILED" if status else "passed"
        except subprocess.TimeoutExpired:
            verdict = f"CUT SHORT after {seconds} s"
        log.seek(0)
        return verdict, "".join(log.readlines()[-LAST_LINES:]).strip()


def main():
    REPORT.parent.mkdir(exist_ok=True)
    sections, failures = ["# matrl_fn on a GPU"], 0
    for title, arguments, seconds in STAGES:
        began = time.monotonic()
        verdict, text = run(arguments, seconds)
        failures += verdict != "passed"
        heading = f"{title}: {verdict}, {time.monotonic() - began:.0f} s"
        if "ModuleNotFoundError" in text and not PACKAGES.exists():
            text += (
                "\n\nRun `make pack-gpu` where there is a network, and copy build/gpu-pack here."
            )
        is_log = arguments[0] == "pytest" or "Traceback" in text
        sections += [f"## {heading}", f"```text\n{text}\n```" if is_log else text]
        REPORT.write_text("\n\n".join(sections) + "\n", "utf-8")
        print(heading, flush=True)
    print(f"wrote {REPORT}")
    return failures


if __name__ == "__main__":
    sys.exit(main() > 0)
