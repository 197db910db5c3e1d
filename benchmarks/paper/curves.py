"""Time against error for every baseline, the found schedules and the direct route.

As in the paper, schedules run unchecked and the error is its residual. Unlike it, they are tuned on
three draws and run on a fourth.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from matplotlib.figure import Figure

from benchmarks import common, rivals
from benchmarks.workloads import named
from examples.photographs import patches
from matrl_schedules import functions
from matrl_schedules.runners.on_torch import Batch, compute
from matrl_schedules.steps import state as states
from matrl_schedules.storage.entry import Key
from matrl_schedules.storage.prices import StoredPrices
from matrl_tuner import problems
from matrl_tuner.costs.price_list import PriceList
from matrl_tuner.costs.timing import Clock
from matrl_tuner.paper import distributions, reproduction
from matrl_tuner.paper.baselines import baselines
from matrl_tuner.search import mcts, spectrum

SIZE = 768
SQRT, CUBE = functions.lookup("sqrt"), functions.lookup("root", 3)
INV, SIGN = functions.lookup("inv"), functions.lookup("sign")
MAX_PLOTTED_STEPS = 30


def residual(function, A, X):
    A, X = A.cpu().double(), X.cpu().double()
    if function.family == "root":
        value = (torch.linalg.matrix_power(X, function.p) - A).norm() / A.norm()
    else:
        n = A.shape[-1]
        value = ((X if function.odd else A) @ X - torch.eye(n)).norm() / n**0.5
    return float(value.nan_to_num(math.inf))


def direct(function, A):
    return torch.linalg.inv(A) if function is INV else rivals.by_eigh(A, function.powers[0])


class Stepwise:
    """The algebra on plain tensors, with every iterate kept, to read the error after each step."""

    def __init__(self, like, kernels):
        self.eye, self.product = torch.eye(like.shape[-1]).to(like)[None], kernels.product

    def combine(self, terms, shift=0.0):
        return sum((weight * X for weight, X in terms), shift * self.eye)

    def symmetric(self, left, right, *, coarse=False):
        return self.product(left, right)

    def gram(self, X):
        return self.product(X, X.mT)

    def inverse(self, X):
        return torch.linalg.inv_ex(X)[0]

    spd_inverse = inverse


class Experiment:
    def __init__(self, function, draw, dtype, target):
        self.function, self.target = function, target
        draws = torch.stack([draw(seed) for seed in range(4)]).to(common.DEVICE, dtype)
        self.A, self.tuned_on = draws[3:], Batch.of(draws[:1])
        self.batch = Batch.of(self.A)
        here = Key(function.name, function.p, str(dtype), 0.0, 0, 0, 0, False, False, "", 0, "")
        self.model, self.kernels = PriceList(StoredPrices(None), here, Clock()).on_torch(self.A)
        self.values = spectrum.eigenvalues(function, Batch.of(draws[:3]))
        self.spectrum = spectrum.widen(self.values)

    def schedules(self):
        """By name. A baseline gets this draw's true spectrum, and a few steps to spare."""
        function, bare = self.function, replace(self.model, max_buffers=math.inf)
        own = spectrum.eigenvalues(function, self.batch)[0]
        exact = reproduction.as_in_paper(function, own, self.target / 30, bare)
        found = {
            name: exact.schedule(baseline.trajectory(exact, exact.start())[-1])
            for name, baseline in baselines(function).items()
        }
        envelope = self.spectrum.envelope
        edges = np.concatenate([self.values[0], [envelope.low, envelope.high]])
        paper = reproduction.as_in_paper(function, edges, self.target / 3, bare)
        epsilon = torch.finfo(self.A.dtype).eps / 2
        full = problems.full(function, self.spectrum, self.target / 3, bare, epsilon)
        for name, env in {"found, paper's actions": paper, "found, all actions": full}.items():
            found[name] = self._first_to_hold(env)
        return {name: replace(s, kernels=self.kernels) for name, s in found.items() if s}

    def _first_to_hold(self, env):
        """The cheapest finalist that reaches the target in real arithmetic, or the closest."""
        finished = sorted(mcts.search(env, 1500).finished, key=lambda pair: pair[0])
        distinct = {}
        for _, position in finished:
            distinct.setdefault(tuple(step.name for step in position.steps), position)
        tried = []
        for position in [*distinct.values()][:8] + [*distinct.values()][8::8][:4]:
            schedule = replace(env.schedule(position), kernels=self.kernels)
            tried.append((self.error(schedule, self.tuned_on), len(tried), schedule))
            if tried[-1][0] <= self.target:
                break
        return min(tried)[2] if tried else None

    def error(self, schedule, batch):
        return residual(self.function, batch.matrices, compute(schedule, batch)[0])

    def curve(self, schedule):
        """(modelled cost, error, steps) after each step, until the target or a breakdown."""
        if schedule.deflation is not None:
            return [(1.0, self.error(schedule, self.batch), len(schedule.steps))]
        points = []
        for count, X in enumerate(self._iterates(schedule), 1):
            cost = self.model.cost(self.function, schedule.steps[:count], None, done=False)
            if X is not None and cost:
                points.append((cost, residual(self.function, self.A, X), count))
                if not self.target < points[-1][1] < 1e15 or count == MAX_PLOTTED_STEPS:
                    break
        return points

    def _iterates(self, schedule):
        algebra, power = Stepwise(self.A, self.kernels), self.function.powers[0]
        state = states.start(algebra, self.function, self.batch.normalised())
        for step in schedule.steps:
            state = step.advance(algebra, self.function, state)
            X = states.result(algebra, state, power)
            yield None if X is None else X * self.batch.size**power

    def run(self, axes):
        """Plots, and returns (seconds, error, steps) for each method at its best point."""
        curves, work = {}, {"direct": partial(direct, self.function, self.A)}
        best = {"direct": (residual(self.function, self.A, work["direct"]()), [])}
        for name, schedule in self.schedules().items():
            curves[name] = self.curve(schedule)
            count = min(curves[name], key=lambda point: point[1])[2]
            schedule = replace(schedule, steps=schedule.steps[:count])
            work[name] = partial(compute, schedule, self.batch)
            best[name] = self.error(schedule, self.batch), schedule.lines()
        times = {name: min(values) for name, values in common.race(work, 0, rounds=3).items()}
        for name, curve in curves.items():
            # The run to the best point is timed; the others are placed by their share of its cost.
            unit = times[name] / min(curve, key=lambda point: point[1])[0]
            style = (
                {"color": "k" if "all" in name else "r", "marker": "o"} if "found" in name else {}
            )
            axes.semilogy(
                [unit * c for c, _, _ in curve], [e for _, e, _ in curve], label=name, **style
            )
        axes.semilogy(times["direct"], best["direct"][0], "b*", markersize=12, label="direct")
        axes.set(xlabel="seconds", ylabel="residual", ylim=(self.target / 1e5, 10))
        axes.legend(fontsize=8, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        return {name: (times[name], *best[name]) for name in work}


def images(cifar_dir, seed):
    if cifar_dir:
        return distributions.cifar10(cifar_dir, torch.Generator().manual_seed(seed))
    return distributions.image_moments(patches(8000, 20, seed).flatten(1))


def laplacian(seed):
    return named("erdos-renyi", SIZE, seed) + 1e-3 * torch.eye(SIZE)


def report(title, results, target, name):
    reached = {name: seconds for name, (seconds, error, _) in results.items() if error <= target}
    rivals = [t for name, t in reached.items() if name != "direct" and "found" not in name]
    with common.table(name, title, "seconds", "residual", "steps", "best baseline / this") as row:
        for method, (seconds, error, lines) in results.items():
            gain = f"{min(rivals) / seconds:.2f}x" if rivals and method in reached else "-"
            row(method, f"{seconds:.3f}", f"{error:.0e}", len(lines) or "-", gain)


def main(cifar_dir):
    single, double = (torch.float32, 1e-4), (torch.float64, 1e-11)
    wishart, uniform = partial(named, "wishart", SIZE), partial(named, "uniform", SIZE)
    panels = {
        "sqrt, images, float64": (SQRT, partial(images, cifar_dir), *double),
        "sqrt, Wishart": (SQRT, wishart, *single),
        "sign, uniform": (SIGN, uniform, *single),
        "sign, quartic, float64": (SIGN, partial(named, "quartic-rotated", SIZE), *double),
        "inv, Wishart": (INV, wishart, torch.float32, 1e-2),
        "inv, uniform": (INV, uniform, torch.float32, 1e-2),
        "cube root, Wishart": (CUBE, wishart, *single),
        "cube root, Laplacian": (CUBE, laplacian, *single),
    }
    figure = Figure(figsize=(14, 13), layout="constrained")
    for axes, (title, problem) in zip(figure.subplots(4, 2).flat, panels.items(), strict=True):
        axes.set_title(title)
        # The docs describe the photographs.
        name = "images" in title and not cifar_dir and "curves"
        report(title, Experiment(*problem).run(axes), problem[-1], name)
    common.save(figure, "paper-cifar10.png" if cifar_dir else "paper.png")
