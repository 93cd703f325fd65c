"""A study's summary as plain-text tables."""

import math
import textwrap
from collections import Counter
from collections.abc import Callable
from typing import Any

from jaxident.text import counted, listing, rounded

Cell = dict[str, Any]
Columns = dict[str, list[str]]

_WIDTH = 100
_LABELS = ("method", "noise", "samples", "window", "ridge")
_NAMED_CELLS = 3
_SAMPLING = {
    "moments": "block moments drawn directly, exact in distribution",
    "full": "every sample drawn",
}


def study_text(study: dict[str, Any], details: bool) -> str:
    """`study` is `StudyResult.to_dict()`. One table, or with `details` one for each statistic."""
    cells = study["cells"]
    shared, labels = cell_labels(cells)
    sampling = dict.fromkeys(_SAMPLING[cell["sampling"]] for cell in cells)
    lines = [
        f"{counted(study['trials'], 'trial')}, seed {study['seed']}, {study['precision']}; "
        + " or ".join(sampling),
        *_truth(study),
        *_schedules(study.get("times", [])),
        *_wrapped("; ".join(f"{name} {value}" for name, value in shared.items())),
        "Each ± is one Monte-Carlo standard error.",
    ]

    def each(key: str, factor: float = 1) -> Columns:
        return {
            name: [_measured(c[key][name], c[f"{key}_error"][name], factor) for c in cells]
            for name in study["truth"]
        }

    def whole(key: str, factor: float = 1) -> list[str]:
        return [_measured(cell[key], cell[f"{key}_error"], factor) for cell in cells]

    def plain(key: str, show: Callable[[Any], str] = "{:.4g}".format) -> list[str]:
        return ["-" if cell.get(key) is None else show(cell[key]) for cell in cells]

    overall = {"mean |error|": whole("mae"), "failed": plain("failed", "{:,}".format)}
    if any(cell["bound"] is not None for cell in cells):
        overall["proved bound"] = plain("bound")
    if study["precision"] == "float32":
        overall["float32 loss"] = plain("float32_loss", "{:.1e}".format)
    closing = _terms(study, labels) + _slopes(study, labels) + _hypotheses(cells)
    if not details:
        columns = {
            "RMSE": each("rmse"),
            "bias": each("bias"),
            "RMSE / Cramér–Rao": each("cramer_rao_ratio"),
            "coverage, %": each("coverage", 100),
        }
        if "proved bound" not in overall:
            del overall["mean |error|"]
        lines += ["", *_by_parameter(cells, labels, columns, overall)]
        return "\n".join(lines + closing)
    several = len(study["truth"]) > 1
    tables = {
        "RMSE": each("rmse") | ({"(all)": whole("total_rmse")} if several else {}),
        "Relative RMSE, %": each("relative_rmse", 100)
        | ({"(all)": whole("total_relative_rmse", 100)} if several else {}),
        "Bias": each("bias"),
        "Median error": each("median_bias"),
        "Standard deviation": each("deviation"),
        "Reported standard error over the standard deviation": each("stderr_ratio"),
        "RMSE over the Cramér–Rao bound": each("cramer_rao_ratio"),
        "Coverage of 95 % intervals, %": each("coverage", 100),
        "All parameters together": overall,
    }
    for title, columns in tables.items():
        if any(entry != "-" for column in columns.values() for entry in column):
            lines += ["", title, *_table(labels, columns)]
    return "\n".join(lines + closing)


def cluster_warnings(cells: list[Cell], clusters: list[dict[str, list[dict]]]) -> list[str]:
    """A sentence for each of the first cells with clusters, on the parameter that is split most."""
    numbers = [number for number, found in enumerate(clusters) if found]
    labels, warnings = cell_labels(cells)[1] if numbers else {}, []
    for number in numbers[:_NAMED_CELLS]:
        largest = {name: max(c["share"] for c in found) for name, found in clusters[number].items()}
        found = clusters[number][name := min(largest, key=largest.__getitem__)]
        where = ", ".join(f"{key} {c[number]}" for key, c in labels.items() if c[number] != "-")
        shares = [
            f"{100 * each['share']:.3g} % from {each['low']:.3g} to {each['high']:.3g}"
            for each in sorted(found, key=lambda each: -each["share"])
        ]
        warnings.append(
            f"With {where}, the trials fall into {len(found)} separate clusters, so the RMSE and "
            f"the bias mislead. By the error of {name}, they are {listing(shares)}. If these are "
            "different optima, bounds can choose one."
        )
    if more := numbers[_NAMED_CELLS:]:
        warnings.append(f"The trials of {counted(len(more), 'more cell')} fall into clusters too.")
    return warnings


def _truth(study: dict[str, Any]) -> list[str]:
    """The true values that all cells share. The others label the rows."""
    values = {k: set(v) if isinstance(v, list) else {v} for k, v in study["truth"].items()}
    shared = {k: min(v) for k, v in values.items() if len(v) == 1 and None not in v}
    text = ", ".join(f"{name} = {value:.6g}" for name, value in shared.items())
    lines = [f"Truth: {text}"] if shared else []
    if drawn := study.get("drawn"):
        lines.append(f"Each trial draws its own {listing(drawn)}, and errors are from the draws.")
    return lines


def _schedules(schedules: list[list[float]]) -> list[str]:
    lines = []
    for number, times in enumerate(schedules):
        shown = [f"{time:.4g}" for time in times]
        shown[12:-2] = ["..."] if len(shown) > 16 else shown[12:-2]
        lines.append(f"{f'Schedule {number}' if schedules[1:] else 'Times'}: {', '.join(shown)}")
    return lines


