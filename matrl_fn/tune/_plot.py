"""Error against time, for each tuned input."""

import math
from collections.abc import Sequence
from pathlib import Path

from matrl_fn._cache.report import title
from matrl_fn.tune._run import Result

_COLUMNS, _PANEL_INCHES = 2, (5.0, 3.6)
# An error of 0 has no place on a logarithmic axis, and one far above 1 says nothing more.
_LEAST_ERROR, _MOST_ERROR = 1e-16, 10.0
_STYLES = {"schedule": "C0o-", "orthogonalize": "C0o", "direct": "C2s", "torch": "C3^"}


def save(results: Sequence[Result], path: Path) -> None:
    """Each result must have curves."""
    from matplotlib.figure import Figure

    columns = min(len(results), _COLUMNS)
    rows = math.ceil(len(results) / columns)
    figure = Figure((_PANEL_INCHES[0] * columns, _PANEL_INCHES[1] * rows), layout="constrained")
    for place, result in enumerate(results, 1):
        axes, tol = figure.add_subplot(rows, columns, place), result.entry.key.tol
        for name, points in result.curves.items():
            errors = [min(max(point.error, _LEAST_ERROR), _MOST_ERROR) for point in points]
            style = next(style for start, style in _STYLES.items() if name.startswith(start))
            axes.semilogy([point.seconds * 1e3 for point in points], errors, style, label=name)
        if tol:
            axes.axhline(tol, color="grey", linestyle=":", label="tol")
        axes.set(xlabel="time, ms", ylabel="error against float64")
        axes.set_xlim(0, 1.05 * axes.get_xlim()[1])
        axes.set_ylim(axes.get_ylim()[0] / 3, max(axes.get_ylim()[1], 1.0))
        axes.set_title(title(result.entry), fontsize=10)
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2, frameon=False)
    figure.savefig(path)
