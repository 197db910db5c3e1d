"""The command's arguments."""

import argparse
import contextlib
import difflib
import importlib.util
import itertools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import torch

from matrl_fn import __version__
from matrl_schedules.functions import NAMES, OPTIONS
from matrl_schedules.storage.entry import DTYPES
from matrl_tuner.paper.distributions import DISTRIBUTIONS

WHITENING = "ZCAWhitening"
# More threads than this may not start, which ends the process at once.
MAX_THREADS = max(256, 4 * (os.cpu_count() or 1))
_MAX_COUNT = 2**31 - 1
# As in torch.manual_seed.
_SEEDS = -(2**63), 2**64 - 1

_Adder = Callable[..., object]
_EXAMPLES = """\
examples, each after `python -m matrl_fn.tune`:
  run train.py --epochs 1
  --fn inv_sqrt --samples cov.npy
  --fn ZCAWhitening --samples images.npy --damping 0.1
  --fn orthogonalize --samples model.safetensors --name 'blocks.*'
  --fn sign --distribution uniform --size 1024 2048 --dtype float32
  --misses                        (after a run with MATRL_FN_MODE=lookup)
  list
  show inv_sqrt
  export schedules.json
  import schedules.json
  clear
"""


def _whole(least: int, most: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        with contextlib.suppress(ValueError):
            if least <= int(text) <= most:
                return int(text)
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from {least} to {most}")

    return parse


def _real(text: str) -> float:
    with contextlib.suppress(ValueError, ArithmeticError):
        top, _, bottom = text.partition("/")
        number = float(top) / float(bottom or 1)
        return int(number) if number.is_integer() else number
    raise argparse.ArgumentTypeError(f"{text!r} is not a number, such as 4, 0.25 or 8/3")


def _dtype(text: str) -> torch.dtype:
    if text not in DTYPES:
        raise argparse.ArgumentTypeError(f"{text!r} is none of {', '.join(DTYPES)}")
    return getattr(torch, text)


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


class _Program(argparse.Action):
    """A `--` before the program only ends the command's own options."""

    def __call__(self, _: object, options: object, words: Any, flag: object = None) -> None:
        setattr(options, self.dest, words[1:] if words[:1] == ["--"] else words)


def _add_commands(parser: argparse.ArgumentParser) -> None:
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")

    def command(name: str, purpose: str, *shown: Callable[[_Adder], None]) -> _Adder:
        # argparse would print only dots for the program.
        usage = "%(prog)s [options] [-m] PROGRAM [ARGS]" if name == "run" else None
        own = commands.add_parser(
            name,
            prog=f"{parser.prog} {name}",
            usage=usage,
            help=purpose,
            description=purpose,
            allow_abbrev=False,
        )

        # With no defaults of its own, a command keeps the options that were given before it.
        def add(*names: str, **settings: Any) -> None:
            settings["default"] = argparse.SUPPRESS
            own.add_argument(*names, **settings)

        def add_hidden(*names: str, **settings: Any) -> None:
            add(*names, **settings | {"help": argparse.SUPPRESS})

        _shared(add)
        # Scripts may pass one set of options to every command.
        for group in _TUNING_GROUPS.values():
            group(add if group in shown else add_hidden)
        return own.add_argument

    add = command("run", "run a Python program, and tune the calls that it makes", _search)
    add("-m", dest="module", action="store_true", help="PROGRAM is a module, as for python -m")
    rest: dict[str, Any] = {"nargs": argparse.REMAINDER, "action": _Program}
    add("program", metavar="PROGRAM [ARGS]", help="as given to python", **rest)
    one_id: dict[str, Any] = {"metavar": "ID", "help": "the start of an ID"}
    one_file: dict[str, Any] = {"metavar": "FILE", "type": Path}
    command("list", "list the stored entries")("target", nargs="?", **one_id)
    command("show", "describe entries in full")("target", **one_id)
    command("export", "write all entries to a file")("target", help="to write", **one_file)
    command("import", "store a file's entries")("target", help="an export", **one_file)
    command("clear", "delete entries and recorded misses")("target", nargs="?", **one_id)


def _shared(add: _Adder) -> None:
    add("--cache-dir", metavar="DIR", help="default: MATRL_FN_CACHE_DIR, or the user's cache")
    add("--json", action="store_true", help="print JSON instead of a table")
    add("--threads", type=_whole(1, MAX_THREADS), metavar="N", help="CPU threads; default: torch's")


def _inputs(add: _Adder) -> None:
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    names, count = [*DISTRIBUTIONS, "cifar10"], _whole(1, _MAX_COUNT)
    add("--samples", type=Path, metavar="FILE", help=".npy, .npz, .pt or .safetensors", **several)
    add("--name", metavar="PATTERN", help="pick a file's arrays by name; * is any text", **several)
    add("--data-rows", action="store_true", help="the samples are raw data: use their covariance")
    add("--flatten", action="store_const", const=True, help="as in Muon, for Conv1d parameters")
    add("--split-sizes", type=count, metavar="N", help="as in a Muon group", **several)
    add("--num-heads", type=count, metavar="N", help="as in a Muon group")
    add("--split-dim", type=int, choices=(0, 1), help="as in a Muon group")
    add("--distribution", choices=names, metavar="NAME", help=f"random: {', '.join(names)}")
    add("--size", type=count, metavar="N", help="the random matrices' sizes", **several)
    add("--batch", type=count, metavar="N", help="how many of them in one call; default: 1")
    add("--cifar-dir", type=Path, metavar="DIR", help="the folder of CIFAR-10's binary version")
    add("--misses", action="store_true", help="what runs in lookup mode have recorded")


def _call(add: _Adder) -> None:
    listed = ", ".join([*(name for name in NAMES if name != "exp"), WHITENING])
    add("--fn", choices=[*NAMES, WHITENING], metavar="NAME", help=listed)
    add("--p", type=_real, help="the order, for root and inv_root")
    add("--exponent", type=_real, metavar="X", help="for power")
    add("--dtype", type=_dtype, help="such as bfloat16; default: the file's, or float32")
    add("--device", type=_device, help="such as cuda; default: cpu, or a miss's own")
    add(
        "--matmul-precision",
        choices=["highest", "high", "medium"],
        help="as the program sets it by torch.set_float32_matmul_precision",
    )
    add("--tol", type=float, help="the relative error allowed; default: the dtype's")
    add("--damping", type=float, metavar="X", help=f"added to every eigenvalue; {WHITENING}'s eps")
    add("--clamp", action="store_true", help="count negative eigenvalues as zero")
    add("--lift", action="store_true", help="raise all eigenvalues until none is negative")
    add("--pseudo", action="store_true", help="leave out zero eigenvalues")
    add("--rtol", type=float, help="leave out eigenvalues up to this share of the largest")
    add("--quality", type=float, metavar="X", help="for orthogonalize; default: 1")
    add("--grad", action="store_true", help="the input will require a gradient")


def _search(add: _Adder) -> None:
    add("--seed", type=_whole(*_SEEDS), default=0, metavar="N", help="for the draws and the search")
    add(
        "--budget",
        type=_seconds,
        metavar="SECONDS",
        help="for each input; default: about 2, more if large",
    )
    add("--plot", type=Path, metavar="FILE", help="draw error against time (needs matplotlib)")


_TUNING_GROUPS = {
    "inputs, to tune without a command": _inputs,
    "the call, as the program will make it": _call,
    "the search": _search,
}


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m matrl_fn.tune",
        usage="%(prog)s run PROGRAM [ARGS]\n       %(prog)s --fn NAME --samples FILE [options]\n"
        "       %(prog)s COMMAND [options]",
        description="Tune matrix functions ahead of time, and manage the stored schedules.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"matrl_fn {__version__}")
    _shared(parser.add_argument)
    _add_commands(parser)
    for title, group in _TUNING_GROUPS.items():
        group(parser.add_argument_group(title).add_argument)
    return parser


def unknown_option(parser: argparse.ArgumentParser, arguments: Sequence[str]) -> str | None:
    """argparse would pass over it, and then complain that its value is no command."""
    known = parser._option_string_actions
    for word in itertools.takewhile(lambda word: word not in ("run", "--"), arguments):
        if (name := word.partition("=")[0]).startswith("--") and name not in known:
            close = ["--damping"] if name == "--eps" else difflib.get_close_matches(name, known, 1)
            return f"there is no option {name}; {f'use {close[0]}' if close else 'see --help'}"
    return None


def _plot_complaint(path: Path) -> str | None:
    """Found now, since tuning may take minutes."""
    if not importlib.util.find_spec("matplotlib"):
        return "--plot needs matplotlib; install it"
    from matplotlib.backend_bases import FigureCanvasBase

    if path.is_dir() or not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        return f"--plot {path} cannot be written; name a file in a folder that exists"
    if path.suffix and path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        return f"--plot {path} is of no kind that matplotlib draws; end it in .png, .svg or .pdf"
    return None


def complaint(options: argparse.Namespace) -> str | None:
    """What is wrong with this combination of arguments, if anything."""
    has_input = options.samples or options.distribution or options.misses
    if options.command and (has_input or options.fn):
        return f"{options.command} takes neither --fn nor inputs; run it apart from those"
    if options.command == "run" and not options.program:
        return "give the program to run, as in: run train.py"
    if options.command not in (None, "run"):
        return None
    if options.plot and (fault := _plot_complaint(options.plot)):
        return fault
    if options.command:
        return None
    if not has_input:
        return "give --samples, --distribution or --misses, or use: run PROGRAM"
    if not options.fn and (options.samples or options.distribution):
        return "give --fn, the function to tune"
    if options.fn and (options.p is None) == options.fn.endswith("root"):
        return "--p goes with --fn root and --fn inv_root, and with no other"
    if options.fn and (options.exponent is None) == (options.fn == "power"):
        return "--exponent goes with --fn power, and with no other"
    if options.pseudo and "pseudo" not in (*OPTIONS.get(options.fn, ()), *idle(options)):
        return f"--fn {options.fn} takes no --pseudo; leave it out"
    if options.fn == WHITENING and options.distribution:
        return f"--fn {WHITENING} is fitted to data; give --samples"
    if options.distribution == "cifar10":
        return None if options.cifar_dir else "--distribution cifar10 needs --cifar-dir"
    if bool(options.distribution) != bool(options.size):
        return "--distribution and --size go together"
    return None


def warnings(options: argparse.Namespace) -> Iterator[str]:
    """For options that were given and will have no effect, or not the one that was meant."""
    if options.command not in (None, "run"):
        return
    for name, reason in idle(options).items():
        if getattr(options, name) is not None and getattr(options, name) is not False:
            yield f"--{name.replace('_', '-')} is ignored: {reason}"
    if options.data_rows and options.fn in ("inv_sqrt", "sqrt_and_inv_sqrt"):
        yield f"this tunes {options.fn} itself; for the module, give --fn {WHITENING}"


def idle(options: argparse.Namespace) -> dict[str, str]:
    """The options that would have no effect, each with the reason."""
    found: dict[str, str] = {}

    def ignored(names: str, reason: str, *, when: object) -> None:
        found.update(dict.fromkeys(names.split() if when else [], reason))

    fn, is_cifar = options.fn, options.distribution == "cifar10"
    ignored(
        "batch size",
        "it goes with --distribution; an array's shape is its own",
        when=not options.distribution,
    )
    ignored("size", "CIFAR-10 has one size", when=is_cifar)
    ignored("cifar_dir", "it goes with --distribution cifar10", when=not is_cifar)
    ignored(
        "quality flatten split_sizes num_heads split_dim",
        "it goes with --fn orthogonalize",
        when=fn != "orthogonalize",
    )
    ignored(
        "name data_rows flatten split_sizes num_heads split_dim",
        "it goes with --samples",
        when=not options.samples,
    )
    ignored("pseudo", f"{fn} has no such option", when=fn in ("sign", "polar"))
    ignored(
        "tol clamp lift pseudo rtol grad",
        "orthogonalize has --quality alone",
        when=fn == "orthogonalize",
    )
    ignored("tol clamp lift pseudo rtol", f"{WHITENING} has no such option", when=fn == WHITENING)
    ignored(
        "dtype matmul_precision tol damping clamp lift pseudo rtol quality grad",
        "a recorded call brings its own",
        when=not (options.samples or options.distribution),
    )
    ignored(
        "threads",
        "a miss brings its own",
        when=options.misses and not (options.samples or options.distribution),
    )
    ignored("device p exponent", "a recorded call brings its own", when=options.command)
    return found