def cell_labels(cells: list[Cell]) -> tuple[dict[str, str], Columns]:
    """The labels that all cells share, and columns of those that tell them apart."""
    rows = [
        cell["settings"] | cell["design"] | {key: cell[key] for key in _LABELS} for cell in cells
    ]
    given = [*cells[0]["design"], *_LABELS]
    keys = dict.fromkeys([*given, *(key for row in rows for key in row)])
    columns = {key: [short_label(row.get(key)) for row in rows] for key in keys}
    shared = {key: column[0] for key, column in columns.items() if len(set(column)) == 1}
    varying = {key: column for key, column in columns.items() if key not in shared}
    # A setting that only tells one method from another adds nothing to the method's name.
    methods = len(set(columns["method"]))
    varying = {
        key: column
        for key, column in varying.items()
        if key in given or len(set(zip(columns["method"], column, strict=True))) > methods
    }
    if not varying:
        varying = {"method": [shared.pop("method")] * len(cells)}
    return {key: value for key, value in shared.items() if value != "-"}, varying


def short_label(value: Any) -> str:
    text = "-" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)
    return "".join(c if c.isprintable() else "?" for c in text)


def _measured(value: float | None, error: float | None, factor: float = 1) -> str:
    if value is None:
        return "-"
    value, error = value * factor, (error or 0) * factor
    if error <= 1e-9 * abs(value):
        return f"{value:.6g}"
    return f"{rounded(value, error)} ± {rounded(error, error)}"


def _by_parameter(
    cells: list[Cell], labels: Columns, statistics: dict[str, Columns], overall: Columns
) -> list[str]:
    """A row for each cell and parameter. What holds for the whole cell stands on its first."""
    names = [cell.get("estimated", list(statistics["RMSE"])) for cell in cells]

    def first_rows(columns: Columns) -> Columns:
        return {
            key: [
                t
                for text, own in zip(texts, names, strict=True)
                for t in (text, *[""] * len(own[1:]))
            ]
            for key, texts in columns.items()
        }

    values = {
        title: [columns[name][cell] for cell, own in enumerate(names) for name in own]
        for title, columns in statistics.items()
    }
    values = {title: column for title, column in values.items() if set(column) != {"-"}}
    left = first_rows(labels) | {"parameter": [name for own in names for name in own]}
    return [line.rstrip() for line in _table(left, values | first_rows(overall), math.inf)]


def _table(labels: Columns, values: Columns, width: float = _WIDTH) -> list[str]:
    """Right-aligned columns; those that would pass the `width` go in a further table."""

    def aligned(columns: Columns) -> list[list[str]]:
        listed = ([name, *column] for name, column in columns.items())
        return [[text.rjust(max(map(len, texts)) + 3) for text in texts] for texts in listed]

    left, groups = aligned(labels), []
    for column in aligned(values):
        if not groups or sum(len(each[0]) for each in [*groups[-1], column]) > width:
            groups.append(list(left))
        groups[-1].append(column)
    tables = (["".join(row)[1:] for row in zip(*group, strict=True)] for group in groups)
    return [line for table in tables for line in ["", *table]][1:]


def _terms(study: dict[str, Any], labels: Columns) -> list[str]:
    """For each cell that chooses: the exact equation, the true terms, and any others chosen."""
    rows = []
    for number, cell in enumerate(study["cells"]):
        if cell.get("exact") is None:
            continue
        rows.append((number, "(the exact equation)", "", cell["exact"], cell["exact_error"]))
        for name, true in sorted(study["terms"].items(), key=lambda pair: not pair[1]):
            if true or cell["chosen"][name]:
                shares = cell["chosen"][name], cell["chosen_error"][name]
                rows.append((None, short_label(name), "yes" if true else "no", *shares))
    left = {k: ["" if row[0] is None else c[row[0]] for row in rows] for k, c in labels.items()}
    right = {
        "term": [row[1] for row in rows],
        "in the system": [row[2] for row in rows],
        "chosen, %": [_measured(row[3], row[4], 100) for row in rows],
    }
    return ["", *_table(left, right, math.inf)] if rows else []


def _slopes(study: dict[str, Any], labels: Columns) -> list[str]:
    lines = []
    for slope in study["slopes"]:
        seen = {key: {column[i] for i in slope["cells"]} - {"-"} for key, column in labels.items()}
        steady = [f"{key} {min(values)}" for key, values in seen.items() if len(values) == 1]
        name = ", ".join(
            [short_label(slope["method"]), *(s for s in steady if not s.startswith("method "))]
        )
        lines.append(f"  {name}: {_measured(slope['slope'], slope['slope_error'])}")
        if (proved := slope["proved_slope"]) is not None:
            lines[-1] += f"; proved {proved:.3f}" + " (hypotheses fail)" * (
                not slope["hypotheses_hold"]
            )
    return ["", "Slope of log mean |error| against log samples", *lines] if lines else []


def _hypotheses(cells: list[Cell]) -> list[str]:
    counts = Counter(name for cell in cells for name in cell["failed_hypotheses"])
    lines = []
    for name, count in counts.items():
        reason = next(filter(None, (cell["failed_hypotheses"].get(name) for cell in cells)))
        text = f'The hypothesis "{name}" fails in {counted(count, "cell")}. In the first: {reason}'
        lines += ["", *_wrapped(text)]
    return lines


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(text[:1].upper() + text[1:], _WIDTH, break_on_hyphens=False)
