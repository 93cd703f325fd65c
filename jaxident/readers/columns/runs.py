"""How one table holds several records: in cells, one below another, by a column or side by side."""

import contextlib
import re
import shlex
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from jaxident.errors import InputError
from jaxident.model.replicates import run_columns
from jaxident.readers.columns.timing import counts_from_first
from jaxident.readers.options import option
from jaxident.readers.source import Column, Lines, Run, Source, Values
from jaxident.readers.text.rows import SUMMARY
from jaxident.readers.units import fold, split_run
from jaxident.text import counted

_TAIL = 16  # rows that show the usual step above a row of totals
_MOST_TOTALS = 3
_DAY_NAME = re.compile(r"day|date|doy|datum|tag|jour|d[ií]a|^d$", re.IGNORECASE)


def split_runs(source: Source, columns: Mapping[str, Column], by: Column | None) -> list[Run]:
    """The records in the chosen `columns`, of which `t` is the time if there is one."""
    runs = list(_cells(columns) if source.lines is None else _blocks(source, columns, source.lines))
    if by:
        runs = _groups(source, runs, by, columns)
    labels = by or source.columns[0]
    if not by and not _ends_in_a_total(source, labels):
        return runs
    return [run for run in _without_totals(source, runs, labels) if len(run.lines)]


def restart_clocks(source: Source, runs: Sequence[Run], time: Column) -> None:
    """Each record counts from its own first stamp, as it would in a file of its own."""
    if time.parts:
        return
    if counts_from_first(time) or len(time.midnights()):
        first = _first(time.values)
        for run in runs:
            run.values["t"] = run.values["t"] - (_first(run.values["t"]) - first)
    for run in runs if len(time.midnights()) else ():
        _settle_midnights(source, run, time)


def side_by_side(source: Source) -> list[tuple[str, Source]]:
    """A table for each run, where names carry a run's number or the same names come again."""
    runs = [split_run(column.name)[1] for column in source.columns]
    warnings = []
    if len(set(runs) - {""}) < 2:
        names, seen, counts = [column.name for column in source.columns], Counter(), []
        for name in names:
            seen[name] += 1
            counts.append(seen[name])
        repeated = {name for name, count in seen.items() if name and count > 1}
        if len(repeated) < 2 or source.lines is None:
            return []
        runs = [f"run {n}" * (name in repeated) for name, n in zip(names, counts, strict=True)]
        warnings = ["The same names stand side by side, and are taken for runs of one system."]
    tables = []
    for run in dict.fromkeys(r for r, c in zip(runs, source.columns, strict=True) if r):
        own = [c for r, c in zip(runs, source.columns, strict=True) if r == run]
        if all(column.content == "nothing" for column in own):
            source.notes.append(f"{run} is empty")
            continue
        columns = [c for r, c in zip(runs, source.columns, strict=True) if r in ("", run)]
        tables.append((run, source.with_columns(columns, first=not tables)))
    source.warnings += warnings
    return tables


def other_columns(source: Source, run: Run, time: Column) -> dict[str, NDArray[np.intp]]:
    """What may tell runs apart within this one, by the name that `--by` would take."""
    others = {}
    for column in (c for c in source.columns if c.shape == time.shape and not c.parts):
        with contextlib.suppress(InputError):
            others[shlex.quote(column.name or str(column.number))] = column.categories[0][run.rows]
    return others


def _first(times: Values) -> float:
    return float(np.fmin.reduce(times, initial=np.nan))


def _settle_midnights(source: Source, run: Run, time: Column) -> None:
    """A clock without a date that starts again has passed midnight, or begins another run."""
    rows = np.arange(len(time.values))[run.rows]
    times, passed = run.values["t"], np.searchsorted(time.midnights(), rows, side="right")
    if not len(cuts := 1 + np.flatnonzero(np.diff(passed))):
        return
    restarted = np.concatenate([part - _first(part) for part in np.split(times, cuts)])
    names = run_columns(restarted, other_columns(source, run, time)) if time.number else []
    if names and not any(map(_DAY_NAME.search, names)):
        run.values["t"] = restarted
    else:
        source.warnings.append(
            f"The clock starts again {counted(len(cuts), 'time')}, first on line "
            f"{run.lines[cuts[0]]}, and is taken to pass midnight (or the hour, if it shows "
            f"none). If another run begins there, name the column of runs with {option('by')}."
        )


def _cells(columns: Mapping[str, Column]) -> Iterator[Run]:
    """A record for each cell. A column that is not in cells serves them all."""
    shapes = {name: column.shape for name, column in columns.items()}
    lengths = max(shapes.values(), key=len)
    if any(each != lengths and {each} != {(n,) for n in lengths} for each in shapes.values()):
        sizes = (f"{columns[n]} has {', '.join(map(str, each[:8]))}" for n, each in shapes.items())
        raise InputError(
            f"The columns differ in their numbers of samples: {'; '.join(sizes)}. Choose ones "
            f"that belong together with {option('column')} and {option('time')}."
        )
    for index, length in enumerate(lengths):
        parts = {name: c.parts[index] if c.parts else c for name, c in columns.items()}
        values = {name: part.values for name, part in parts.items()}
        yield Run(values, np.arange(1, length + 1), slice(0, length), {})


