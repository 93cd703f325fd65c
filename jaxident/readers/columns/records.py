"""Chosen columns to records: cut to the time range, checked, and accounted for."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from jaxident.errors import InputError
from jaxident.model.replicates import restart_warning, rounding_warning
from jaxident.readers.columns.missing import mark_missing
from jaxident.readers.columns.runs import Run, other_columns, split_runs
from jaxident.readers.columns.timing import Clock
from jaxident.readers.options import option
from jaxident.readers.source import Column, Lines, Source, Values
from jaxident.readers.table import Table
from jaxident.readers.text.body import EMPTY
from jaxident.readers.units import SECONDS
from jaxident.text import counted


@dataclass
class ColumnRequest:
    """What to take from a table."""

    file: str
    signals: Mapping[str, Column]
    clock: Clock | None
    start: float | None
    stop: float | None
    unit: str | None
    missing: Sequence[float]
    by: Column | None


def to_tables(source: Source, request: ColumnRequest) -> list[Table]:
    columns = dict(request.signals)
    if request.clock and request.clock.column:
        columns = {"t": request.clock.column} | columns
    runs = split_runs(source, columns, request.by)
    tables = []
    for number, run in enumerate(runs, 1):
        which = f", record {number} of {len(runs)}" if len(runs) > 1 else ""
        if request.by:
            which = f", {request.by.name or request.by} {run.label}"
        try:
            table = _table(source, request, run)
        except InputError as error:
            raise InputError(f"In {which[2:]}: {error}" if which else str(error)) from None
        table.file += which
        tables.append(table)
    if not any(table.rows for table in tables):
        raise _nothing_in_range([_times(request, run.values, run.lines) for run in runs])
    empty = [table for table in tables if not table.rows]
    first, *others = (table for table in tables if table.rows)
    skipped = sum((Counter(table.skipped) for table in (first, *empty)), Counter(source.skipped))
    first.skipped = dict(skipped)
    used = (*columns.values(), request.by)
    first.unused = [c.name or str(c) for c in source.filled if c not in used]
    first.notes[:0] = source.notes + [f"no row is left of {table.file}" for table in empty[:8]]
    first.warnings[:0] = source.failures + source.warnings + _time_warnings(source, request.clock)
    return [first, *others]


def _times(request: ColumnRequest, values: Mapping[str, Values], lines: Lines) -> Values:
    clock = request.clock or Clock()
    with np.errstate(over="ignore"):
        if clock.step:
            times = clock.step.start + clock.step.size * np.arange(len(lines), dtype=float)
        else:
            times = values["t"]
        if not request.unit or request.unit == clock.unit:
            return times
        if not clock.unit:
            raise InputError(
                f"The file does not state the unit of its time, so {option('time-unit')} has "
                "nothing to convert from. Scale the time yourself, as in --time 'time/1000'."
            )
        return times * (SECONDS[clock.unit] / SECONDS[request.unit])


def _table(source: Source, request: ColumnRequest, run: Run) -> Table:
    values, lines = run.values, run.lines
    origins = {name: str(column) for name, column in request.signals.items()}
    units = {name: column.unit for name, column in request.signals.items()}
    table = Table(request.file, source.form, origins, units, None, {}, label=run.label)
    table.labels = {name: column.name for name, column in request.signals.items()}
    noun = source.row_noun
    table.update({"t": _times(request, values, lines)} if request.clock else {})
    table.update({name: values[name] for name in origins})
    rising = True
    if request.clock:
        table.origins = {"t": str(request.clock)} | origins
        table.units = {"t": request.unit or request.clock.unit} | units
        table.labels |= {"t": request.clock.column.name} if request.clock.column else {}
        lines = _keep_range(table, request, lines)
        rising = _check_times(table, lines, noun)
    table.units = {name: unit for name, unit in table.units.items() if unit}
    for name in request.signals:
        mark_missing(table, name, request.missing, noun, lines)
    if not rising:
        kept = np.isin(run.lines, lines)
        others = {name: codes[kept] for name, codes in other_columns(source, run).items()}
        signals = {name: table[name] for name in request.signals}
        table.warnings += restart_warning(table["t"], others, "--by {} (by= in Python)")
        table.warnings += rounding_warning(table["t"], signals, f"the step with {option('dt')}")
    table.order_checked = True
    return table


def _keep_range(table: Table, request: ColumnRequest, lines: Lines) -> Lines:
    times = table["t"]
    kept = timed = ~np.isnan(times)
    # A bound that is typed as 0.3 is meant to include a time computed as 0.30000000000000004.
    if request.start is not None:
        kept = kept & (times >= request.start - 4 * np.spacing(abs(request.start)))
    if request.stop is not None:
        kept = kept & (times <= request.stop + 4 * np.spacing(abs(request.stop)))
    untimed = len(times) - int(np.count_nonzero(timed))
    outside = len(times) - untimed - int(np.count_nonzero(kept))
    counts = {"without a time": untimed, "outside the time range": outside}
    table.skipped = {why: count for why, count in counts.items() if count}
    if not table.skipped:
        return lines
    table.update({name: values[kept] for name, values in table.items()})
    return lines[kept]


def _check_times(table: Table, lines: Lines, noun: str) -> bool:
    """Note the step, and return whether every time is later than the one before."""
    times = table["t"]
    if not np.isfinite(times).all():
        raise InputError(f"The time is infinite at {noun} {lines[np.isinf(times)][0]}. Correct it.")
    if not (rising := bool((times[1:] > times[:-1]).all())):
        if (falls := times[1:] < times[:-1]).any():
            table.notes.append(f"times out of order, first at {noun} {lines[1:][falls][0]}")
        times = np.unique(times)
        if len(times) == 1 and table.label is None:
            raise InputError(
                f"Every row has the time {times[0]:.12g}. Choose another column with "
                f"{option('time')}, or give the step with {option('dt')}."
            )
        if repeats := table.rows - len(times):
            table.notes.append(f"{counted(repeats, 'row')} at the time of another (replicates)")
    if len(times) < 2:
        return rising
    with np.errstate(over="ignore", invalid="ignore"):
        # Steps are taken in stretches that stay in the processor's cache.
        stretches = (np.diff(times[at : at + 2**16 + 1]) for at in range(0, len(times) - 1, 2**16))
        summary = np.array([(s.min(), s.max(), np.median(s[:1001])) for s in stretches])
        shortest, longest = summary[:, 0].min(), summary[:, 1].max()
        if longest - shortest > 0.01 * shortest:
            table.step = float(np.median(summary[:, 2]))
            table.notes.append(f"uneven steps, from {shortest:.3g} to {longest:.3g}")
        else:
            table.step = float((times[-1] - times[0]) / (len(times) - 1))
    if (unit := table.units["t"]) not in ("", "s"):
        table.notes.append(f"time is in {unit}, so rates are per {unit}")
    return rising


def _time_warnings(source: Source, clock: Clock | None) -> list[str]:
    if clock is None or clock.step is None or source.lines is None:
        return clock.warnings if clock else []
    # Empty lines between all the rows are only the file's spacing.
    holes = int((np.diff(source.lines) > 1).sum())
    if not source.skipped.get(EMPTY) or not 0 < holes < 0.9 * (len(source.lines) - 1):
        return clock.warnings
    return [
        *clock.warnings,
        f"{counted(source.skipped[EMPTY], 'empty row')} among the data took no time. If they "
        "stand for lost samples, write NaN in them, so that later samples keep their times.",
    ]


def _nothing_in_range(times: Sequence[Values]) -> InputError:
    every = np.concatenate(times)
    if np.isnan(every).all():
        return InputError(f"No row has a time. Choose another column with {option('time')}.")
    return InputError(
        f"No row lies in the time range, since t runs from {np.nanmin(every):.12g} to "
        f"{np.nanmax(every):.12g}. Correct {option('from')} and {option('to')}."
    )
