"""An entry in words."""

import torch

from matrl_fn._direct.band import route as band
from matrl_fn._inputs.dtypes import TRAITS
from matrl_fn._inputs.request import Request
from matrl_schedules.backends import native
from matrl_schedules.storage.entry import Entry


def direct_name(entry: Entry) -> str:
    return "band" if _suits_band(entry) else entry.key.row.decomposition


def _suits_band(entry: Entry) -> bool:
    key = entry.key
    A = torch.empty(1, dtype=TRAITS[getattr(torch, key.dtype)].work, device="cpu")
    request = Request(key.function, key.p, key.tol, grad=key.grad, exponent=key.exponent)
    return key.device.startswith("cpu") and band.serves(A.expand(entry.shape), request)


def title(entry: Entry) -> str:
    key = entry.key
    name = f"{key.function} p={key.p}" if key.function.endswith("root") and key.p else key.function
    name += f" to the {key.exponent:g}" if key.exponent else ""
    shape = "x".join(map(str, entry.shape[entry.shape[0] == 1 :]))
    return f"{name} on {shape} {key.dtype}{', with gradient' if key.grad else ''}"


def accuracy(entry: Entry) -> str:
    key = entry.key
    return f"quality {key.quality:g}" if key.quality else f"tol {key.tol:g}"


def classes(entry: Entry) -> str:
    """The shapes that share its key."""

    def span(numbers: range) -> str:
        return f"{numbers.start}" + f" to {numbers.stop - 1}" * (numbers.stop > numbers.start + 1)

    return f"size {span(entry.key.sizes)}, batch {span(entry.key.batches)}"


def kernels(entry: Entry) -> str:
    """The kernels that the entry's route takes in this process, at the entry's own shape."""
    (_, rows, columns), route = entry.shape, entry.route
    work = TRAITS[getattr(torch, entry.key.dtype)].work
    name = native.instruction_set()
    if name is None or work not in native.DTYPES or not entry.key.device.startswith("cpu"):
        return "torch"
    if route is not None:
        if route.prefers_native(rows, columns):
            return f"native executor ({name})"
        is_tiled = route.kernels.tiled and native.tiles_size(max(rows, columns))
        return f"native tiled products ({name})" if is_tiled else "torch"
    if _suits_band(entry):
        return f"native band ({name}), or else torch's {entry.key.row.decomposition}"
    if direct_name(entry) != "eigh":
        return "torch"
    if native.decomposes_faster(rows):
        return f"native eigh ({name})"
    has_products = native.multiplies_faster(rows) or native.tiles_size(rows)
    return f"torch's eigh, native products ({name})" if has_products else "torch"


def describe(entry: Entry, *options: str) -> str:
    key, route, direct = entry.key, entry.route, direct_name(entry)
    lines = [", ".join([title(entry), accuracy(entry), *options])]
    if route is None:
        lines.append(f"  route     direct ({direct})")
    else:
        precision = "" if route.precision == "native" else f", in {route.precision}"
        lines.append(f"  route     schedule{precision}")
        lines += [f"  step {number:<4} {step}" for number, step in enumerate(route.lines(), 1)]
    lines.append(f"  kernels   {kernels(entry)}")
    if entry.envelope is not None:
        lines.append(f"  spectrum  {entry.envelope}")
    if entry.speedup is not None:
        label = "time" if entry.timed else "predicted"
        lines.append(
            f"  {label:9} schedule {entry.schedule_seconds * 1e3:.3g} ms, "
            f"{direct} {entry.direct_seconds * 1e3:.4g} ms ({entry.speedup:.2f}x)"
        )
        if entry.error:
            lines.append(f"  error     at most {entry.error:.1e} on the sample")
    elif entry.timed:
        lines.append(f"  time      {direct} {entry.direct_seconds * 1e3:.4g} ms")
    if entry.speedup is not None or entry.timed:
        lines.append(f"  device    {key.device}")
    return "\n".join(lines)
