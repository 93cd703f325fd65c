"""The figures of a study, drawn from its chunks one at a time, and of a bootstrap."""

import io
import itertools
import os
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxident.files import write_atomically
from jaxident.numerics.checks import is_number
from jaxident.reports.style import LITERAL
from jaxident.studies import StudyResult
from jaxident.studies.design import factors
from jaxident.studies.storage.store import FIGURES
from jaxident.studies.tables import cell_labels, short_label

if TYPE_CHECKING:
    from jaxident.fitting import Bootstrap

MAX_ROWS, MAX_SERIES, MAX_COLUMNS = 24, 10, 6
_RANGE_TRIALS, _NAMED_TICKS = 2000, 5

Histogram = tuple[np.ndarray, np.ndarray]


def save_study_figures(result: StudyResult, folder: str | os.PathLike[str]) -> list[Path]:
    """Draw into `folder` the sampling distributions of `result`, and how its error varies."""
    distribution, rate, varied = FIGURES
    figures = enumerate(sampling_distributions(result), 1)
    named = {distribution.format(number): figure for number, figure in figures}
    if result.slopes:
        named[rate] = error_against_samples(result)
    if len(result.header.cells) > 1:
        named[varied] = error_and_coverage(result)
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name, figure in named.items():
        figure.savefig(image := io.BytesIO(), format="png", dpi=150)
        write_atomically(Path(folder, name), image.getbuffer())
    return [Path(folder, name) for name in named]


def sampling_distributions(result: StudyResult) -> list[Figure]:
    """A figure for each parameter, with a row for each cell, or for `MAX_ROWS` spread over them."""
    header, cells = result.header, result.to_dict()["cells"]
    shown = np.unique(np.linspace(0, len(cells) - 1, MAX_ROWS).round().astype(int))
    histograms, labels = _histograms(result, shown), _labels(cells)
    height = max(0.7, 0.2 * max(label.count("\n") + 1 for label in labels))
    figures = []
    for column, (name, true) in enumerate(header.truth.items()):
        figure = Figure((9, 1.6 + height * len(shown)), layout="constrained")
        axes = figure.subplots()
        caption = f"Estimate of {name}, which has no true value"
        if _shows_errors(result)[column]:
            true, caption = 0, f"Estimate of {name} less its true value"
        elif true is not None:
            caption = f"Estimate of {name} (dashed: the true value, {true:.6g})"
        if true is not None:
            axes.axvline(true, color="black", linestyle="--", linewidth=1)
        for row, (counts, edges) in enumerate(each[column] for each in histograms):
            if counts.any():
                heights = 0.9 * counts / counts.max() - row
                colour = f"C{row % 10}"
                axes.stairs(heights, edges, baseline=-row, fill=True, fc=colour, ec=colour, lw=0.8)
        axes.set_ylim(0.9 - len(shown), 1)
        axes.ticklabel_format(axis="x", useOffset=False)
        middles, right = 0.45 - np.arange(len(shown)), axes.secondary_yaxis("right")
        part = f", {len(shown)} of {len(cells)} cells" if len(shown) < len(cells) else ""
        axes.set_yticks(middles, [labels[number] for number in shown], **LITERAL)
        right.set_ticks(middles, [_accuracy(cells[number], name) for number in shown], **LITERAL)
        axes.set_xlabel(caption, **LITERAL)
        axes.set_title(
            f"Sampling distribution of {name}, {result.trials:,} trials{part}", **LITERAL
        )
        figures.append(figure)
    return figures


