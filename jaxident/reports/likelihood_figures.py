"""Figures of a likelihood's landscape."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxident.reports.style import LITERAL

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxident.fitting.landscape import Landscape


def plot_likelihood(
    landscape: "Landscape", name: str, values: ArrayLike, at: Mapping[str, float] | None = None
) -> "Figure":
    """A slice along `name`, as in the paper, with its local maxima marked."""
    from matplotlib.figure import Figure

    heights = landscape.slice(name, values, at)
    values = np.atleast_1d(np.asarray(values, float))
    order = np.argsort(values)
    values, heights = values[order], np.where(np.isfinite(heights), heights, np.nan)[order]
    peaks = np.flatnonzero((heights[1:-1] > heights[:-2]) & (heights[1:-1] > heights[2:])) + 1
    figure = Figure((7, 4), layout="constrained")
    axes = figure.subplots()
    axes.plot(values, heights, linewidth=1.2)
    maxima = f"{len(peaks)} local {'maximum' if len(peaks) == 1 else 'maxima'}"
    axes.plot(values[peaks], heights[peaks], "o", markersize=4, color="C3", label=maxima)
    best = landscape.params[name]
    if values[0] <= best <= values[-1]:
        axes.axvline(best, color="black", linestyle=":", linewidth=1, label=f"estimate, {best:.5g}")
    held = landscape.params | dict(at or {})
    others = [f"{other} = {value:.5g}" for other, value in held.items() if other != name]
    where = f" at {', '.join(others)}" if 0 < len(others) <= 4 else ""
    axes.set_title(f"Log-likelihood of {name}{where}", **LITERAL)
    axes.set_xlabel(name, **LITERAL)
    axes.set_ylabel("Log-likelihood")
    axes.grid(alpha=0.25)
    axes.legend()
    return figure
