"""The tune command."""

import contextlib
import os
import signal
import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

from rich.console import Console
from rich.text import Text

from matrl_fn import _config
from matrl_fn._cache import cache, misses
from matrl_fn._cache.report import title
from matrl_fn.tune import _manage, _options, _output, _plot, _program, _run, _tasks
from matrl_fn.tune._errors import Unsuitable, UserError, blaming, counted, say
from matrl_tuner.job import Effort

# As a shell reports those signals.
_INTERRUPTED, _BROKEN_PIPE = 130, 141


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else arguments
    parser = _options.build_parser()
    if not arguments:
        parser.print_help()
        return 0
    if complaint := _options.unknown_option(parser, arguments):
        parser.error(complaint)
    options = parser.parse_args(arguments)
    if complaint := _options.complaint(options):
        parser.error(complaint)
    for warning in _options.warnings(options):
        say(f"warning: {warning}")
    try:
        with (
            _config.config(cache_dir=options.cache_dir, budget=options.budget),
            _run.settings(options.threads, options.matmul_precision),
            blaming("tuning"),
        ):
            return _COMMANDS[options.command](options) or 0
    except UserError as error:
        say(f"error: {error}")
        return 1
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python would complain again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except KeyboardInterrupt:
        say("interrupted; what had finished is stored")
        return _INTERRUPTED


def _tune(options: Namespace) -> None:
    if not _tune_all(_tasks.groups(options), options):
        kept = counted(len(misses.files(cache.current().store.folder)), "miss", "misses")
        say(f"nothing was tuned; {cache.current().store.folder} holds {kept}")


def _run_program(options: Namespace) -> int:
    name = Path(options.program[0]).name
    with _unwinding_on_sigterm(), tempfile.TemporaryDirectory(prefix="matrl_fn-") as folder:
        status = _program.record(options, Path(folder))
        if status:
            say(f"warning: {name} ended with status {status}, so later calls were not recorded")
        results = _tune_all([_tasks.recorded(Path(folder), name, options.seed)], options)
    if not results:
        say(f"nothing was tuned: {name} made no call that a cached schedule could serve")
    return status


@contextlib.contextmanager
def _unwinding_on_sigterm() -> Iterator[None]:
    """By default it ends the process on the spot, which would leave the temporary folder behind."""
    with contextlib.ExitStack() as restore:
        with contextlib.suppress(ValueError):  # only the main thread may set a handler
            before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
            restore.callback(signal.signal, signal.SIGTERM, before)
        yield


def _tune_all(groups: Iterable[_tasks.Group], options: Namespace) -> list[_run.Result]:
    results: list[_run.Result] = []
    try:
        for group in groups:
            _tune_group(group, options, results)
    finally:
        _output.print_results(results, as_json=options.json)
    if any(result.is_above_tol for result in results):
        say(
            "warning: an error is above tol, since that input is too ill-conditioned for its "
            "dtype, in torch too. More damping, or float64, lowers it."
        )
    for folder in dict.fromkeys(result.folder for result in results):
        say(f"stored in {folder}")
    if options.plot and (drawn := [result for result in results if result.curves]):
        with blaming(options.plot, OSError, ValueError):
            _plot.save(drawn, options.plot)
    return results


def _tune_group(group: _tasks.Group, options: Namespace, results: list[_run.Result]) -> None:
    passed_over = 0
    for make in group.makers:
        try:
            _tune_one(make(), options, results)
        except Unsuitable as fault:
            if group.required and len(group.makers) == 1:
                raise
            say(f"skipped {fault}")
            passed_over += 1
    if group.required and passed_over == len(group.makers):
        raise UserError(f"{group.name}: none of its arrays suits --fn {options.fn}")


def _tune_one(task: _tasks.Task, options: Namespace, results: list[_run.Result]) -> None:
    with Console(stderr=True).status("") as status:

        def progress(stage: str) -> None:
            status.update(Text(f"{task.source}: {stage}"))

        effort = Effort(0.0, races=True, seed=options.seed, progress=progress)
        result = _run.run(task, effort, results, with_curves=bool(options.plot))
    results.append(result)
    say(f"tuned {title(result.entry)} in {result.seconds:.1f} s")


def _entries(count: int) -> str:
    return counted(count, "entry", "entries")


def _list(options: Namespace) -> None:
    entries = _manage.select(options.target) if options.target else _manage.stored()
    _output.print_entries(entries, as_json=options.json)
    folder = cache.current().store.folder
    missed = counted(len(misses.files(folder)), "recorded miss", "recorded misses")
    say(f"{_entries(len(entries))} and {missed} in {folder}")


def _show(options: Namespace) -> None:
    if options.json:
        return _list(options)
    _output.print_in_full(_manage.select(options.target))


def _export(options: Namespace) -> None:
    entries = _manage.export(options.target)
    _output.print_entries(entries, as_json=options.json)
    say(f"exported {_entries(len(entries))} to {options.target}")


def _import(options: Namespace) -> None:
    entries, folder = _manage.import_(options.target), cache.current().store.folder
    _output.print_entries(entries, as_json=options.json, label="place in the file")
    suited = counted(sum(_manage.mismatch(e) is None for e in entries.values()), "suits", "suit")
    say(f"imported {_entries(len(entries))} into {folder}; {suited} this machine")


def _clear(options: Namespace) -> None:
    deleted = _manage.clear(options.target)
    if options.json:
        _output.print_json({"deleted": deleted})
    say(f"deleted {counted(deleted, 'file')} from {cache.current().store.folder}")


_COMMANDS: dict[str | None, Callable[[Namespace], int | None]] = {
    None: _tune,
    "run": _run_program,
    "list": _list,
    "show": _show,
    "export": _export,
    "import": _import,
    "clear": _clear,
}
