"""Runs the user's program in a process of its own, which records its calls."""

import os
import subprocess
import sys
from argparse import Namespace
from pathlib import Path

from matrl_fn._cache import misses
from matrl_fn.tune._errors import UserError, blaming

# A program that is asked to end is killed after this long.
_SECONDS_TO_END = 5


def record(options: Namespace, folder: Path) -> int:
    """Returns its exit status. Ctrl-C ends the program alone, to cut a long one short."""
    if not (options.module or Path(options.program[0]).exists()):
        raise UserError(
            f"{options.program[0]}: there is no such file; give what would follow `python`, "
            "as in `run train.py` or `run -m package.module`"
        )
    settings = {
        misses.VARIABLE: folder,
        "MATRL_FN_MODE": "lookup",
        "MATRL_FN_CACHE_DIR": options.cache_dir and Path(options.cache_dir).expanduser().absolute(),
        "OMP_NUM_THREADS": options.threads,
    }
    environment = os.environ | {name: str(value) for name, value in settings.items() if value}
    command = [sys.executable, *["-m"] * options.module, *options.program]
    # JSON must be all that this command prints, so the program's output then goes with the notes.
    output = sys.__stderr__ if options.json else None
    with blaming(options.program[0], OSError):
        process = subprocess.Popen(command, env=environment, stdout=output)
    was_interrupted = False
    while process.returncode is None:
        try:
            process.wait()
        except KeyboardInterrupt:
            # The terminal sends it to the program too. A second one is for a program that hangs on.
            if was_interrupted:
                process.kill()
            was_interrupted = True
        except SystemExit:
            # This command is being terminated, and the program must not go on recording.
            process.terminate()
            try:
                process.wait(_SECONDS_TO_END)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()
            raise
    status = process.returncode
    return 0 if was_interrupted else status if status >= 0 else 128 - status
