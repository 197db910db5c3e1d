"""What to tune: from sample files, a named distribution, recorded misses or recorded calls."""

import functools
from argparse import Namespace
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from matrl_fn import _config
from matrl_fn._cache import cache, misses, nearest
from matrl_fn._inputs.parameters import Blocks, Cut, blocks_of, elements_a_round, fault_in_split
from matrl_fn._inputs.prepared import Prepared
from matrl_fn._inputs.request import Request
from matrl_fn._plan import request_for_sample
from matrl_fn.nn import ZCAWhitening
from matrl_fn.tune import _manage, _memory, _samples
from matrl_fn.tune._errors import Unsuitable, UserError, blaming, counted
from matrl_fn.tune._options import MAX_THREADS, WHITENING, idle
from matrl_schedules import functions
from matrl_schedules.storage import format
from matrl_schedules.storage.entry import RADIUS, Entry, Fingerprint, Key
from matrl_tuner.paper import distributions
from matrl_tuner.search.minimax import Array

_CALL_OPTIONS = ("p", "exponent", "tol", "damping", "clamp", "lift", "pseudo", "rtol", "quality")


@dataclass(frozen=True)
class Task:
    """A recorded call or miss brings the key and fingerprint to serve, as `wanted`.

    Its sample is a random one, and `spectra` has the eigenvalues that were recorded.
    A miss also has its file, which is deleted once it is served. Where `keeps_kernels` is set, a
    key without the native kernels means that they were switched off. `cache_dir` is the program's,
    and `called_from` counts its calls by their lines.
    """

    source: str
    sample: Tensor
    request: Request
    wanted: Entry | None = None
    spectra: Array | None = None
    miss_file: Path | None = None
    keeps_kernels: bool = True
    cache_dir: str | None = None
    called_from: dict[str, int] = field(default_factory=dict)


# A task is made only when its turn comes, so that one sample at a time is in memory.
Maker = Callable[[], Task]


@dataclass(frozen=True)
class Group:
    """An unsuitable input is passed over. It is an error if none is left of a `required` one."""

    name: str
    makers: list[Maker]
    required: bool = True


def groups(options: Namespace) -> Iterator[Group]:
    generator = torch.Generator().manual_seed(options.seed)
    if options.misses:
        paths = [
            path for path in misses.files(cache.current().store.folder) if _is_asked(path, options)
        ]
        makers = [functools.partial(_from_miss, path, options, generator) for path in paths]
        yield Group("the misses", list(makers), required=False)
    for path in options.samples or []:
        yield Group(str(path), _from_file(path, options))
    if options.distribution:
        for name, draw in _draws(options):
            yield Group(name, [functools.partial(_drawn, name, draw, generator, options)])


def recorded(folder: Path, program: str, seed: int) -> Group:
    """The calls that a program made: a task for each cell of fingerprints that they fell in."""
    by_key: dict[tuple[str, Key], list[misses.Miss]] = defaultdict(list)
    sites: dict[tuple[str, str], Counter[tuple[Fingerprint, str]]] = defaultdict(Counter)
    for path in sorted(folder.glob(f"*/{misses.CACHE_PATH_FILE}")):
        home = path.read_text("utf-8")
        for miss in map(misses.read, misses.files(path.parent)):
            by_key[home, miss.key].append(miss)
        for name, cell, site in misses.call_sites(path.parent):
            sites[home, name][cell, site] += 1
    makers: list[Maker] = []
    generator = torch.Generator().manual_seed(seed)
    for (home, key), calls in sorted(by_key.items()):
        # The grid is coarsened until a key's cells fit its entries.
        width = RADIUS
        while len({misses.cell(call.fingerprint, width) for call in calls}) > nearest.MAX_ENTRIES:
            width *= 2
        for centre in sorted({misses.cell(call.fingerprint, width) for call in calls}):
            inside = [call for call in calls if misses.cell(call.fingerprint, width) == centre]
            wanted = Entry(key, inside[0].shape, centre, radius=width)
            lines: Counter[str] = Counter()
            for (cell, site), count in sites[home, format.key_name(key)].items():
                lines[site] += count * (misses.cell(cell, width) == centre)
            given = program, wanted, inside, home, dict((+lines).most_common()), generator
            makers.append(functools.partial(_from_cell, *given))
    return Group(program, makers, required=False)


