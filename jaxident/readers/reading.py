"""`read` and `read_records`: from files as people save them to columns that `fit` takes."""

import dataclasses
import math
import os
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, TypedDict, Unpack

import numpy as np
from numpy.typing import NDArray

from jaxident.errors import InputError, check_known, unknown_name
from jaxident.readers import units
from jaxident.readers.columns import selection
from jaxident.readers.columns.records import ColumnRequest, to_tables
from jaxident.readers.columns.runs import side_by_side
from jaxident.readers.columns.timing import find_clock, no_clock
from jaxident.readers.formats.detection import read_sources
from jaxident.readers.options import Form, option
from jaxident.readers.source import AmbiguousColumn, Column, Source, as_label
from jaxident.readers.table import Table
from jaxident.readers.text.numbers import to_float

File = str | os.PathLike[str]
Columns = Mapping[str, str | int | None] | Sequence[str] | None


class Options(TypedDict, total=False):
    time: str | int | None
    dt: float | None
    start: float | None
    stop: float | None
    time_unit: str | None
    separator: str | None
    decimal: str | None
    encoding: str | None
    header: int | None
    dates: str | None
    missing: Sequence[str | float] | float | None
    sheet: str | int | None
    table: int | None
    by: str | int | None
    where: Mapping[str, str | float] | None
    optional: Sequence[str]


def read(path: File, columns: Columns = None, **options: Unpack[Options]) -> Table:
    """The record at `path`: text, a workbook, or a NumPy, MATLAB, Parquet, TDMS or WAV file.

    `columns` maps each signal to a column's name, its number from 1, or a formula of columns:
    `{"x": "CH2"}`. A list of names finds each under its own name, and the default is every
    column of numbers. Print the result to see what was read.

    The rest are `options`. The time is the column `time`, or counts in steps of `dt` from 0; by
    default it is found in the file. `start` and `stop` keep a range of it. It stays in the file's
    unit unless `time_unit` names another.

    The form of the file is detected, and where it is ambiguous an `InputError` names the option
    that settles it: `separator`, `decimal`, `encoding`, `header` (its line, or 0 for none),
    `dates` (`"dmy"`, `"mdy"`, `"ymd"`, `"hm"` or `"ms"`), `missing` (further marks of a missing
    value), `sheet` or `table`.

    `where` keeps only the rows with a number or text in a column, as in `{"DVID": 1}`. Rows that
    give a dose are kept too, as unmeasured.

    The signals in `optional` are read if a column has their name, and are left out otherwise.
    Repeated and unsorted times are kept as they come.
    """
    first, *others = read_records([path], columns, **options)
    if others:
        raise InputError(
            f"{path} holds {1 + len(others)} records. Read them as a list with read_records."
        )
    return first


def read_records(
    paths: File | Sequence[File], columns: Columns = None, **options: Unpack[Options]
) -> list[Table]:
    """Every record in one or more `paths`, with the `columns` and `options` of `read`.

    A file holds several if it has MATLAB cells or runs side by side, or repeats its header and
    starts its time again. A `*` in a column's name gives one for each column that it fits.
    With `by`, a long table holds one for each value of that column, in order of first appearance,
    and each record's `label` is that value.
    """
    return _read_files(paths, columns, options, separately=False)


def read_separately(
    paths: Sequence[File], columns: Columns, **options: Unpack[Options]
) -> list[Table]:
    """As `read_records`, for records that are fitted and reported one by one. An empty column that
    a `*` fits is a record too, and a file that gives one record labels it."""
    tables = _read_files(paths, columns, options, separately=True)
    own_files = len(tables) == len(paths) > 1 and not any(table.column for table in tables)
    for table in tables:
        table.label = table.label or (table.file if own_files else None)
    return tables


