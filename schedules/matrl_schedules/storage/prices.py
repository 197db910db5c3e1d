"""Timings of a device's kernels, kept so that no later search has to repeat them."""

import contextlib
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from matrl_schedules.backends.kernels import Kernels
from matrl_schedules.storage import format
from matrl_schedules.storage.files import digest, read_at_most, write_atomically

_FILE = re.compile(r"[0-9a-f]{16}\.json")
# A price of any format from this one on means the same, and so keeps its file's name.
_MEASURED_ALIKE_SINCE = 3
Name = tuple[str | int, ...]


@dataclass(frozen=True)
class Measured:
    """The seconds that each kind of kernel took, on the variant that was fastest."""

    kinds: tuple[str, ...]
    seconds: tuple[float, ...]
    kernels: Kernels = field(default_factory=Kernels)

    def __post_init__(self) -> None:
        if len(self.kinds) != len(self.seconds) or min(self.seconds, default=0) <= 0:
            raise ValueError("each kind needs a time above 0")

    @staticmethod
    def of(prices: Mapping[str, float], kernels: Kernels | None = None) -> "Measured":
        return Measured(tuple(prices), tuple(prices.values()), kernels or Kernels())

    @property
    def prices(self) -> dict[str, float]:
        return dict(zip(self.kinds, self.seconds, strict=True))


class StoredPrices:
    """One file for each measurement. Any that cannot be read is made again."""

    def __init__(self, cache: Path | None) -> None:
        self._folder = cache and cache / "prices"
        self._known: dict[Name, Measured | None] = {}

    def find(self, name: Name) -> Measured | None:
        """The folder is read on the first call only."""
        if name not in self._known:
            path = self._path(name)
            self._known[name] = _read(path) if path else None
        return self._known[name]

    def get(self, name: Name, measure: Callable[[], Measured]) -> Measured:
        if found := self.find(name):
            return found
        self._known[name] = found = measure()
        if path := self._path(name):
            # The store warns about a cache that cannot be written.
            with contextlib.suppress(OSError):
                path.parent.mkdir(parents=True, exist_ok=True)
                write_atomically(path, format.dumps("prices", found).encode())
        return found

    def _path(self, name: Name) -> Path | None:
        return self._folder and self._folder / f"{digest([_MEASURED_ALIKE_SINCE, *name])}.json"

    def files(self) -> list[Path]:
        if self._folder is None or not self._folder.is_dir():
            return []
        return sorted(path for path in self._folder.iterdir() if _FILE.fullmatch(path.name))


def _read(path: Path) -> Measured | None:
    try:
        data = format.loads(
            read_at_most(path, format.MAX_ENTRY_BYTES), "prices", format.MAX_ENTRY_BYTES
        )
        return format.decode(Measured, data, "prices")
    except (OSError, format.FormatError):
        return None