def _draws(options: Namespace) -> list[tuple[str, Callable[[torch.Generator], Tensor]]]:
    name, batch = options.distribution, options.batch or 1
    if name == "cifar10":
        _memory.require(name, (batch, 3072, 3072))
        return [(name, functools.partial(distributions.cifar10, options.cifar_dir))]
    aspect = 4 if name == "gaussian" else 1
    for size in options.size:
        _memory.require(f"--size {size}", (batch, aspect * size, size))
    draw = distributions.DISTRIBUTIONS[name]
    return [(f"{name} {size}", functools.partial(draw, size)) for size in options.size]


def _drawn(
    name: str,
    draw: Callable[[torch.Generator], Tensor],
    generator: torch.Generator,
    options: Namespace,
) -> Task:
    with blaming(name, ValueError, OSError):
        sample = torch.stack([draw(generator) for _ in range(options.batch or 1)])
        return _task(name, sample.to(options.dtype or torch.float32), options)


def _from_file(path: Path, options: Namespace) -> list[Maker]:
    arrays = _samples.arrays(path, options.name or ())
    if options.fn == WHITENING:
        return [functools.partial(_whitening, array, options) for array in arrays]
    cut = Cut(options.flatten, options.split_sizes, options.num_heads, options.split_dim or 0)
    is_model = arrays[0].keys or options.split_sizes or options.num_heads
    if options.fn == "orthogonalize" and is_model and not options.data_rows:
        # Named arrays are a model's parameters, which Muon flattens, splits and stacks by shape.
        alike: dict[tuple[int, int], list[tuple[_samples.Array, Blocks]]] = defaultdict(list)
        for array in arrays:
            if fault := fault_in_split(array.shape, cut):
                raise UserError(f"{array.source}: {fault}. --name picks the arrays of one group")
            for blocks in blocks_of(array.shape, cut):
                alike[blocks.shape].append((array, blocks))
        return [functools.partial(_stacked, each, options) for each in alike.values()]
    return [functools.partial(_from_array, array, options) for array in arrays]


def _from_array(array: _samples.Array, options: Namespace) -> Task:
    sample = array.load(data_rows=options.data_rows)
    if options.data_rows:
        sample = _samples.covariance(array.source, sample, options.dtype)
    return _task(array.source, sample, options)


def _stacked(alike: list[tuple[_samples.Array, Blocks]], options: Namespace) -> Task:
    """Of the commonest dtype, and no more of them than Muon stacks at once."""
    others = len({array.source for array, _ in alike}) - 1
    source = alike[0][0].source + f" and {others} more" * (others > 0)
    parts, entries = [], 0
    for array, blocks in alike:
        if entries < elements_a_round(options.device or torch.device("cpu")):
            parts.append(blocks.taken_from(array.load()).reshape(blocks.total, *blocks.shape))
            entries += parts[-1].numel()
    dtype = Counter(part.dtype for part in parts).most_common(1)[0][0]
    return _task(source, torch.cat([part for part in parts if part.dtype == dtype]), options)