def _read_files(
    paths: File | Sequence[File], columns: Columns, options: Options, *, separately: bool
) -> list[Table]:
    check_known("option", options, Options.__annotations__)
    optional = options["optional"] = list(_wanted(options.get("optional")))
    wanted = _wanted(columns)
    wanted = {**wanted, **{name: None for name in optional if name not in wanted}}
    _check_time_options(options)
    _check_where(options.get("where"))
    tables = []
    for path in paths if isinstance(paths, list | tuple) else [paths]:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"A file is given by its path, not by {type(path).__name__}.")
        form = _form(options)
        try:
            tables += _read_file(os.fsdecode(path), wanted, form, options, separately)
        except InputError as error:
            raise InputError(f"{os.fsdecode(path)}: {error}") from None
    _compare_units(tables)
    return tables


def _read_file(
    path: str, wanted: selection.Wanted, form: Form, options: Options, separately: bool
) -> list[Table]:
    source = selection.choose_table(read_sources(path, form), wanted, form.table)
    labels = [name if column is None else column for name, column in wanted.items()]
    labels += [at for at in (options.get("time"), options.get("by")) if at is not None]
    patterns = [str(label) for label in labels if selection.is_pattern(source, label)]
    others = [label for label in (*labels, *(options.get("where") or ())) if label not in patterns]
    if patterns and (
        narrowed := selection.expand_patterns(source, patterns, others, empty=separately)
    ):
        found: dict[str, list[Table]] = {}
        for text, own in narrowed.items():
            filled: dict[Any, Any] = {pattern: pattern.replace("*", text) for pattern in patterns}
            columns = {name: filled.get(label, label) for name, label in wanted.items()}
            time = filled.get(options.get("time"), options.get("time"))
            name, where = filled[patterns[0]], f"{path}, * = {text}"
            is_empty = not any(units.fold(c.name) == units.fold(name) for c in own.filled)
            found[name] = (
                [] if is_empty else _read_table(where, own, columns, form, options | {"time": time})
            )
        return _by_column(found)
    try:
        return _read_table(path, source, wanted, form, options)
    except AmbiguousColumn:
        if not (sides := side_by_side(source)):
            raise
    tables = []
    for run, side in sides:
        try:
            tables += _read_table(f"{path}, {run}", side, wanted, form, options)
        except InputError as error:
            raise InputError(f"In {run}: {error}") from None
    return tables


def _by_column(found: dict[str, list[Table]]) -> list[Table]:
    """Each column's tables, which learn its name. An empty one gets another's times."""
    if (like := next((tables[0] for tables in found.values() if tables), None)) is None:
        raise InputError("Every column that * fits is empty. Check --column.")
    for name, tables in found.items():
        if not tables:
            tables.append(empty := dataclasses.replace(like, warnings=[], censored={}, label=None))
            empty.update({key: like[key] if key == "t" else np.nan * like[key] for key in like})
        for table in tables:
            table.column = name
    return [table for tables in found.values() for table in tables]


def _read_table(
    path: str, source: Source, wanted: selection.Wanted, form: Form, options: Options
) -> list[Table]:
    named = {key: at for key in ("time", "by") if (at := options.get(key)) is not None}
    reserved = {key: selection.choose_column(source, at, key) for key, at in named.items()}
    by, optional = reserved.get("by"), options.get("optional", ())
    where = dict(_meeting(source, *pair) for pair in (options.get("where") or {}).items())
    signals = selection.choose_signals(source, wanted, optional, reserved.values())
    sorting = [*([by] if by else []), *where]
    groups = sorting[0].categories[0] if sorting else None
    clock = find_clock(
        source, list(signals.values()), reserved.get("time"), options.get("dt"), groups, sorting
    )
    start, stop = options.get("start"), options.get("stop")
    if clock is None and (wanted or start is not None or stop is not None):
        raise no_clock(source)
    time = clock.column if clock else None
    if not wanted:
        signals = selection.every_signal(source, time, by)
        source.notes += [] if clock else ["no time was found: give time= or dt="]
        signals = {name: column for name, column in signals.items() if column is not by}
    elif not signals:
        signals = {name: selection.only_signal(source, name, (time, by)) for name in wanted}
    for column in sorting:
        if column.parts or any(signal.shape != column.shape for signal in signals.values()):
            flag = option("by" if column is by else "where")
            raise InputError(f"{flag} needs one value for each row, which {column} has not.")
    marks = (to_float(text.replace(",", "."), ".") for text in form.missing)
    unit = units.time_unit(options.get("time_unit") or "")
    missing = [mark for mark in marks if mark is not None]
    replicates = selection.replicates(source, signals, wanted, (time, *sorting))
    request = ColumnRequest(
        path, signals, replicates, bool(wanted), clock, start, stop, unit, missing, by, where
    )
    return to_tables(source, request)


