"""What schedules serve on the pretend accelerator: python -m benchmarks.accelerator [WORD]

Each stream starts from an empty cache. The pretend device has no speed of its own, so the tuner is
told that eigh and float64 are slow. The values, and so the errors and the counts, are real.
"""

import collections
import sys

import torch

import matrl_fn
from benchmarks import common, rivals
from benchmarks.streams import STREAMS
from tests import clock, truth


class SlowDouble(clock.SlowDirectRoute):
    def time(self, name, work, device):
        return super().time(name, work, device) * (45 if name == "double" else 1)


def ours(stream, A):
    X = getattr(matrl_fn, stream.fn)(A, **stream.options)
    return X.U if stream.fn == "polar" else X


def by_torch(stream, A):
    if stream.fn == "polar":
        return rivals.by_svd(A)[0]
    options = stream.options
    power = {"sign": 0, "sqrt": 1 / 2}.get(stream.fn, -1 / options.get("p", 2))
    return truth.by_eigh(A, power, options.get("damping", 0.0), options.get("lift", False))


def outcome(stream, route, A):
    """The result, or the gradient of its inner product with A's mirror image."""
    if not stream.backward:
        return route(stream, A)
    given = A.detach().requires_grad_()
    upstream = A.flip(-2, -1)
    gradient = torch.autograd.grad(route(stream, given), given, upstream)[0]
    return (gradient + gradient.mT) / 2


def errors(stream, A, results):
    """For each result, its own and that of its product with A."""
    A = A.double()
    exact = outcome(stream, by_torch, A)
    return [
        [common.error(X, exact), common.error(X.cpu().double() @ A.mT, exact @ A.mT)]
        for X in results
    ]


def measure(stream, pretend):
    counts, found = collections.Counter(), []
    for A in stream.matrices():
        given = A.to(pretend.DEVICE)
        pretend.state = state = pretend.State()
        with truth.counting() as grown:
            X = outcome(stream, ours, given)
        counts.update(calls=1, served=grown["scheduled"] > grown["fallbacks"], tuned=grown["tuned"])
        if grown["scheduled"] and not (grown["tuned"] or grown["fallbacks"]):
            launches = len(state.products), len(state.launches), len(state.waits)
        elif counts["calls"] == 1:
            launches = "---"
        found.append(errors(stream, A, [X, outcome(stream, by_torch, A)]))
    worst = torch.tensor(found).amax(0)[:, : 2 - stream.backward]
    return (
        f"{stream.name}, {'x'.join(map(str, A.shape))}",
        f"{stream.fn} p={stream.options['p']}" if "p" in stream.options else stream.fn,
        f"{counts['served']} of {counts['calls']}",
        counts["tuned"],
        *launches,
        *(", ".join(f"{error:.0e}" for error in each) for each in worst),
    )


def main(word=""):
    from tests.accelerator import pretend

    columns = "input", "call", "scheduled", "searches", "products", "other launches", "waits"
    with common.table(not word and "accelerator", *columns, "error", "torch's error") as row:
        for stream in (stream for stream in STREAMS if word in stream.name):
            with common.empty_cache(), clock.using(SlowDouble()):
                row(*measure(stream, pretend))


if __name__ == "__main__":
    main(*sys.argv[1:])
