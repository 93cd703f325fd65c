"""Chosen columns to records: cut to the time range, checked, and accounted for."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from jaxident.errors import InputError
from jaxident.model.replicates import restart_warning, rounding_warning
from jaxident.readers.columns.censoring import censored
from jaxident.readers.columns.dosing import Dosing
from jaxident.readers.columns.missing import mark_missing
from jaxident.readers.columns.runs import has_samples, other_columns, restart_clocks, split_runs
from jaxident.readers.columns.timing import Clock
from jaxident.readers.options import option
from jaxident.readers.source import Column, Lines, Run, Source, Values
from jaxident.readers.table import Table
from jaxident.readers.text.body import EMPTY
from jaxident.readers.units import SECONDS
from jaxident.text import counted


@dataclass
class ColumnRequest:
    """What to take from a table.

    The signals were `chosen` by the user, or else are all there are. `where` holds the rows that
    meet each condition.
    """

    file: str
    signals: Mapping[str, Column]
    replicates: Mapping[str, Sequence[Column]]
    chosen: bool
    clock: Clock | None
    start: float | None
    stop: float | None
    unit: str | None
    missing: Sequence[float]
    by: Column | None
    where: Mapping[Column, NDArray[np.bool_]]


def to_tables(source: Source, request: ColumnRequest) -> list[Table]:
    clock, columns = request.clock or Clock(), dict(request.signals)
    for name, further in request.replicates.items():
        columns |= {f"{name} in {column}": column for column in further}
    dosing = Dosing(source, columns, request.by, request.chosen, request.missing)
    columns = ({"t": clock.column} if clock.column else {}) | columns
    runs = split_runs(source, columns, request.by)
    if step := clock.step:
        for run in runs:
            with np.errstate(over="ignore"):
                run.values["t"] = step.start + step.size * np.arange(len(run.lines), dtype=float)
    runs, only_doses = _keep_where(source, request, runs, dosing)
    if clock.column:
        restart_clocks(source, runs, clock.column)
    dosing.unmeasured(runs, only_doses)
    for run, unmeasured in zip(runs, only_doses, strict=True):
        _add_limits(source, run, columns, dosing, unmeasured)
    tables, final = [], []
    for number, run in enumerate(runs, 1):
        which = f", record {number} of {len(runs)}" if len(runs) > 1 else ""
        if request.by:
            which = f", {request.by.name or request.by} {run.label}"
        try:
            table, kept = _table(source, request, run, dosing)
        except InputError as error:
            raise InputError(f"In {which[2:]}: {error}" if which else str(error)) from None
        table.file += which
        tables.append(table)
        final.append(kept)
    if not any(table.rows for table in tables):
        raise _nothing_in_range([_in_unit(request, run).values["t"] for run in runs])
    dosing.check(final)
    empty = [table for table in tables if not table.rows]
    first, *others = (table for table in tables if table.rows)
    skipped = sum((Counter(table.skipped) for table in (first, *empty)), Counter(source.skipped))
    first.skipped = dict(skipped)
    used = {each for column in columns.values() for each in (column, *column.operands)}
    used |= {request.by, *request.where}
    first.unused = [c.name or str(c) for c in source.filled if c not in used]
    first.notes[:0] = source.notes + [f"no row is left of {table.file}" for table in empty[:8]]
    first.warnings[:0] = source.failures + source.warnings + _time_warnings(source, request.clock)
    first.warnings += [text for table in empty[:8] for text in table.warnings]
    return [first, *others]


def _keep_where(
    source: Source, request: ColumnRequest, runs: list[Run], dosing: Dosing
) -> tuple[list[Run], list[NDArray[np.bool_]]]:
    """The rows that meet the conditions and their subjects' doses, and which are only doses."""
    if not request.where:
        return runs, [np.zeros(len(run.lines), bool) for run in runs]
    meets = np.logical_and.reduce(list(request.where.values()))
    kept, only_doses, before = [], [], sum(len(run.lines) for run in runs)
    for run in (run for run in runs if meets[run.rows].any()):
        own, subjects = meets[run.rows], dosing.subjects(run)
        doses = dosing.gives_dose(run) & np.isin(subjects, subjects[own])
        rows = own | doses
        kept.append(run.take(rows))
        only_doses.append(~own[rows])
        if (doses & own).any() and (doses & ~own).any():
            source.warn_once(
                f"Some doses meet {option('where')} and some do not, but all were kept. If they "
                f"belong to different records, name the column of records with {option('by')}."
            )
        if request.clock and request.clock.step and (np.diff(np.flatnonzero(rows)) > 1).any():
            source.warn_once(
                f"The rows that {option('where')} left out still took a step each. If the step is "
                f"between the rows of one record, give the column to {option('by')} too."
            )
    if not kept:
        raise InputError(f"No row meets all the conditions of {option('where')}. Correct them.")
    source.skipped["not chosen by where"] = before - sum(len(run.lines) for run in kept)
    return kept, only_doses