def _meeting(source: Source, label: str, value: str | float) -> tuple[Column, NDArray[np.bool_]]:
    """A condition's column, and the rows that meet it. 1 and 1.0 are the same."""
    column = selection.choose_column(source, label, "where")
    codes, labels = column.categories
    wanted = as_label(value if isinstance(value, str) else float(value))
    number = to_float(wanted, ".")
    found = [
        code
        for code, text in enumerate(labels)
        if text == wanted
        or (number is not None and to_float(text.replace(",", "."), ".") == number)
    ]
    if not found:
        raise unknown_name(f"value for {option('where')} in {column}:", wanted, labels)
    return column, np.isin(codes, found)


def _check_where(where: Any) -> None:
    if where is not None and not (
        isinstance(where, Mapping) and all(isinstance(v, str | Real) for v in where.values())
    ):
        raise InputError(
            f'where maps a column to one number or text, as in {{"DVID": 1}}, not {where!r:.60}.'
        )


def _wanted(columns: Any) -> selection.Wanted:
    if isinstance(columns, str):
        columns = [columns]
    if isinstance(columns, list | tuple) and all(isinstance(name, str) for name in columns):
        columns = {name: None for name in columns if name != "t"}
    if columns is None:
        return {}
    if not isinstance(columns, Mapping) or not all(isinstance(name, str) for name in columns):
        raise InputError(f'columns maps signals to columns, as in {{"x": 2}}, not {columns!r}.')
    if "t" in columns:
        raise InputError(f"t is the time. Name its column with {option('time')}.")
    return columns


def _form(options: Options) -> Form:
    given: dict[str, Any] = {k: v for k, v in options.items() if k in Form.__annotations__}
    missing = given.pop("missing", None)
    marks = missing if isinstance(missing, list | tuple) else [] if missing is None else [missing]
    return Form(**given, missing=tuple(str(mark).strip() for mark in marks))


def _check_time_options(options: Options) -> None:
    dt, start, stop = options.get("dt"), options.get("start"), options.get("stop")
    for flag, value in (("dt", dt), ("from", start), ("to", stop)):
        if value is not None and not (isinstance(value, Real) and math.isfinite(value)):
            raise InputError(f"{option(flag)} must be a finite number, not {value!r}.")
    if dt is not None and dt <= 0:
        raise InputError(f"{option('dt')} is the time between samples, and must be positive.")
    if dt is not None and options.get("time") is not None:
        raise InputError(f"Give either {option('time')} or {option('dt')}, not both.")
    if start is not None and stop is not None and start >= stop:
        raise InputError(f"{option('from')} must be less than {option('to')}.")
    if (unit := options.get("time_unit")) is not None and not units.time_unit(str(unit)):
        raise unknown_name("unit of time", unit, units.SECONDS)


def _compare_units(tables: Sequence[Table]) -> None:
    """Records share their parameters, so they must share their units."""
    firsts: dict[str, Table] = {}
    for table in tables:
        for name, unit in table.units.items():
            first = firsts.setdefault(name, table)
            if first.units[name] == unit:
                continue
            clash = (
                f"{name} is in {first.units[name]} in {first.file} but in {unit} in {table.file}."
            )
            if name == "t":
                raise InputError(f"{clash} Convert them to one unit with {option('time-unit')}.")
            table.warnings.append(f"{clash} Nothing was converted.")
