"""The tune command."""

import sys
from argparse import Namespace
from collections.abc import Sequence

import torch
from rich.console import Console
from rich.text import Text

from matrl_fn import _config
from matrl_fn._routing import misses
from matrl_fn._routing.report import describe
from matrl_fn.tune import _manage, _options, _output, _run
from matrl_fn.tune._errors import UserError, blaming
from matrl_fn.tune._tasks import Task, tasks

_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else arguments
    parser = _options.build_parser()
    if not arguments:
        parser.print_help()
        return 0
    options = parser.parse_args(arguments)
    if complaint := _options.complaint(options):
        parser.error(complaint)
    if options.threads:
        torch.set_num_threads(options.threads)
    try:
        with _config.config(cache_dir=options.cache_dir, budget=options.budget):
            _COMMANDS[options.command](options)
    except UserError as error:
        _say(f"error: {error}")
        return 1
    except KeyboardInterrupt:
        _say("interrupted; what had finished is stored")
        return _INTERRUPTED
    return 0


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def _tune(options: Namespace) -> None:
    results: list[_run.Result] = []
    try:
        for task in tasks(options):
            results.append(_tune_one(task, options.seed, results))
    finally:
        _output.print_results(results, as_json=options.json)
    folder = _config.store().folder
    _say(f"stored in {folder}" if results else f"no misses are recorded in {folder}")
    if options.plot:
        with blaming(options.plot, OSError, ValueError):
            _output.plot(results, options.plot)


def _tune_one(task: Task, seed: int, earlier: list[_run.Result]) -> _run.Result:
    with Console(stderr=True).status("") as status:

        def progress(stage: str) -> None:
            status.update(Text(f"{task.source}: {stage}"))

        result = _run.run(task, seed, earlier, progress)
    _say(f"tuned {task.source} in {result.seconds:.1f} s")
    return result


def _list(options: Namespace) -> None:
    entries = _manage.select(options.target) if options.target else _manage.stored()
    _output.print_entries(entries, as_json=options.json)
    folder = _config.store().folder
    _say(f"{len(entries)} entries and {len(misses.files(folder))} recorded misses in {folder}")


def _show(options: Namespace) -> None:
    if options.json:
        return _list(options)
    found = _manage.select(options.target)
    print("\n\n".join(f"{id}\n{describe(entry)}" for id, entry in found.items()))


def _export(options: Namespace) -> None:
    entries = _manage.export(options.target)
    _output.print_entries(entries, as_json=options.json)
    _say(f"exported {len(entries)} entries to {options.target}")


def _import(options: Namespace) -> None:
    entries, folder = _manage.import_(options.target), _config.store().folder
    _output.print_entries(entries, as_json=options.json)
    suited = sum(_manage.mismatch(entry) is None for entry in entries.values())
    _say(f"imported {len(entries)} entries into {folder}; {suited} suit this machine")


def _clear(options: Namespace) -> None:
    deleted = _manage.clear(options.target)
    if options.json:
        _output.print_json({"deleted": deleted})
    _say(f"deleted {deleted} files from {_config.store().folder}")


_COMMANDS = {
    None: _tune,
    "list": _list,
    "show": _show,
    "export": _export,
    "import": _import,
    "clear": _clear,
}
