"""How one table holds several records: in cells, one below another, by a column or side by side."""

import contextlib
import re
import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxident.errors import InputError
from jaxident.model.replicates import run_columns
from jaxident.readers.columns.selection import shape
from jaxident.readers.options import option
from jaxident.readers.source import Column, Lines, Source, Values
from jaxident.readers.units import split_run
from jaxident.text import counted

_TAIL = 16  # rows that show the usual step above a row of totals
_MOST_TOTALS = 3
_DAY_NAME = re.compile(r"day|date|doy|datum|tag|jour|d[ií]a|^d$", re.IGNORECASE)


class Run(NamedTuple):
    """One record's columns, its lines in the file, and which `rows` of the table it has."""

    values: dict[str, Values]
    lines: Lines
    rows: slice | NDArray[np.intp]
    label: str | None = None


def split_runs(source: Source, columns: Mapping[str, Column], by: Column | None) -> list[Run]:
    """The records in the chosen `columns`, of which `t` is the time if there is one."""
    runs = list(_cells(columns) if source.lines is None else _blocks(source, columns, source.lines))
    if by:
        runs = _groups(source, runs, by, columns)
    if (time := columns.get("t")) is None or time.parts:
        return runs
    if len(runs) > 1 and (time.content == "stamps" or len(time.midnights())):
        first = _first(time.values)
        for run in runs:  # each counts from its own first stamp, as it would in a file of its own
            run.values["t"] = run.values["t"] - (_first(run.values["t"]) - first)
    for run in runs if len(time.midnights()) else ():
        _settle_midnights(source, run, time)
    return runs


def side_by_side(source: Source) -> list[tuple[str, Source]]:
    """A table for each run, where names carry a run's number or the same names come again."""
    runs = [split_run(column.name)[1] for column in source.columns]
    warnings = []
    if len(set(runs) - {""}) < 2:
        names = [column.name for column in source.columns]
        counts = [names[: at + 1].count(name) for at, name in enumerate(names)]
        repeated = {name for name in names if name and names.count(name) > 1}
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
        table = replace(source, columns=columns, notes=[], warnings=[], skipped={})
        tables.append((run, table))
    for _, first in tables[:1]:
        first.notes, first.skipped = source.notes, source.skipped
        first.warnings = source.warnings + warnings
    return tables


def other_columns(source: Source, run: Run) -> dict[str, NDArray[np.intp]]:
    """What may tell runs apart within this one, by the name that `--by` would take."""
    others = {}
    for column in source.columns:
        with contextlib.suppress(InputError):
            if not column.parts and len(codes := column.categories[0][run.rows]) == len(run.lines):
                others[shlex.quote(column.name or str(column.number))] = codes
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
    names = run_columns(restarted, other_columns(source, run)) if time.number else []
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
    shapes = {name: shape(column) for name, column in columns.items()}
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
        yield Run(values, np.arange(1, length + 1), slice(length))


def _blocks(source: Source, columns: Mapping[str, Column], lines: Lines) -> Iterator[Run]:
    """A new record begins where the time starts again after a header or other text."""
    values = {name: column.values for name, column in columns.items()}
    cuts = {at for at in source.headings + source.pauses * ("t" in values) if 0 < at < len(lines)}
    if "t" in values:
        midnights = columns["t"].midnights()
        cuts = {at for at in cuts if values["t"][at] < values["t"][at - 1] or at in midnights}
    end = len(lines) - _totals(values.get("t"), lines)
    source.skipped["footer"] = source.skipped.get("footer", 0) + len(lines) - end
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
    return Run({name: each[rows] for name, each in values.items()}, lines[rows], rows)


def _groups(
    source: Source, runs: Sequence[Run], by: Column, columns: Mapping[str, Column]
) -> list[Run]:
    """A record for each value of a column, in order of first appearance."""
    codes, labels = by.categories
    lines = np.concatenate([run.lines for run in runs])
    if by.parts or (source.lines is None and (len(runs) > 1 or len(codes) != len(lines))):
        raise InputError(f"{option('by')} needs one value for each row, which {by} has not.")
    codes = codes[: len(lines)]
    if "" in labels and (blank := codes == labels.index("")).any():
        if blank[0] or np.count_nonzero(~blank) >= len(labels):
            raise InputError(
                f"{source.row_noun.title()} {lines[blank][0]} has no value in {by}, so its record "
                f"is not known. Fill it in, or choose another column with {option('by')}."
            )
        codes = codes[np.maximum.accumulate(np.where(blank, 0, np.arange(len(codes))))]
        source.notes.append(f"each value in {by} stands for the empty cells below it")
    values = {name: column.values for name, column in columns.items()}
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return [
        _rows(values, lines, rows)._replace(label=label)
        for label, rows in zip(labels, groups, strict=False)
        if len(rows)
    ]
