"""What to tune: from sample files, a named distribution, or recorded misses."""

import functools
from argparse import Namespace
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from matrl_fn import _config
from matrl_fn._inputs.request import Request
from matrl_fn._plan import request_for_sample
from matrl_fn._routing import misses
from matrl_fn.tune import _memory, _samples
from matrl_fn.tune._errors import UserError, blaming
from matrl_schedules import functions
from matrl_tuner.paper import distributions

_CALL_OPTIONS = ("tol", "damping", "clamp", "pseudo", "rtol", "quality")


@dataclass(frozen=True)
class Task:
    """A recorded miss brings its own key and fingerprint, and a file to delete once served."""

    source: str
    sample: Tensor
    request: Request
    miss: misses.Miss | None = None
    miss_file: Path | None = None


def tasks(options: Namespace) -> Iterator[Task]:
    """One at a time, so that only one file's samples are in memory."""
    generator = torch.Generator().manual_seed(options.seed)
    if options.misses:
        yield from _from_misses(options, generator)
    for path in options.samples or []:
        for name, sample in _samples.read(path, data_rows=options.data_rows):
            yield _task(name, sample, options)
    if options.distribution:
        for name, draw in _draws(options):
            with blaming(name, ValueError, OSError):
                sample = torch.stack([draw(generator) for _ in range(options.batch)])
            yield _task(name, sample.to(getattr(torch, options.dtype or "float32")), options)


def _draws(options: Namespace) -> list[tuple[str, Callable[[torch.Generator], Tensor]]]:
    name = options.distribution
    if name == "cifar10":
        _memory.require(name, (options.batch, 3072, 3072))
        return [(name, functools.partial(distributions.cifar10, options.cifar_dir))]
    aspect = 4 if name == "gaussian" else 1
    for size in options.size:
        _memory.require(f"--size {size}", (options.batch, aspect * size, size))
    draw = distributions.DISTRIBUTIONS[name]
    return [(f"{name} {size}", functools.partial(draw, size)) for size in options.size]


def _task(name: str, sample: Tensor, options: Namespace) -> Task:
    if options.dtype:
        dtype = getattr(torch, options.dtype)
        if sample.is_complex() and not dtype.is_complex:
            raise UserError(f"{name}: it is complex, so --dtype {options.dtype} would lose data")
        sample = sample.to(dtype)
    if not (sample.is_floating_point() or sample.is_complex()):
        raise UserError(
            f"{name}: it holds {sample.dtype}; give --dtype, or --data-rows for raw data"
        )
    rectangular = functions.lookup(options.fn).family == "polar"
    if sample.shape[-1] != sample.shape[-2] and not rectangular:
        raise UserError(
            f"{name}: shape {tuple(sample.shape)} is not square; for raw data, give --data-rows"
        )
    with blaming(name, ValueError, TypeError):
        given = {name: getattr(options, name) for name in _CALL_OPTIONS}
        request = request_for_sample(options.fn, sample, options.p, **given)
    return Task(name, sample.to(options.device), request._replace(grad=options.grad))


def _from_misses(options: Namespace, generator: torch.Generator) -> Iterator[Task]:
    for path in misses.files(_config.store().folder):
        with blaming(path, ValueError, OSError):
            miss = misses.read(path)
        key = miss.key
        if options.fn and functions.lookup(options.fn, options.p or 2).name != key.function:
            continue
        _memory.require(path, miss.shape)
        sample = miss.stand_in(generator).to(options.device, getattr(torch, key.dtype))
        request = Request(key.function, key.p, key.tol, grad=key.grad, quality=key.quality)
        yield Task(path.stem, sample, request, miss, path)
