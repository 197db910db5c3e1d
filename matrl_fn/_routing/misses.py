"""Misses that lookup mode records: shapes and scale-free spectra, never the matrices."""

import functools
import logging
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from matrl_fn._inputs.prepared import Prepared
from matrl_fn._inputs.request import Request
from matrl_fn._routing import recording
from matrl_schedules.storage import format
from matrl_schedules.storage.entry import RADIUS, Entry, Fingerprint, Key
from matrl_schedules.storage.files import digest, read_at_most, write_atomically
from matrl_schedules.storage.store import Store
from matrl_tuner.paper import distributions
from matrl_tuner.search import spectrum

_MISS_FILE = re.compile(r"miss-[0-9a-f]{16}\.json")
_RANKS_FROM_EACH_END = 60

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
        """The call to make on a stand-in."""
        key, options = self.key, self.options
        request = Request(key.function, key.p, key.tol, grad=key.grad, quality=key.quality)
        request = request._replace(exponent=key.exponent)
        if options is None:
            return request
        request = request._replace(
            damping=options.damping, clamp=options.clamp, pseudo=options.pseudo, lift=options.lift
        )
        return request if options.rtol is None else request._replace(rtol=options.rtol)

    def stand_in(self, generator: torch.Generator) -> Tensor:
        """Random float64 matrices of the recorded shape and spectrum."""
        count, rows, columns = self.shape
        n = min(rows, columns)
        spectra = [np.interp(np.arange(n), self.ranks, profile) for profile in self.profiles]
        values = torch.from_numpy(np.stack(spectra))[torch.arange(count) % len(spectra)]
        A = distributions.with_spectrum(values - self.request.damping, generator)
        if self.key.row.family != "polar":
            return A
        noise = torch.randn(count, max(rows, columns), n, generator=generator, dtype=A.dtype)
        tall = torch.linalg.qr(noise).Q @ A
        return tall if rows >= columns else tall.mT


@functools.cache
def _seen(store: Store) -> set[str]:
    return set()


def record(store: Store, untuned: Entry, prepared: Prepared, request: Request) -> None:
    """Once for each kind of miss; it then costs one estimate of the spectrum."""
    name = digest(
        [
            list(format.encode(untuned.key).values()),
            [round(value / RADIUS) for value in untuned.fingerprint],
        ]
    )
    if name in _seen(store) or recording.recorder is not None:
        return
    _seen(store).add(name)
    log.info("miss in lookup mode: %s on shape %s", untuned.key.function, untuned.shape)
    if store.folder is None:
        store.warn_unwritable("there is no home folder")
        return
    path = store.folder / f"miss-{name}.json"
    try:
        store.folder.mkdir(parents=True, exist_ok=True)
        if not path.exists():
            write_atomically(
                path, format.dumps("miss", _describe(untuned, prepared, request)).encode()
            )
    except OSError as error:
        store.warn_unwritable(error)
    except torch.linalg.LinAlgError:
        log.info("the miss was not recorded: its eigenvalues did not converge")


def _describe(untuned: Entry, prepared: Prepared, request: Request) -> Miss:
    n, call = min(untuned.shape[1:]), (untuned.key, untuned.shape, untuned.fingerprint)
    if request.function.approximate:
        return Miss(*call, (0,), ((1.0,),), Options(0.0, clamp=False, pseudo=False, rtol=None))
    batch = prepared.batch()
    values = spectrum.estimated(request.function, batch)
    shares = 0 * batch.size if batch.damping is None else batch.damping[:, 0] / batch.size
    rtol = request.rtol if request.has_rtol else None
    damping = float(shares.nan_to_num(0.0).min())
    options = Options(damping, request.clamp, request.pseudo, rtol, request.lift)
    near = np.geomspace(1, (n + 1) // 2, _RANKS_FROM_EACH_END).round().astype(int) - 1
    profiles = spectrum.extreme_members(values)
    # The eigenvalues on either side of zero decide an indefinite matrix's schedule.
    zero = int(np.abs(profiles[0]).argmin()) + np.arange(-2, 3)
    ranks = np.unique(np.concatenate([near, n - 1 - near, zero]).clip(0, n - 1))
    kept = tuple(tuple(float(f"{x:.5g}") for x in row) for row in np.nan_to_num(profiles[:, ranks]))
    return Miss(*call, tuple(ranks.tolist()), kept, options)


def files(folder: Path | None) -> list[Path]:
    if folder is None or not folder.is_dir():
        return []
    return sorted(path for path in folder.iterdir() if _MISS_FILE.fullmatch(path.name))


def read(path: Path) -> Miss:
    raw = read_at_most(path, format.MAX_ENTRY_BYTES)
    return format.decode(Miss, format.loads(raw, "miss", format.MAX_ENTRY_BYTES), "miss")