def _whitening(array: _samples.Array, options: Namespace) -> Task:
    """The module picks its own function and dtype, so it is fitted, and its call recorded."""
    x = array.load(data_rows=True)
    x = _samples.converted(array.source, x, options.dtype or x.dtype).to(options.device)
    kinds = ValueError, TypeError, torch.linalg.LinAlgError
    tasks = []

    def keep(prepared: Prepared, request: Request) -> None:
        tasks.append(Task(array.source, prepared.stack.to(prepared.dtype), request))

    with blaming(array.source, *kinds, fault=Unsuitable):
        settings = {} if options.damping is None else {"eps": options.damping}
        module = ZCAWhitening(**settings, detach_transforms=not options.grad)
        with _config.overriding(mode="lookup", recorder=keep):
            module.fit(x.requires_grad_(options.grad and x.is_floating_point()))
    return tasks[0]


def _task(name: str, sample: Tensor, options: Namespace) -> Task:
    if options.dtype:
        sample = _samples.converted(name, sample, options.dtype)
    if not (sample.is_floating_point() or sample.is_complex()):
        raise Unsuitable(
            f"{name}: it holds {sample.dtype}; give --dtype, or --data-rows for raw data"
        )
    if sample.shape[-1] != sample.shape[-2] and options.fn not in functions.RECTANGULAR_NAMES:
        raise Unsuitable(
            f"{name}: shape {tuple(sample.shape)} is not square; for raw data, give --data-rows"
        )
    given = {each: getattr(options, each) for each in _CALL_OPTIONS if each not in idle(options)}
    # A ValueError is a fault of the options, and would recur with every array.
    with blaming(name, ValueError), blaming(name, TypeError, fault=Unsuitable):
        request = request_for_sample(options.fn, sample, given)
    request = request._replace(keep=False, grad=options.grad and not request.function.approximate)
    # A logarithm or a real power has none either, but tuning it times the band.
    if not (request.function.schedulable or request.function.semidefinite):
        raise UserError(f"this {options.fn} has no schedules, so it needs no tuning")
    return Task(name, sample.to(options.device), request)


def _is_asked(path: Path, options: Namespace) -> bool:
    """Whether --fn selects this miss. A damaged one is reported when its turn comes."""
    if not options.fn:
        return True
    name = "sqrt_and_inv_sqrt" if options.fn == WHITENING else options.fn
    try:
        return misses.read(path).key.function == functions.lookup(name, options.p or 2).name
    except (ValueError, OSError):
        return True


def _device_for(source: str, key: Key) -> torch.device:
    if key.threads > MAX_THREADS:
        raise Unsuitable(f"{source}: it ran on {counted(key.threads, 'thread')}; tune it there")
    if (device := _manage.device_for(key)) is None:
        raise Unsuitable(f"{source}: it ran on {key.device}, which is not here; tune it there")
    return device


def _from_miss(path: Path, options: Namespace, generator: torch.Generator) -> Task:
    with blaming(path.stem, ValueError, OSError, fault=Unsuitable):
        miss = misses.read(path)
        task = _on_random_sample(path.stem, [miss], generator, options.device)
    return replace(task, miss_file=path, keeps_kernels=miss.options is not None)


def _from_cell(
    source: str,
    wanted: Entry,
    calls: list[misses.Miss],
    home: str,
    called_from: dict[str, int],
    generator: torch.Generator,
) -> Task:
    task = _on_random_sample(source, calls, generator)
    return replace(task, wanted=wanted, cache_dir=home or None, called_from=called_from)


def _on_random_sample(
    source: str,
    calls: list[misses.Miss],
    generator: torch.Generator,
    device: torch.device | None = None,
) -> Task:
    """On the call with the eigenvalue nearest to zero, which is the hardest."""
    call = min(calls, key=lambda each: np.abs(each.profiles).min())
    device = device or _device_for(source, call.key)
    _memory.require(source, call.shape)
    sample = call.random_sample(generator).to(device, getattr(torch, call.key.dtype))
    spectra = np.concatenate([each.spectra(min(call.shape[1:])) for each in calls])
    # Formats 1 and 2 gave Muon's misses a fingerprint that meant nothing.
    wanted = Entry(call.key, call.shape, () if call.key.quality else call.fingerprint)
    return Task(source, sample, call.request, wanted, spectra)
