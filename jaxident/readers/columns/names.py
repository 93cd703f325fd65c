"""Find the column that a user means."""

import re
from collections.abc import Callable, Iterable

import numpy as np

from jaxident.errors import InputError, unknown_name
from jaxident.readers.options import option
from jaxident.readers.source import AmbiguousColumn, Column, Source
from jaxident.readers.units import fold, split_run, split_unit


def matching(source: Source, wanted: str) -> list[Column]:
    """The columns that have this name, by the strictest comparison that finds any."""
    columns = [*source.columns, *(part for column in source.columns for part in column.parts)]
    bare, unit = split_unit(wanted)
    tests: tuple[Callable[[Column], bool], ...] = (
        lambda column: column.name == wanted,
        lambda column: split_unit(column.name)[0] == wanted,
        lambda column: fold(column.name) == fold(wanted),
        lambda column: fold(split_unit(column.name)[0]) == fold(wanted),
        lambda column: fold(wanted) in map(fold, _without_run(column.name)),
        lambda column: fold(wanted) in map(fold, column.aliases),
        lambda column: (fold(split_unit(column.name)[0]), column.unit) == (fold(bare), unit),
    )
    for test in tests if fold(wanted) else ():
        if found := [column for column in columns if test(column)]:
            return found
    return []


def _without_run(name: str) -> tuple[str, str]:
    rest = split_run(name)[0]
    return rest, split_unit(rest)[0]


def under_one_name(source: Source, column: Column) -> list[Column]:
    """The columns of numbers that follow this one in a sheet, with its name or with none."""
    found: list[Column] = []
    for other in source.columns if column.name and source.lines is not None else ():
        follows = other.number == column.number + len(found) + 1
        if follows and other.name in ("", column.name) and other.content == "numbers":
            found.append(other)
    return found


def resembles(column: Column, first: Column) -> bool:
    """A replicate lies closer to the first than that does to its own mean."""
    if column.fault or not (both := np.isfinite(column.values) & np.isfinite(first.values)).any():
        return False
    with np.errstate(all="ignore"):
        return bool(np.mean((column.values - first.values)[both] ** 2) < np.var(first.values[both]))


def find_column(source: Source, wanted: str | int, replicated: bool = False) -> Column | None:
    """By name or, where no name matches, by number from 1. A Python integer is always a number.

    If it may be `replicated`, the first of several replicates with one name stands for them all.
    """
    found = matching(source, wanted.strip()) if isinstance(wanted, str) else []
    same = under_one_name(source, found[0]) if replicated and len(found) > 1 else []
    if not all(column in same and resembles(column, found[0]) for column in found[1:]):
        raise AmbiguousColumn(
            f"{wanted!r} may be {' or '.join(map(str, found[:6]))}. Give the full name or the "
            f"number with {option('column')} or {option('time')}."
        )
    number = str(wanted).strip()
    if not found and re.fullmatch("[0-9]{1,9}", number):
        found = [column for column in source.columns if column.number == int(number)]
    return found[0] if found else None


def no_such_column(source: Source, wanted: str | int, fix: str) -> InputError:
    names = [name for c in source.filled for name in (c.name, *c.aliases) if name]
    hint = re.search(r" Did you mean .*\?(?= Choose)", str(unknown_name("column", wanted, names)))
    if {"A1", "A2", "B1"} <= {re.sub(r"(?<=^[AB])0", "", name) for name in names}:
        fix += (
            ' If each column is a well, give --column "x=*" --separately, with your signal for x '
            '(in Python, read_records(file, {"x": "*"}) and fit_many).'
        )
    return InputError(
        f"There is no column {wanted!r}.{hint[0] if hint else ''} The columns with values are "
        f"{listed(source.filled)}. {' '.join([source.naming_problem or fix, *source.failures])}"
    )


def listed(columns: Iterable[Column]) -> str:
    shown = [str(column).removeprefix("column ") for column in columns]
    return ", ".join(shown[:40]) + (f" and {len(shown) - 40} more" if shown[40:] else "")
