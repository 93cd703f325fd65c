"""Pages of small plots, one for each of many fits, with the flagged ones marked."""

import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxident.errors import FitError, InputError
from jaxident.fitting.fits import Fits
from jaxident.fitting.prediction import predict
from jaxident.fitting.result import Fit
from jaxident.model.columns import read_outputs, read_times
from jaxident.model.tables import Part
from jaxident.reports.style import BLUE, DATA, FIT, GREEN, LITERAL

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ACROSS, _DOWN = 12, 8  # as on a 96-well plate
MOST_PAGES = 16
_POINTS = 200  # of one output in one plot
_DATA = DATA, BLUE, GREEN
_OK, _WARNED, _FAILED = "#f4f5f6", "#ffefb8", "#f9c9c6"


def plot_pages(fits: Fits, tables: Sequence[Any]) -> Iterator["Figure"]:
    """`tables` holds each record's data. If not all fit on the pages, the flagged ones do first."""
    size, concern = _ACROSS * _DOWN, [2 * (not fit.ok) + bool(fit.warnings) for fit in fits]
    shown = np.sort(np.argsort(-np.array(concern), kind="stable")[: MOST_PAGES * size])
    # A plate reader's column of temperatures would push every well out of its place.
    is_well = np.array([bool(re.fullmatch(r"[A-P]\d\d?", fits.labels[i])) for i in shown])
    shown = shown[np.argsort(~is_well, kind="stable")]
    for first in range(0, len(shown), size):
        some = shown[first : first + size]
        title = f"Records {first + 1:,} to {first + len(some):,} of {len(fits):,}"
        title += ", with those left out that have the fewest flags" * (len(shown) < len(fits))
        yield _page([(fits.labels[i], fits[fits.labels[i]], tables[i]) for i in some], title)


def _page(records: list[tuple[str, Fit, Any]], title: str) -> "Figure":
    """One pair of axes holds every cell, since a hundred would take many seconds to lay out."""
    from matplotlib.figure import Figure
    from matplotlib.patches import Rectangle

    across, down = min(len(records), _ACROSS), -(-len(records) // _ACROSS)
    figure = Figure((max(1.25 * across, 8), 0.7 + 1.1 * down))
    panel = figure.add_axes((0.01, 0.01, 0.98, 1.1 * down / (0.7 + 1.1 * down) - 0.01))
    panel.set(xlim=(0, max(across, 6.4)), ylim=(-down, 0))
    panel.set_axis_off()
    for number, (label, fit, table) in enumerate(records):
        left, bottom = number % _ACROSS, -(number // _ACROSS) - 1
        colour, mark = (
            (_FAILED, " ✕") if not fit.ok else (_WARNED, " !") if fit.warnings else (_OK, "")
        )
        panel.add_patch(
            Rectangle((left + 0.02, bottom + 0.02), 0.96, 0.96, color=colour, linewidth=0)
        )
        panel.text(left + 0.06, bottom + 0.85, label[:14] + mark, fontsize=7, **LITERAL)
        _draw(panel, fit, table, np.array([left + 0.07, bottom + 0.07]))
    key = "✕ not ok, ! has a warning. Each plot has its own scales, and shows its highest sample."
    figure.suptitle(f"{title}\n{key}", fontsize=10)
    return figure


@np.errstate(all="ignore")
def _draw(panel: Any, fit: Fit, table: Any, corner: np.ndarray) -> None:
    try:
        times = read_times(table)
        measured = read_outputs(fit.model, table, len(times))
    except InputError:
        return
    if not (seen := np.isfinite(measured) & np.isfinite(times)[:, None]).any():
        return
    curve = _curve(fit, table) if fit.ok else None
    for column, colour in enumerate(_DATA[: measured.shape[1]]):
        if not len(points := np.column_stack([times, measured[:, column]])[seen[:, column]]):
            continue
        low, span = np.array([np.nanmin(times), points[:, 1].min()]), np.ptp(points, axis=0)
        span[0] = np.nanmax(times) - low[0]

        def placed(rows: np.ndarray, low: Any = low, span: Any = span) -> np.ndarray:
            shares = (rows[:: -(-len(rows) // _POINTS)] - low) / np.where(span > 0, span, 1)
            return (corner + np.clip(shares, -0.05, 1.05) * [0.86, 0.72]).T

        panel.plot(*placed(points), ".", color=colour, markersize=2 if len(points) > 30 else 3.5)
        if curve is not None:
            panel.plot(*placed(curve[:, [0, 1 + column]]), color=FIT, linewidth=0.8)
    highest = f"{np.max(measured[seen[:, 0], 0], initial=-np.inf):.3g}" * bool(seen[:, 0].any())
    panel.text(*(corner + np.array([0.87, 0.78])), highest, fontsize=6, color="#666", ha="right")


def _curve(fit: Fit, table: Any) -> np.ndarray | None:
    """The times and the outputs. The fit's own start saves fitting one again."""
    own = len(fit.starts) == 1 and not (fit.model.given_states or fit.model.impulses)
    try:
        part = Part(table, 0, slice(None), fit.labels[0])
        run = predict(fit, part, fit.starts[0] if own else None, None, score=True)
    except (FitError, InputError):
        return None
    return np.column_stack([run.times, run.run.outputs])