def plot_bootstrap(result: "Bootstrap") -> Figure:
    """The sampling distributions in the `result` of `Fit.bootstrap`, for the first 24 quantities.

    Each stands beside the normal curve that the fit's standard error implies.
    """
    names, intervals, coverage = [*result.truth][:MAX_ROWS], result.intervals(), result.coverage()
    rows = -(-len(names) // (4 if len(names) > 9 else 3))
    columns = -(-len(names) // rows)
    figure = Figure((max(3.6 * columns, 7), 1 + 2.3 * rows), layout="constrained")
    for number, name in enumerate(names, 1):
        axes, values = figure.add_subplot(rows, columns, number), result.estimates[name]
        counts, edges = np.histogram(values, _bins(result.trials), _range(values))
        axes.stairs(counts, edges, fill=True, label="refits")
        axes.axvspan(*intervals[name], color="0.9", zorder=0, label="their central 95 %")
        axes.axvline(result.truth[name], color="black", linestyle="--", label="fitted value")
        places = np.linspace(edges[0], edges[-1], 200)
        if (stderr := result.fit.quantities[name].stderr) > 0:
            area = (result.trials - result.failed) * (edges[1] - edges[0]) / np.sqrt(2 * np.pi)
            normal = area / stderr * np.exp(-(((places - result.truth[name]) / stderr) ** 2) / 2)
            axes.plot(places, normal, "C1", label="the fit's standard error")
        axes.set(yticks=[], xlim=(edges[0], edges[-1]))
        axes.locator_params(axis="x", nbins=4)
        axes.ticklabel_format(axis="x", useOffset=False)
        axes.set_xlabel(f"{name} (coverage {100 * coverage[name]:.1f} %)", **LITERAL)
    part = f", {len(names)} of {len(result.truth)} quantities" * (len(names) < len(result.truth))
    figure.suptitle(f"Sampling distributions, {result.trials:,} trials{part}")
    legend = figure.axes[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=4, frameon=False)
    return figure


def error_against_samples(result: StudyResult) -> Figure:
    """Mean absolute error for each series, with the paper's bound where there is one."""
    summary = result.to_dict()
    figure = Figure((8, 5.5), layout="constrained")
    axes = figure.subplots()
    for number, slope in enumerate(summary["slopes"][:MAX_SERIES]):
        cells = sorted((summary["cells"][i] for i in slope["cells"]), key=lambda c: c["samples"])
        shared = cell_labels(cells)[0]
        keys = ["method", *(key for key in cell_labels(summary["cells"])[1] if key in shared)]
        label = ", ".join(_named(key, shared[key]) for key in dict.fromkeys(keys))
        _series(axes, cells, slope, label, f"C{number}")
    count = len(summary["slopes"])
    part = f", the first {MAX_SERIES} of {count} series" if count > MAX_SERIES else ""
    axes.set(xscale="log", yscale="log", xlabel="Samples", ylabel="Mean length of the error")
    axes.set_title(f"Error against samples, {result.trials:,} trials{part}")
    for text in figure.legend(loc="outside lower center", frameon=False).get_texts():
        text.set(**LITERAL)
    return figure


def error_and_coverage(result: StudyResult) -> Figure:
    """RMSE and coverage against what took the most values, with a line for each of the rest."""
    header, found = result.header, result.statistics
    rows = factors(header)
    varied = max(rows[0], key=lambda key: len({str(row[key]) for row in rows}))
    series: dict[str, list[int]] = {}
    for number, row in enumerate(rows):
        others = (
            _named(k, short_label(v)) for k, v in row.items() if k != varied and v is not None
        )
        series.setdefault(", ".join(others), []).append(number)
    values = [row[varied] for row in rows]
    numeric = varied not in ("system", "schedule") and all(map(is_number, values))
    ticks = list(dict.fromkeys(map(short_label, values)))
    x = np.array(
        values if numeric else [ticks.index(short_label(value)) for value in values], float
    )

    columns = np.flatnonzero(np.isfinite(found["rmse"]).any(axis=0))[:MAX_COLUMNS].tolist() or [0]
    shown = ["rmse", *["coverage"] * bool(np.isfinite(found["coverage"]).any())]
    size = max(7, 3.3 * len(columns)), 1 + 2.6 * len(shown) + 0.2 * min(len(series), MAX_SERIES)
    figure = Figure(size, layout="constrained")
    grid = figure.subplots(len(shown), len(columns), sharex=True, squeeze=False)
    for (row, place), axes in np.ndenumerate(grid):
        key, column, factor = shown[row], columns[place], 100 if row else 1
        for number, (label, cells) in enumerate(list(series.items())[:MAX_SERIES]):
            cells = sorted(cells, key=lambda cell: x[cell])
            value, error = (factor * found[name][cells, column] for name in (key, f"{key}_error"))
            style = {"color": f"C{number}", "linestyle": "-" if numeric else "none"}
            axes.errorbar(x[cells], value, error, marker="o", ms=4, label=label or None, **style)
            if not row:
                floor = found["cramer_rao"][cells, column]
                axes.plot(x[cells], floor, marker="_", ms=14, **style | {"linestyle": "none"})
        if row:
            axes.axhline(95, color="black", linestyle="--", linewidth=1)
            axes.set_ylim(min(90, axes.get_ylim()[0]), 100.5)
        else:
            axes.set_title(list(header.truth)[column], **LITERAL)
            axes.set_yscale(
                _scale(np.append(found["rmse"][:, column], found["cramer_rao"][:, column]))
            )
            axes.set_ylim(bottom=0 if axes.get_yscale() == "linear" else None)
        if numeric:
            axes.set_xscale(_scale(x))
            axes.tick_params(axis="x", which="minor", labelbottom=False)
            if axes.get_xscale() == "log" and len(ticks) <= _NAMED_TICKS:
                axes.set_xticks(np.unique(x), [f"{value:.3g}" for value in np.unique(x)])
        else:
            texts = [textwrap.fill(tick, 12) for tick in ticks]
            axes.set_xticks(range(len(ticks)), texts, **LITERAL)
            axes.set_xlim(-0.5, len(ticks) - 0.5)
    for axes, title in zip(grid[:, 0], ("RMSE", "Coverage of 95 % intervals, %"), strict=False):
        axes.set_ylabel(title)
    for axes in grid[-1]:
        axes.set_xlabel(varied[0].upper() + varied[1:], **LITERAL)
    part = f", the first {MAX_SERIES} of {len(series)} series" * (len(series) > MAX_SERIES)
    bound = " (dashes: the Cramér–Rao bound)" * bool(np.isfinite(found["cramer_rao"]).any())
    figure.suptitle(f"Error against {varied}, {result.trials:,} trials{part}{bound}", **LITERAL)
    if len(series) > 1:
        entries = grid[0, 0].get_legend_handles_labels()
        for text in figure.legend(*entries, loc="outside lower center", frameon=False).get_texts():
            text.set(**LITERAL)
    return figure


def _scale(values: np.ndarray) -> str:
    values = values[np.isfinite(values)]
    return "log" if len(values) and 0 < 10 * values.min() < values.max() else "linear"


def _shows_errors(result: StudyResult) -> np.ndarray:
    """For each quantity, whether its truth differs between cells or trials."""
    truth = result.header.true_values
    return ~np.isnan(truth).all(axis=0) & (
        result.header.draws_truth | (truth != truth[:1]).any(axis=0)
    )


def _series(axes: Axes, cells: list[dict], slope: dict[str, Any], label: str, colour: str) -> None:
    samples, mae, error, bound = (
        np.array([cell[key] for cell in cells], float)
        for key in ("samples", "mae", "mae_error", "bound")
    )
    fitted = f"{label}: slope {slope['slope']:.3f}"
    axes.errorbar(samples, mae, error, marker="o", color=colour, label=fitted)
    if np.isfinite(bound).any():
        axes.plot(samples, bound, "--", color=colour, label="its proved bound")
    if (proved := slope["proved_slope"]) is not None:
        caveat = "" if slope["hypotheses_hold"] else " (its hypotheses fail here)"
        line = mae[0] * (samples / samples[0]) ** proved
        axes.plot(samples, line, ":", color=colour, label=f"the proved slope, {proved:.3f}{caveat}")


def _histograms(result: StudyResult, shown: np.ndarray) -> list[list[Histogram]]:
    """For each cell shown and each parameter. The early trials set the bins."""
    relative = _shows_errors(result)[None, :, None]

    def drawn(chunk: Any) -> np.ndarray:
        estimates = chunk["estimate"].values[shown]
        if relative.any():
            truth = chunk["truth"].broadcast_like(chunk["estimate"]).values[shown]
            estimates = np.where(relative, estimates - truth, estimates)
        return np.where(chunk["status"].values[shown, None] == 0, estimates, np.nan)

    chunks = map(drawn, result.chunks())
    early = [next(chunks)]
    while sum(part.shape[-1] for part in early) < _RANGE_TRIALS and (
        (part := next(chunks, None)) is not None
    ):
        early.append(part)
    bins = _bins(result.trials)
    first = np.concatenate(early, axis=-1)[..., :_RANGE_TRIALS]
    ranges = [[_range(values) for values in cell] for cell in first]
    counts = np.zeros((*first.shape[:2], bins))
    for part in itertools.chain(early, chunks):
        for cell, column in np.ndindex(*first.shape[:2]):
            values = part[cell, column].astype(float)
            counts[cell, column] += np.histogram(values, bins, ranges[cell][column])[0]
    return [
        [(counts[i, j], np.linspace(low, high, bins + 1)) for j, (low, high) in enumerate(cell)]
        for i, cell in enumerate(ranges)
    ]


def _bins(trials: int) -> int:
    return int(np.clip(trials**0.5, 8, 80))


def _range(values: np.ndarray) -> tuple[float, float]:
    """Wide enough for a normal law, but not stretched by a heavy tail."""
    values = values[np.isfinite(values)].astype(float)
    low, high = np.quantile(values, [0.05, 0.95]) if len(values) else (0, 1)
    margin = max(0.65 * (high - low), 1e-9 * abs(high), 1e-200)
    return low - margin, high + margin


def _labels(cells: list[dict]) -> list[str]:
    columns = cell_labels(cells)[1]
    return [
        "\n".join(_named(k, column[i])[:48] for k, column in columns.items() if column[i] != "-")
        for i in range(len(cells))
    ]


def _named(key: str, value: str) -> str:
    return value if key in ("method", "noise") else f"{key} {value}"


def _accuracy(cell: dict[str, Any], name: str) -> str:
    rmse, ratio = cell["rmse"][name], cell["cramer_rao_ratio"][name]
    lines = [] if rmse is None else [f"RMSE {rmse:.3g}"]
    lines += [] if ratio is None else [f"{ratio:.3g} × Cramér–Rao"]
    return "\n".join(lines + ([f"{cell['failed']:,} failed"] if cell["failed"] else []))