def _add_limits(
    source: Source,
    run: Run,
    columns: Mapping[str, Column],
    dosing: Dosing,
    only_doses: NDArray[np.bool_],
) -> None:
    """Put each limit in its sample's place, and its side among the run's `sides`."""
    flagged = dosing.flagged(run)
    for name, column in columns.items():
        if name == "t" or column.parts:
            if any(each.sides is not None for each in (column, *column.operands, *column.parts)):
                raise InputError(f"There is a limit, such as <1, in {column}. Give exact values.")
        elif found := censored(column, run, flagged):
            values, sides = found
            sides = np.where(dosing.marked(run) | only_doses, 0, sides).astype(np.int8)
            run.values[name] = np.where(sides != 0, values, run.values[name])
            run.sides[name] = sides
            if np.isnan(values[sides != 0]).any():
                source.warn_once(
                    f"Censored samples of {name} with no limit were left out, which biases a fit. "
                    "Write the limit in their cells, or in a column LLOQ."
                )


def _in_unit(request: ColumnRequest, run: Run) -> Run:
    own = request.clock.unit if request.clock else ""
    if not request.unit or request.unit == own:
        return run
    if not own:
        raise InputError(
            f"The file does not state the unit of its time, so {option('time-unit')} has "
            "nothing to convert from. Scale the time yourself, as in --time 'time/1000'."
        )
    with np.errstate(over="ignore"):
        times = run.values["t"] * (SECONDS[own] / SECONDS[request.unit])
    return run._replace(values=run.values | {"t": times})


def _table(source: Source, request: ColumnRequest, run: Run, dosing: Dosing) -> tuple[Table, Run]:
    """The record, and the rows that it has in the end."""
    clock, noun = request.clock, source.row_noun
    origins = {name: str(column) for name, column in request.signals.items()}
    units = {name: column.unit for name, column in request.signals.items()}
    table = Table(request.file, source.form, origins, units, None, {}, label=run.label)
    table.labels = {name: column.name for name, column in request.signals.items()}
    if clock:
        table.origins = {"t": str(clock)} | origins
        table.units = {"t": request.unit or clock.unit} | units
        table.labels |= {"t": clock.column.name} if clock.column else {}
        longer = dosing.repeat_doses(run, clock)
        if added := len(longer.lines) - len(run.lines):
            table.notes.append(f"{counted(added, 'dose')} added by ADDL and II")
        run = _keep_range(table, request, _in_unit(request, longer), noun, dosing)
    table.update({name: run.values[name] for name in (*table.origins, *run.values)})
    rising = not clock or _check_times(table, run.lines, noun)
    table.units = {name: unit for name, unit in table.units.items() if unit}
    for name in (name for name in run.values if name != "t"):
        mark_missing(table, name, request.missing, noun, run.lines, name in dosing.amounts)
    for name, sides in run.sides.items():
        if (sides := np.where(np.isnan(table[name]), 0, sides).astype(np.int8)).any():
            table.censored[name] = sides
            table.notes.append(f"{counted(int(np.abs(sides).sum()), 'value')} of {name} censored")
    if not rising and clock and clock.column:
        signals = {name: table[name] for name in origins if name not in dosing.amounts}
        others = other_columns(source, run, clock.column)
        table.warnings += restart_warning(table["t"], others, "--by {} (by= in Python)")
        table.warnings += rounding_warning(table["t"], signals, f"the step with {option('dt')}")
    if request.replicates:
        _stack_replicates(table, request.replicates)
    return table, run


def _stack_replicates(table: Table, replicates: Mapping[str, Sequence[Column]]) -> None:
    """Each row of the file gives a row for each replicate."""
    count, rows = 1 + max(map(len, replicates.values())), table.rows
    for name, columns in replicates.items():
        keys = [name, *(f"{name} in {column}" for column in columns)]
        values, sides = np.full((rows, count), np.nan), np.zeros((rows, count), np.int8)
        for at, key in enumerate(keys):
            values[:, at] = table.pop(key) if at else table[key]
            sides[:, at] = table.censored.pop(key, 0)
        table[name] = values.ravel()
        table.censored |= {name: sides.ravel()} if sides.any() else {}
        table.origins[name] += f" and its replicates in {', '.join(str(c.number) for c in columns)}"
    table["t"] = np.repeat(table["t"], count)


def _keep_range(table: Table, request: ColumnRequest, run: Run, noun: str, dosing: Dosing) -> Run:
    times = run.values["t"]
    kept = timed = ~np.isnan(times)
    # A bound that is typed as 0.3 is meant to include a time computed as 0.30000000000000004.
    if request.start is not None:
        kept = kept & (times >= request.start - 4 * np.spacing(abs(request.start)))
        if dosing.amounts and (dosing.gives_dose(run) & timed & ~kept).any():
            table.warnings.append(f"Doses before the time of {option('from')} were left out too.")
    if request.stop is not None:
        kept = kept & (times <= request.stop + 4 * np.spacing(abs(request.stop)))
    untimed = len(times) - int(np.count_nonzero(timed))
    outside = len(times) - untimed - int(np.count_nonzero(kept))
    counts = {"without a time": untimed, "outside the time range": outside}
    table.skipped = {why: count for why, count in counts.items() if count}
    if untimed and len(lost := run.lines[~timed & has_samples(run)]):
        table.warnings.append(
            f"Left out {counted(len(lost), 'row')} with a value but no time, first at {noun} "
            f"{lost[0]}."
        )
    return run.take(kept) if table.skipped else run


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
