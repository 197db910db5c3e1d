"""Records calls for the tune command: their shapes and scale-free spectra, never the matrices.

Lookup mode records the first miss of each kind in the cache folder. Under `tune run`, every call
is looked at, and the most extreme of each kind are recorded in the command's own folder.
"""

import json
import logging
import math
import os
import re
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from matrl_fn import _config
from matrl_fn._cache import cache
from matrl_fn._cache.decision import untuned_entry
from matrl_fn._inputs.prepared import Prepared
from matrl_fn._inputs.request import Request
from matrl_fn._methods.schedule.limits import max_condition
from matrl_schedules import caller
from matrl_schedules.storage import format
from matrl_schedules.storage.entry import RADIUS, Entry, Fingerprint, Key
from matrl_schedules.storage.files import digest, read_at_most, write_atomically
from matrl_tuner.paper import distributions
from matrl_tuner.search import spectrum
from matrl_tuner.search.minimax import Array

# `tune run` names its folder in this variable, which the program's own processes inherit.
VARIABLE = "_MATRL_FN_RECORDING"
# In that folder each cache has one of its own, and this file there holds the cache's path.
CACHE_PATH_FILE = "cache.txt"
_MISS_FILE = re.compile(r"miss-[0-9a-f]{16}\.json")
_RANKS_FROM_EACH_END = 60
# A recorded eigenvalue may be off by this share of itself.
_BLUR = 1e-3

log = logging.getLogger("matrl_fn")


@dataclass(frozen=True)
class Options:
    """The rest of the call. `damping` is the least among the members, in the profiles' units."""

    damping: float
    clamp: bool
    pseudo: bool
    rtol: float | None
    lift: bool = False

    def __post_init__(self) -> None:
        if self.damping < 0 or not 0 <= (self.rtol or 0) < 1:
            raise ValueError("the damping or rtol is out of range")


@dataclass(frozen=True)
class Miss:
    """`profiles` has, for a few members, the damped eigenvalues at `ranks`, scaled to rms 1.

    Release 0.1 recorded no `options`.
    """

    key: Key
    shape: tuple[int, ...]
    fingerprint: Fingerprint
    ranks: tuple[int, ...]
    profiles: tuple[tuple[float, ...], ...]
    options: Options | None

    def __post_init__(self) -> None:
        sound = self.ranks and self.profiles and len(self.shape) == 3 and min(self.shape) > 0
        if not sound or any(len(profile) != len(self.ranks) for profile in self.profiles):
            raise ValueError("a miss needs a shape of three numbers, and a value for each rank")

    @property
    def request(self) -> Request:
        """The call to make on a random sample."""
        key, options = self.key, self.options
        request = Request(key.function, key.p, key.tol, grad=key.grad, quality=key.quality)
        request = request._replace(exponent=key.exponent)
        if options is None:
            return request
        request = request._replace(
            damping=options.damping, clamp=options.clamp, pseudo=options.pseudo, lift=options.lift
        )
        return request if options.rtol is None else request._replace(rtol=options.rtol)

    def spectra(self, n: int) -> Array:
        """The profiles, spread over n eigenvalues each."""
        places = np.linspace(0, min(self.shape[1:]) - 1, n)
        return np.stack([np.interp(places, self.ranks, profile) for profile in self.profiles])

    def random_sample(self, generator: torch.Generator) -> Tensor:
        """Random float64 matrices of the recorded shape and spectrum."""
        count, rows, columns = self.shape
        n = min(rows, columns)
        values = torch.from_numpy(self.spectra(n))[torch.arange(count) % len(self.profiles)]
        damping = self.request.damping
        # A zero eigenvalue must not turn negative for the few digits that were kept of it.
        values = (values - damping).masked_fill((values - damping).abs() < _BLUR * damping, 0.0)
        A = distributions.with_spectrum(values, generator)
        if self.key.row.family != "polar":
            return A
        noise = torch.randn(count, max(rows, columns), n, generator=generator, dtype=A.dtype)
        tall = torch.linalg.qr(noise).Q @ A
        return tall if rows >= columns else tall.mT


def cell(fingerprint: Fingerprint, width: float = RADIUS) -> Fingerprint:
    """The centre of its cell in a grid. No other cell's centre is nearer to it."""
    return tuple((math.floor(value / width) + 0.5) * width for value in fingerprint)


