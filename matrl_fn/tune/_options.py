"""The command's arguments."""

import argparse
import importlib.util
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from matrl_schedules.functions import NAMES
from matrl_schedules.storage.entry import DTYPES
from matrl_tuner.paper.distributions import DISTRIBUTIONS

_Adder = Callable[..., object]
_EXAMPLES = """\
examples:
  python -m matrl_fn.tune --fn inv_sqrt --samples cov.npy
  python -m matrl_fn.tune --fn inv_sqrt --samples images.npy --data-rows --damping 0.1
  python -m matrl_fn.tune --fn sign --distribution uniform --size 1024 2048 --dtype float32
  python -m matrl_fn.tune --misses          (after a run with MATRL_FN_MODE=lookup)
  python -m matrl_fn.tune list
  python -m matrl_fn.tune show inv_sqrt
  python -m matrl_fn.tune export schedules.json
  python -m matrl_fn.tune import schedules.json
  python -m matrl_fn.tune clear
"""


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def _seconds(text: str) -> float:
    try:
        if 0 <= float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number of seconds")


def _device(text: str) -> torch.device:
    try:
        return torch.ones(1, device=text).cpu().to(text).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise argparse.ArgumentTypeError(f"torch cannot use {text!r} here; try cpu") from error


def _add_commands(parser: argparse.ArgumentParser) -> None:
    commands = parser.add_subparsers(dest="command", title="commands (give none to tune)")

    def command(name: str, purpose: str, **target: Any) -> None:
        own = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        own.add_argument("target", **target)

        # With no defaults of its own, a command keeps the options that were given before it.
        def add(*names: str, **settings: Any) -> None:
            settings["default"] = argparse.SUPPRESS
            own.add_argument(*names, **settings)

        def add_hidden(*names: str, **settings: Any) -> None:
            add(*names, **settings | {"help": argparse.SUPPRESS})

        _shared(add)
        # Scripts may pass one set of options to every command.
        for group in _TUNING_GROUPS.values():
            group(add_hidden)

    one_id = {"metavar": "ID", "help": "the start of an ID"}
    command("list", "list the stored entries", nargs="?", **one_id)
    command("show", "describe entries in full", **one_id)
    command("export", "write all entries to a file", metavar="FILE", type=Path, help="to write")
    command("import", "store a file's entries", metavar="FILE", type=Path, help="an export")
    command("clear", "delete entries and recorded misses", nargs="?", **one_id)


def _shared(add: _Adder) -> None:
    add("--cache-dir", metavar="DIR", help="default: MATRL_FN_CACHE_DIR, or the user's cache")
    add("--json", action="store_true", help="print JSON instead of a table")
    add("--threads", type=_positive, help="default: torch's")


def _inputs(add: _Adder) -> None:
    add(
        "--samples", nargs="+", action="extend", type=Path, metavar="FILE", help=".npy, .npz or .pt"
    )
    add("--data-rows", action="store_true", help="the samples are raw data: use their covariance")
    add("--distribution", choices=[*DISTRIBUTIONS, "cifar10"], help="random matrices")
    add("--size", nargs="+", action="extend", type=_positive, metavar="N", help="their sizes")
    add("--batch", type=_positive, default=1, help="how many of them in one call")
    add("--cifar-dir", type=Path, metavar="DIR", help="the folder of CIFAR-10's binary version")
    add("--misses", action="store_true", help="what runs in lookup mode have recorded")


def _call(add: _Adder) -> None:
    add("--fn", choices=NAMES)
    add("--p", type=_positive, help="the order, for root and inv_root")
    add("--dtype", choices=DTYPES, help="default: the file's, or float32")
    add("--device", type=_device, default="cpu")
    add("--tol", type=float)
    add("--damping", type=float, default=0.0)
    add("--clamp", action="store_true", help="count negative eigenvalues as zero")
    add("--pseudo", action="store_true", help="leave out zero eigenvalues")
    add("--rtol", type=float, help="leave out eigenvalues up to this share of the largest")
    add("--quality", type=float, default=1.0, help="for orthogonalize")
    add("--grad", action="store_true", help="the input will require a gradient")


def _search(add: _Adder) -> None:
    add("--seed", type=int, default=0)
    add("--budget", type=_seconds, metavar="SECONDS", help="for each input")
    add("--plot", type=Path, metavar="FILE", help="save the convergence plot (needs matplotlib)")


_TUNING_GROUPS = {
    "inputs": _inputs,
    "the call, as the program will make it": _call,
    "the search": _search,
}


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m matrl_fn.tune",
        description="Tune matrix functions ahead of time, and manage the stored schedules.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    _shared(parser.add_argument)
    for title, group in _TUNING_GROUPS.items():
        group(parser.add_argument_group(title).add_argument)
    _add_commands(parser)
    return parser


def complaint(options: argparse.Namespace) -> str | None:
    """What is wrong with this combination of arguments, if anything."""
    has_input = options.samples or options.distribution or options.misses
    if options.command:
        if has_input or options.fn:
            return f"{options.command} does not tune; run it apart from --fn and the inputs"
        return None
    if not has_input:
        return "give --samples, --distribution or --misses"
    if not options.fn and (options.samples or options.distribution):
        return "give --fn, the function to tune"
    if options.fn and (options.p is None) == options.fn.endswith("root"):
        return "--p goes with --fn root and --fn inv_root, and with no other"
    if options.distribution == "cifar10":
        if not options.cifar_dir:
            return "--distribution cifar10 needs --cifar-dir"
    elif bool(options.distribution) != bool(options.size):
        return "--distribution and --size go together"
    if options.plot and not importlib.util.find_spec("matplotlib"):
        return "--plot needs matplotlib; install it"
    return None