def _blocks(source: Source, columns: Mapping[str, Column], lines: Lines) -> Iterator[Run]:
    """A new record begins where the time starts again after a header or other text."""
    values = {name: column.values for name, column in columns.items()}
    cuts = {at for at in source.headings + source.pauses * ("t" in values) if 0 < at < len(lines)}
    if "t" in values:
        midnights = columns["t"].midnights()
        cuts = {at for at in cuts if values["t"][at] < values["t"][at - 1] or at in midnights}
    end = len(lines) - _totals(values.get("t"), lines)
    if end < len(lines):
        source.skipped["footer"] = source.skipped.get("footer", 0) + len(lines) - end
        source.warnings.append(
            f"Took {counted(len(lines) - end, 'row')} of numbers from line {lines[end]} for "
            "totals, since they stand apart. If they are data, remove the empty line above them."
        )
    for first, last in pairwise([0, *sorted(at for at in cuts if at < end), end]):
        yield _rows(values, lines, slice(first, last))


def _totals(times: Values | None, lines: Lines) -> int:
    """How many rows of bare numbers stand apart below the data and do not continue their time."""
    holes = np.flatnonzero(np.diff(lines[-_TAIL:]) > 1)
    if len(lines) < _TAIL or len(holes) != 1 or (count := _TAIL - 1 - int(holes[0])) > _MOST_TOTALS:
        return 0
    if times is None:
        return count
    with np.errstate(all="ignore"):
        *usual, jump = np.diff(times[-_TAIL:][: _TAIL - count + 1])
        return 0 if 0 < jump < 4 * np.max(usual) else count


def _rows(values: Mapping[str, Values], lines: Lines, rows: slice | NDArray[np.intp]) -> Run:
    return Run({name: each[rows] for name, each in values.items()}, lines[rows], rows, {})


def _groups(
    source: Source, runs: Sequence[Run], by: Column, columns: Mapping[str, Column]
) -> list[Run]:
    """A record for each value of a column, in order of first appearance."""
    codes, labels = by.categories
    lines = np.concatenate([run.lines for run in runs])
    whole = _rows({name: c.values for name, c in columns.items()}, lines, slice(0, len(lines)))
    codes = codes[: len(lines)]
    if "" in labels and (blank := codes == labels.index("")).any():
        if not blank[0] and np.count_nonzero(~blank) < len(labels):
            codes = codes[np.maximum.accumulate(np.where(blank, 0, np.arange(len(codes))))]
            source.notes.append(f"each value in {by} stands for the empty cells below it")
        elif (lost := blank & has_samples(whole)).any():
            raise InputError(
                f"{source.row_noun.title()} {lines[lost][0]} has no value in {by}, so its record "
                f"is not known. Fill it in, or choose another column with {option('by')}."
            )
        else:
            source.skipped["without a record or a value"] = int(blank.sum())
    _doubt_labels(source, by, labels, np.bincount(codes, minlength=len(labels)))
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return [
        _rows(whole.values, lines, rows)._replace(label=label)
        for label, rows in zip(labels, groups, strict=False)
        if label and len(rows)
    ]


def _doubt_labels(
    source: Source, by: Column, labels: Sequence[str], rows: NDArray[np.intp]
) -> None:
    """A rare label that differs from a common one only in case or marks may be a slip."""
    common: dict[str, int] = {}
    for code in np.argsort(-rows, kind="stable"):
        other = common.setdefault(fold(labels[code]).rstrip("."), code)
        if 0 < 2 * rows[code] < rows[other]:
            source.warnings.append(
                f"{labels[code][:60]!r} and {labels[other][:60]!r} in {by} are separate records. "
                "If they are one, spell them alike."
            )
            return


def has_samples(run: Run) -> NDArray[np.bool_]:
    signals = [values for name, values in run.values.items() if name != "t"]
    return np.asarray(~np.isnan(signals).all(axis=0)) if signals else np.zeros(len(run.lines), bool)


def _ends_in_a_total(source: Source, first: Column) -> bool:
    """Whether the first column labels every row, unlike one of events, and the last as a total."""
    if source.lines is None or first.content != "text" or not first.cells:
        return False
    return bool(SUMMARY.search(str(first.cells()[-1]))) and "" not in first.categories[1]


def _without_totals(source: Source, runs: list[Run], column: Column) -> list[Run]:
    """A label such as Total names a record only if it has samples at several times."""
    codes, labels = column.categories
    if len(codes) < 2 * len(labels):  # records of one row each
        return runs
    for code in (code for code, label in enumerate(labels) if SUMMARY.search(label)):
        own = [codes[run.rows] == code for run in runs]
        times = [r.values.get("t", r.lines)[rows] for r, rows in zip(runs, own, strict=True)]
        count, times = sum(map(len, times)), np.unique(np.concatenate(times))
        if np.count_nonzero(~np.isnan(times)) > 1:
            continue
        runs = [run.take(~rows) for run, rows in zip(runs, own, strict=True)]
        source.skipped["totals"] = source.skipped.get("totals", 0) + count
        if not np.isnan(times).all():
            source.warnings.append(
                f"Left out {counted(count, 'row')} labelled {labels[code][:60]!r}, as a summary of "
                "the others. If that is a record, give it another label."
            )
    return runs