def record(
    owner: cache.Cache, entry: Entry, prepared: Prepared, request: Request, failed: Sequence[int]
) -> None:
    """A miss in lookup mode, once for each entry. It costs one estimate of the spectrum."""
    place = entry.key, entry.fingerprint
    if (
        FOR_RUN
        or _config.recorder()
        or not owner.is_news(("miss", place))
        or prepared.broken is not None
    ):
        return
    try:
        name = digest([format.key_name(entry.key), cell(entry.fingerprint)])
        if not (path := owner.store.made_folder() / f"miss-{name}.json").exists():
            values = _eigenvalues(prepared, request, failed)
            _write(path, _described(entry, values, prepared, request))
    except OSError as error:
        owner.warn_unwritable(error)
    except torch.linalg.LinAlgError:
        log.info("the miss was not recorded: its eigenvalues did not converge")


class _RunRecorder:
    def __init__(self, folder: Path) -> None:
        self._folder, self._lock = folder, threading.Lock()
        self._records: dict[Path, float] = {}

    def __call__(self, prepared: Prepared, request: Request) -> None:
        if prepared.broken is not None:
            return
        untuned, home = untuned_entry(prepared, request), str(cache.current().store.folder or "")
        kind = [format.key_name(untuned.key), cell(untuned.fingerprint), os.getpid()]
        folder = self._folder / digest(home)
        try:
            values = _eigenvalues(prepared, request)
            extremes = -np.abs(values).min(), np.abs(values).max(), -values.min()
            with self._lock:
                if not (folder / CACHE_PATH_FILE).exists():
                    folder.mkdir(exist_ok=True)
                    write_atomically(folder / CACHE_PATH_FILE, home.encode())
                with (folder / f"calls-{os.getpid()}.jsonl").open("a", encoding="utf-8") as calls:
                    calls.write(json.dumps([*kind[:2], caller.site()]) + "\n")
                for number, extreme in enumerate(extremes):
                    path = folder / f"miss-{digest([*kind, number])}.json"
                    if extreme > self._records.get(path, -math.inf):
                        self._records[path] = extreme
                        _write(path, _described(untuned, values, prepared, request))
        except (OSError, torch.linalg.LinAlgError) as error:
            log.warning("a call was not recorded: %s", error)


FOR_RUN = _RunRecorder(Path(os.environ[VARIABLE])) if os.environ.get(VARIABLE) else None


def _eigenvalues(prepared: Prepared, request: Request, first: Sequence[int] = ()) -> Array:
    """Without the few members that no schedule could serve, which the fallback would take."""
    function = request.function
    if function.approximate:
        return np.ones((1, 1))
    values = spectrum.estimated(function, prepared.batch(), first, every=FOR_RUN is not None)
    members = spectrum.servable(function, values, max_condition(request, prepared.dtype))
    return values[members] if members.mean() >= spectrum.LEAST_SERVABLE_SHARE else values


def _described(entry: Entry, values: Array, prepared: Prepared, request: Request) -> Miss:
    n, damping = values.shape[1], 0.0
    if prepared.damping.most:
        batch = prepared.batch()
        assert batch.damping is not None
        damping = float((batch.damping[:, 0] / batch.size).nan_to_num(0.0).min())
    rtol = request.rtol if request.has_rtol else None
    options = Options(damping, request.clamp, request.pseudo, rtol, request.lift)
    near = np.geomspace(1, (n + 1) // 2, _RANKS_FROM_EACH_END).round().astype(int) - 1
    profiles = spectrum.extreme_members(values)
    # The eigenvalues on either side of zero decide an indefinite matrix's schedule.
    zero = int(np.abs(profiles[0]).argmin()) + np.arange(-2, 3)
    ranks = np.unique(np.concatenate([near, n - 1 - near, zero]).clip(0, n - 1))
    kept = tuple(tuple(float(f"{x:.5g}") for x in row) for row in np.nan_to_num(profiles[:, ranks]))
    shape = tuple(prepared.stack.shape)
    return Miss(entry.key, shape, entry.fingerprint, tuple(ranks.tolist()), kept, options)


def _write(path: Path, miss: Miss) -> None:
    write_atomically(path, format.dumps("miss", miss).encode())


def files(folder: Path | None) -> list[Path]:
    if folder is None or not folder.is_dir():
        return []
    return sorted(path for path in folder.iterdir() if _MISS_FILE.fullmatch(path.name))


def call_sites(folder: Path) -> Iterator[tuple[str, Fingerprint, str]]:
    """For each call under `tune run`: its key's name, its cell, and the line that made it."""
    for path in sorted(folder.glob("calls-*.jsonl")):
        with path.open(encoding="utf-8") as lines:
            # A process that was killed may have left half a line.
            for name, centre, site in (json.loads(line) for line in lines if line.endswith("\n")):
                yield name, tuple(centre), site


def read(path: Path) -> Miss:
    raw = read_at_most(path, format.MAX_ENTRY_BYTES)
    return format.decode(Miss, format.loads(raw, "miss", format.MAX_ENTRY_BYTES), "miss")
