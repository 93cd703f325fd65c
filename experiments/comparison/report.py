"""The comparison's tables and figure, and their place in the manual. All times are CPU times."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from experiments.comparison import search_problems, terms
from experiments.comparison.cases import CASES, PROBLEMS, RATIOS, Case
from experiments.comparison.stored import Entries
from experiments.output import save

PAGE = Path(__file__).parents[2] / "docs" / "comparison.md"


class Style(NamedTuple):
    label: str
    colour: str
    marker: str


STYLES = {
    "default": Style("jaxident", "#0072B2", "o"),
    "refined": Style("jaxident, refined", "#56B4E9", "D"),
    "pysindy-smoothed": Style("PySINDy, smoothed", "#E69F00", "v"),
    "pysindy-weak": Style("PySINDy, weak form", "#D55E00", "^"),
    "scipy-data": Style("SciPy, PySINDy's start", "#009E73", "P"),
    "scipy-near": Style("SciPy, near start", "#009E73", "s"),
    "jax-sysid": Style("jax-sysid, near start", "#CC79A7", "X"),
}
SEARCHES = {"default": "jaxident", "scipy": "SciPy", "casadi": "CasADi"}
CHOICES = {"default": "jaxident", "pysindy-weak": "PySINDy, best of 90"}


def over_ideal(found: dict[str, Any], method: str) -> tuple[float, float]:
    """RMS error over the ideal estimator's on the same records, and that ratio's standard error.

    Records on which the method failed are left out of both.
    """
    pairs = zip(found[method]["errors"], found["bound"]["errors"], strict=False)
    own, ideal = np.square([pair for pair in pairs if pair[0] is not None]).T
    square = own.sum() / ideal.sum()
    return square**0.5, float(np.linalg.norm(own - square * ideal) / ideal.sum() / 2 / square**0.5)


def coefficients_table(results: Entries) -> str:
    rows = []
    for method, style in STYLES.items():
        entries = [results[case.key][method] for case in CASES]
        errors = [error for entry in entries for error in entry["errors"]]
        ratios = [over_ideal(results[case.key], method)[0] for case in CASES]
        rows.append(
            [
                style.label,
                f"{min(ratios):.2f}–{max(ratios):.2f}",
                f"{errors.count(None)}/{len(errors)}",
                _span(1e3 * entry["seconds"][1] for entry in entries),
                f"{max(entry['setup'][1] for entry in entries):.1f}",
            ]
        )
    return markdown_table(["Method", "Error over ideal", "Failed", "ms a fit", "Set-up, s"], rows)


def search_table(results: Entries) -> str:
    def cell(entry: dict[str, Any]) -> str:
        return f"{sum(entry['found'])}; {np.mean(entry['seconds']):.2f} (+{entry['setup']:.1f})"

    rows = [
        [name, *(cell(results[name][m]) for m in SEARCHES)] for name in search_problems.PROBLEMS
    ]
    return markdown_table(["Problem", *SEARCHES.values()], rows)


def terms_table(results: Entries) -> str:
    rows = []
    for method, label in CHOICES.items():
        groups = [[results[f"{p}, {n}"][method] for p in terms.PROBLEMS] for n in terms.NOISES]
        found = [[each for entry in group for each in entry["found"]] for group in groups]
        seconds = [np.mean(entry["seconds"]) for group in groups for entry in group]
        rows.append([label, *(f"{sum(each)}/{len(each)}" for each in found), _span(seconds)])
    return markdown_table(
        ["Method", *(f"Exact at {100 * n:g} %" for n in terms.NOISES), "Seconds"], rows
    )


def draw(results: Entries) -> Figure:
    figure = Figure((11, 7.6), layout="constrained")
    panels = figure.subplots(len(RATIOS), len(PROBLEMS), sharex=True, sharey=True)
    for panel, case in zip(panels.T.flat, CASES, strict=True):
        found = results[case.key]
        for method, style in STYLES.items():
            ratio, error = over_ideal(found, method)
            look = _look(style, hollow=None in found[method]["errors"])
            panel.errorbar(1e3 * found[method]["seconds"][1], ratio, 2 * error, **look)
        panel.axhline(1, color="0.3", linestyle="--", linewidth=1)
        panel.set(xscale="log", yscale="log")
        panel.set_yticks([1, 1.5, 2, 3, 5])
        panel.set_title(_title(case), fontsize="medium")
        for axis in (panel.xaxis, panel.yaxis):
            axis.set(major_formatter="{x:g}", minor_formatter="")
        panel.grid(alpha=0.25)
    figure.supxlabel("CPU time of a fit after set-up, ms", fontsize="medium")
    figure.supylabel("RMS error over the ideal's, ± two standard errors", fontsize="medium")
    keys = [Line2D([], [], label=style.label, **_look(style)) for style in STYLES.values()]
    keys += [
        Line2D([], [], label="hollow: some fits failed", **_look(Style("", "0.3", "o"), True)),
        Line2D([], [], label="Cramér–Rao bound", color="0.3", linestyle="--", linewidth=1),
    ]
    figure.legend(handles=keys, loc="outside upper center", ncols=5, frameon=False)
    return figure


def write(results: Entries, out: Path, *, publish: bool) -> None:
    """Print the tables and save the figure. `publish` puts both in the manual."""
    blocks = {
        "coefficients": coefficients_table(results),
        "search": search_table(results),
        "terms": terms_table(results),
    }
    print("\n\n".join(f"{name}:\n\n{text}" for name, text in blocks.items()))
    save(draw(results), PAGE.parent / "figures" if publish else out, "comparison")
    if publish:
        paste(blocks)


def paste(blocks: dict[str, str]) -> None:
    """Put each block between the manual's marks of its name."""
    page = re.sub(
        rf"(<!-- generated: ({'|'.join(blocks)}) -->\n).*?(<!-- end -->)",
        lambda match: f"{match[1]}\n{blocks[match[2]]}\n\n{match[3]}",
        PAGE.read_text(encoding="utf-8"),
        flags=re.DOTALL,
    )
    PAGE.write_text(page, encoding="utf-8")


def _look(style: Style, hollow: bool = False) -> dict[str, Any]:
    face = "none" if hollow else style.colour
    return {"color": style.colour, "marker": style.marker, "mfc": face, "ms": 7, "ls": "none"}


def _title(case: Case) -> str:
    return f"{case.name}, {100 * (case.ratio or 0):g} % noise"


def _figure(value: float) -> str:
    """Two significant digits, with no exponent."""
    rounded = float(f"{value:.2g}")
    return f"{rounded:.{max(0, 1 - int(np.floor(np.log10(rounded))))}f}"


def _span(values: Iterable[float]) -> str:
    least, *_, most = sorted(values)
    return f"{_figure(least)}–{_figure(most)}"


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])
