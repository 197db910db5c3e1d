"""The versioned JSON format. docs/format.md describes it; nothing here evaluates a file.

The decoder is our own. msgspec cannot decode a union of dataclasses, which the steps are, and reads
a named tuple only from a list. cattrs turns "3" and 1.9 into integers unless each type has a hook,
and those hooks would be as long as the decoder.
"""

import dataclasses
import functools
import json
import sys
import types
import typing
from collections.abc import Sequence
from typing import Any, TypeVar

from matrl_schedules import functions
from matrl_schedules.backends.kernels import EXECUTORS
from matrl_schedules.functions import Function
from matrl_schedules.runners.bounded import is_bounded
from matrl_schedules.schedule import MAX_STEPS, PRECISIONS, Schedule
from matrl_schedules.stable import StableSchedule
from matrl_schedules.steps import STEPS, Step
from matrl_schedules.storage import migrations
from matrl_schedules.storage.entry import DTYPES, Entry, Key
from matrl_schedules.storage.files import digest

FORMAT = 4
MAX_ENTRY_BYTES = 1 << 18
MAX_EXPORT_BYTES = 1 << 25
MAX_MAGNITUDE = 1e18
_MAY_BE_LEFT_OUT = {"exponent": 0.0, "on_error": "raise"}
_MAX_INTEGER = 1 << 31
_MIN_BLOCK = 16
_MAX_CLASS = 256
# What a file with each field is, for whoever takes it for another kind.
_KINDS = {
    "plan": "a saved plan, which matrl_fn.Plan.load reads",
    "entries": "an export of a cache, which `python -m matrl_fn.tune import` reads",
    "entry": "one entry of a cache; `python -m matrl_fn.tune export` writes a cache to one file",
    "miss": "a recorded miss, which `python -m matrl_fn.tune --misses` reads from a cache",
}

T = TypeVar("T")


class FormatError(ValueError):
    """The data is not a valid schedule file."""


class NewerFormatError(FormatError):
    """The data comes from a later release, and may be valid there."""


@dataclasses.dataclass(frozen=True)
class StoredPlan:
    entry: Entry
    damping: float
    pseudo: bool
    clamp: bool
    rtol: float | None
    lift: bool = False
    on_error: typing.Literal["raise", "nan"] = "raise"


def encode(value: Any) -> Any:
    """Plain JSON data for an entry or any part of one."""
    if isinstance(value, Function):
        return _without_zero_exponent(
            {"name": value.name, "p": value.p, "exponent": value.exponent}
        )
    if isinstance(value, Key):
        # Files have one field for the accuracy, whichever kind the function has.
        fields = value._asdict()
        fields["tol"] = fields.pop("quality") or value.tol
        return _without_zero_exponent(fields)
    if dataclasses.is_dataclass(value):
        data = {f.name: encode(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"step": value.name, **data} if isinstance(value, Step) else data
    return [encode(item) for item in value] if isinstance(value, tuple | list) else value


def _without_zero_exponent(fields: dict[str, Any]) -> dict[str, Any]:
    """So that the keys of release 0.1, which had no exponent, keep their files' names."""
    return {name: value for name, value in fields.items() if value or name != "exponent"}


@functools.cache
def _fields(kind: type) -> dict[str, Any]:
    hints = typing.get_type_hints(kind).items()
    fields = {name: hint for name, hint in hints if typing.get_origin(hint) is not typing.ClassVar}
    if kind is Key:
        del fields["quality"]
    return {"name": str, "p": int, "exponent": float} if kind is Function else fields


def _decode_scalar(kind: type, data: Any, where: str) -> Any:
    if kind is float:
        if type(data) not in (int, float) or not abs(data) <= sys.float_info.max:
            raise FormatError(f"{where} must be a finite number")
        return float(data)
    if kind is int and type(data) is float and data.is_integer():
        data = int(data)  # some JSON tools write every number with a point
    if type(data) is not kind:
        raise FormatError(f"{where} must be of type {kind.__name__}")
    if type(data) is int and not 0 <= data < _MAX_INTEGER:
        raise FormatError(f"{where} is out of range")
    return data


def decode(kind: Any, data: Any, where: str) -> Any:
    """Build `kind` from JSON data, holding every field to its annotation."""
    if isinstance(kind, types.UnionType):
        kinds = typing.get_args(kind)
        if data is None and types.NoneType in kinds:
            return None
        is_stable = StableSchedule in kinds and isinstance(data, dict) and "opening" in data
        return decode(StableSchedule if is_stable else kinds[0], data, where)
    if typing.get_origin(kind) is tuple:
        if not isinstance(data, list) or len(data) > MAX_STEPS:
            raise FormatError(f"{where} must be a list of at most {MAX_STEPS} items")
        item = typing.get_args(kind)[0]
        return tuple(decode(item, value, f"{where}[{i}]") for i, value in enumerate(data))
    if typing.get_origin(kind) is typing.Literal:
        if data not in typing.get_args(kind):
            raise FormatError(f"{where} must be one of {', '.join(typing.get_args(kind))}")
        return data
    if kind in (float, int, bool, str):
        return _decode_scalar(kind, data, where)
    if not isinstance(data, dict):
        raise FormatError(f"{where} must be an object")
    if kind is Step:
        data = dict(data)
        name = decode(str, data.pop("step", None), f"{where}.step")
        if name not in STEPS:
            raise FormatError(f"{where} names an unknown step, {name[:40]!r}")
        kind = STEPS[name]
    fields = _fields(kind)
    data = {name: value for name, value in _MAY_BE_LEFT_OUT.items() if name in fields} | data
    if data.keys() != fields.keys():
        raise FormatError(f"{where} must have exactly the fields {', '.join(fields)}")
    values = {name: decode(hint, data[name], f"{where}.{name}") for name, hint in fields.items()}
    try:
        if kind is Key and functions.lookup(values["function"]).approximate:
            values |= {"quality": values["tol"], "tol": 0.0}
        return _validated(functions.lookup(**values) if kind is Function else kind(**values))
    except (ValueError, ArithmeticError) as error:
        raise FormatError(f"{where}: {error}") from error


def _validated(value: T) -> T:
    if isinstance(value, Key):
        named = value.row.name, value.row.p, value.row.exponent
        if named != (value.function, value.p, value.exponent) or value.dtype not in DTYPES:
            raise ValueError("unknown function or dtype")
        if max(value.size_class, value.aspect_class, value.batch_class) > _MAX_CLASS:
            raise ValueError("a class of shape is out of range")
    elif isinstance(value, Schedule):
        _validate_schedule(value)
    elif isinstance(value, StableSchedule):
        _validate_stable(value)
    elif isinstance(value, Entry):
        if any(each and each.function != value.key.row for each in (value.schedule, *value.rungs)):
            raise ValueError("the schedule is for another function than the key")
        if value.rungs and isinstance(value.schedule, StableSchedule):
            raise ValueError("a stable schedule has no rungs")
        if value.rungs and not value.key.quality:
            raise ValueError("only orthogonalize has rungs")
        if len(value.shape) != 3 or min(value.shape) < 1:
            raise ValueError("the shape must be three positive numbers")
    return value


def _validate_schedule(schedule: Schedule) -> None:
    function = schedule.function
    allowed = PRECISIONS if function.approximate else PRECISIONS[:2]
    if schedule.precision not in allowed:
        raise ValueError(f"the precision must be one of {', '.join(allowed)}")
    if not function.schedulable or (function.odd and schedule.deflation is not None):
        raise ValueError(f"{function.name} takes no such schedule")
    if 0 < schedule.kernels.block < _MIN_BLOCK:
        raise ValueError(f"a block must be 0 or at least {_MIN_BLOCK}")
    if schedule.kernels.executor not in EXECUTORS:
        raise ValueError(f"the executor must be one of {', '.join(EXECUTORS)}")
    # Recording shows that the steps fit together, and what their scalars multiply up to.
    program = schedule.program
    scalars = [scale for scale, _ in program.outputs]
    for instruction in program.instructions:
        scalars += [instruction.scale, *(weight for weight, _ in instruction.terms)]
        scalars += [instruction.shift] if instruction.shift else []
    if not all(1 / MAX_MAGNITUDE <= abs(scalar) <= MAX_MAGNITUDE for scalar in scalars):
        raise ValueError("the coefficients are absurdly large or small")


def _validate_stable(schedule: StableSchedule) -> None:
    function = schedule.function
    if not StableSchedule.serves(function) or (function.odd and schedule.is_factored):
        raise ValueError(f"{function.name} takes no such schedule")
    if schedule.precision not in PRECISIONS[:2]:
        raise ValueError(f"the precision must be one of {', '.join(PRECISIONS[:2])}")
    needed = schedule.takes_polar_steps, schedule.coupled_order > 0
    if needed != (bool(schedule.polar), bool(schedule.coupled)):
        raise ValueError(f"the steps do not compute {function.name}")
    if schedule.polished and not function.inverts:
        raise ValueError("only an inverse root is polished")
    if function.approximate and not is_bounded(schedule):
        raise ValueError("the steps could take a singular value too high")
    steps = (*schedule.polar, *schedule.coupled)
    if not all(0 < abs(x) <= MAX_MAGNITUDE for step in steps for x in dataclasses.astuple(step)):
        raise ValueError("the coefficients are absurdly large or small")


def key_name(key: Key) -> str:
    """What stands for a key in the names of its files."""
    return digest(list(encode(key).values()))


def dumps(field: str, value: Any) -> str:
    return json.dumps({"format": FORMAT, field: encode(value)}, indent=1, allow_nan=False) + "\n"


def loads(raw: bytes, field: str, limit: int) -> Any:
    """The JSON data under `field`, in the current format, once its size is known to be right."""
    if len(raw) > limit:
        raise FormatError(f"it is larger than the limit of {limit} bytes")
    try:
        data = json.loads(raw)
    except (ValueError, RecursionError) as error:
        raise FormatError(f"it is not JSON ({error})") from error
    version = data.get("format") if isinstance(data, dict) else None
    if isinstance(version, int | float) and version > FORMAT:
        raise NewerFormatError(f"it has format {version}; upgrade matrl_fn to read it")
    if version is not None and field not in data and (found := data.keys() & _KINDS.keys()):
        raise FormatError(f"it is {_KINDS[min(found)]}")
    if version not in range(1, FORMAT + 1) or field not in data:
        raise FormatError(f'it lacks "format": {FORMAT} or "{field}"')
    migrations.upgrade(data[field], version)
    return data[field]


def dump_entry(entry: Entry) -> str:
    return dumps("entry", entry)


def load_entry(raw: bytes) -> Entry:
    return decode(Entry, loads(raw, "entry", MAX_ENTRY_BYTES), "entry")


def dump_export(entries: Sequence[Entry]) -> str:
    return dumps("entries", list(entries))


def load_export(raw: bytes) -> list[Entry]:
    data = loads(raw, "entries", MAX_EXPORT_BYTES)
    if not isinstance(data, list):
        raise FormatError("entries must be a list")
    entries = {index: decode(Entry, item, f"entries[{index}]") for index, item in enumerate(data)}
    return list(migrations.with_whole_ladders(entries).values())
